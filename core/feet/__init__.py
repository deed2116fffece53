"""Lock Feet: find where feet are planted, and change the legs and hips so that they stay there."""
