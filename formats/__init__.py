"""Animation files in and out: BVH, glTF, and what Blender's importers read."""
