"""Visual bakes: what is seen, as dense keys."""
