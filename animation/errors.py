class CannotRun(ValueError):
    """Nothing was changed. The message tells the user why, and what to do."""
