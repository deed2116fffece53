"""Make Editable: choose a few key columns for each limb, and solve their values."""
