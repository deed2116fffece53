"""Run a job on Blender's data, and keep what shows its result."""
