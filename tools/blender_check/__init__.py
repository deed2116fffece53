"""The scripts that tools/check_blender.py runs inside Blender, and the take that they use."""
