"""Prints a figure beside its limit."""

_USUAL, _MOST = 4, 17


def beside(value: float, limit: float) -> str:
    """With as many decimals as it takes to show on which side of `limit` it lies."""
    texts = (f"{value:.{decimals}f}" for decimals in range(_USUAL, _MOST))
    return next((text for text in texts if (float(text) < limit) == (value < limit)), repr(value))
