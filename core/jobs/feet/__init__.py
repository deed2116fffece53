"""Lock Feet: change the legs and hips so that planted feet stand still."""
