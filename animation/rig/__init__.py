"""From the scene to takes and rigs: what moves what, and what Blender shows."""
