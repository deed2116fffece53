"""Objects and bones on arrays, as Blender evaluates them without constraints."""
