"""The last check: play the real scene with the old keys and with the new."""
