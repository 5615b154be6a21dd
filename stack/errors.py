"""The one error that the command line prints without a traceback."""


class InputError(Exception):
    """Bad input. The message names the file, the key and the cause; the exit status is 2."""
