"""Natural splines, least-squares B-splines, smoothing splines, and the choice of their knots."""
