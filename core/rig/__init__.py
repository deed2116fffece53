"""Objects and bones on arrays, as Blender evaluates them: kinematics, size, legs and contacts."""
