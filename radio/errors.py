class LinkError(Exception):
    """A drone or dongle cannot be used. The message names the cause and the fix."""
