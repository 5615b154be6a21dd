"""Checks a script's arguments, so that a mistake is raised at the line that made it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

Drones = str | Sequence[str] | None  # one name, several, or all

_LARGEST = 1e6  # the supervisor refuses more


def indices(names: Sequence[str], drones: Drones) -> list[int]:
    chosen = (
        names if drones is None else drones if isinstance(drones, list | tuple | np.ndarray) else [drones]
    )
    for drone in chosen:
        if drone not in names:
            raise ValueError(f"{drone!r} is none of the drones ({', '.join(names)})")
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"a drone is named twice in {list(chosen)}")
    return [names.index(drone) for drone in chosen]


def _finite(value: Any) -> np.ndarray | None:
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return array.astype(float) if array.dtype.kind in "iuf" and (np.abs(array) < _LARGEST).all() else None


def vector(name: str, value: ArrayLike) -> list[float]:
    array = _finite(value)
    if array is None or array.shape not in ((2,), (3,)):
        raise ValueError(f"{name} must be 2 or 3 finite numbers under a million, not {value!r}")
    return list(array.tolist())


def for_each(name: str, value: ArrayLike, count: int, *shape: int) -> Any:
    """As lists of shape (count, *shape). One value of `shape` stands for all."""
    array = _finite(value)
    if array is None or array.shape not in (shape, (count, *shape)):
        raise ValueError(
            f"{name} must be finite, under a million, and of shape {(count, *shape)} or {shape}, not {value!r:.200}"
        )
    return [array.tolist()] * count if array.shape == shape else array.tolist()


def number(name: str, value: Any, least: float = -_LARGEST) -> float:
    array = _finite(value)
    if array is None or array.shape or array < least:
        bound = f" of {least:g} or more" * (least > -_LARGEST)
        raise ValueError(f"{name} must be a finite number{bound}, not {value!r:.200}")
    return float(array)
