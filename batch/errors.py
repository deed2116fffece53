class UsageError(ValueError):
    """The run cannot start, and no file was touched."""
