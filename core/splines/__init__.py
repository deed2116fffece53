"""Natural splines and least-squares B-splines."""
