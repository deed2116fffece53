"""Files that pass through a Blender scene: importing them, and exporting dense keys."""
