"""Prints a figure beside its limit."""

from collections.abc import Iterator, Mapping
from typing import Any

_USUAL, _MOST = 4, 17


def beside(value: float, limit: float) -> str:
    """With as many decimals as it takes to show on which side of `limit` it lies."""
    texts = (f"{value:.{decimals}f}" for decimals in range(_USUAL, _MOST))
    return next((text for text in texts if (float(text) < limit) == (value < limit)), repr(value))


def held_back(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Each drone that the filter held back from what its script asked for, and how."""
    for name, found in summary.get("interventions", {}).items():
        if found["limits"]:
            limits = ", ".join(f"{limit} {seconds:.1f} s" for limit, seconds in found["limits"].items())
            yield name, f"{found['seconds']:.1f} s, by up to {found['max_distance']:.2f} m ({limits})"
