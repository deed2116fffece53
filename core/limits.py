"""The largest take that is accepted, from Blender or from a file."""

# Limits that bound the memory. This one is over an hour at 120 fps.
MOST_FRAMES = 500_000
# Curves times samples, over all takes of one run.
MOST_SAMPLES = 50_000_000
