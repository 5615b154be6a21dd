class LogError(Exception):
    """A log cannot be read, or a file made from it cannot be written. The message names file and cause."""
