class FileError(ValueError):
    """One file cannot be done. The message gives the cause, without the file's name."""
