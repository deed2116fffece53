"""Error-bounded key reduction."""
