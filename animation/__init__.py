"""Blender's data in and out: finding curves, reading them, writing them, and the road between."""
