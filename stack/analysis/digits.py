"""Puts a summary's figures into words."""

from collections.abc import Iterator, Mapping
from typing import Any

_USUAL, _MOST = 4, 17
_MOST_BARRIERS, _FEW_BARRIERS = 32, 5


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


def arrivals(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Labelled lines on who arrived and who did not. Drones that only held their places need none."""
    times = {name: time for name, time in summary.get("arrived", {}).items() if time is not None}
    short = summary.get("not_arrived", {})
    if any(times.values()):
        each = ", ".join(
            f"{name} at {time:.1f} s" for name, time in sorted(times.items(), key=lambda item: item[1])
        )
        yield "arrived", f"{len(times)} of {len(times) + len(short)}: {each}"
    yield from (("not arrived", f"{name}: {found['text']}") for name, found in short.items())


def lowest_barriers(summary: Mapping[str, Any]) -> list[tuple[str, float]]:
    """Each with its least value. Of many, only the lowest few and any that broke."""
    values = [(name, value) for name, value in summary.get("barriers", {}).items() if value is not None]
    if len(values) <= _MOST_BARRIERS:
        return values
    return sorted(values, key=lambda item: item[1])[
        : max(_FEW_BARRIERS, sum(value < 0 for _, value in values))
    ]
