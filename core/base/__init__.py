"""What every other room shares: takes, keys, rotations, settings and reports."""
