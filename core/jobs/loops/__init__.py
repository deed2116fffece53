"""Make Loop: find the best cycle in a take, and close it."""
