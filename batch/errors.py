class UsageError(ValueError):
    """The run cannot start, and no file was touched."""


class FileError(ValueError):
    """One file cannot be done. The message gives the cause, without the file's name."""
