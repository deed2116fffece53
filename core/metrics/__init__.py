"""What counts as error: on a curve, on a transform, or on the points of a rig."""
