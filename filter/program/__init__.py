"""A filter's structure, settled once, so that a call is the user's functions and one compiled call."""
