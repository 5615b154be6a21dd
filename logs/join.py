"""Lines up topics that come at different rates."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from logs.reader import Flight

Array = NDArray[np.float64]

STALE = 0.1  # s; an older record does not stand in for a missing one


def latest(keys: NDArray[Any], at: NDArray[Any]) -> NDArray[np.intp]:
    """The index of the last of the ascending `keys` that is not after each `at`; -1 if there is none."""
    return np.searchsorted(keys, at, side="right") - 1


def pick(values: NDArray[Any], index: NDArray[np.intp], missing: float = np.nan) -> NDArray[Any]:
    """`values[index]`, with `missing` where the index is -1."""
    picked = np.full((len(index), *values.shape[1:]), missing, np.result_type(values, missing))
    picked[index >= 0] = values[index[index >= 0]]
    return picked


def interpolate(times: Array, values: Array, at: Array) -> Array:
    """`values` (T, n, 3) at other times, linearly; NaN further than STALE from any sample."""
    if not len(times):
        return np.full((len(at), *values.shape[1:]), np.nan)
    before = np.maximum(latest(times, at), 0)
    after = np.minimum(before + 1, len(times) - 1)
    share = np.clip((at - times[before]) / np.maximum(times[after] - times[before], 1e-12), 0, 1)
    result: Array = values[before] + share[:, None, None] * (values[after] - values[before])
    result[np.minimum(np.abs(at - times[before]), np.abs(at - times[after])) > STALE] = np.nan
    return result


def mission_start(flight: Flight) -> float | None:
    """The record time at which the mission first began, if it did."""
    numbers = [int(number) for number, name in flight.config["phases"].items() if name == "mission"]
    plan = flight["plan"]
    started = plan["time"][np.isin(plan["phase"], numbers)]
    return float(started[0]) if len(started) else None


def time_origin(flight: Flight) -> float:
    """The mission's start. A flight that never got there ends just before 0."""
    if (start := mission_start(flight)) is not None:
        return start
    ends = [float(flight[topic]["time"][-1]) for topic in ("state", "plan") if len(flight[topic])]
    return max(ends, default=0.0) + 1e-3


def mission_clock(flight: Flight, at: Array) -> Array:
    """The time along the mission's references, which stands still during a hold."""
    plan = flight["plan"]
    index = latest(plan["time"], at)
    clock, rate, since = (pick(plan[name], index, 0.0) for name in ("clock", "clock_rate", "time"))
    return np.asarray(clock + rate * (at - since))


def answering(flight: Flight, topic: str, states: NDArray[np.void]) -> NDArray[np.intp]:
    """The index of the record of `topic` that answers each state, or of a recent one if it was skipped."""
    records = flight[topic]
    index = latest(records["state_seq"], states["seq"])
    return np.where(states["time"] - pick(records["time"], index) <= STALE, index, -1)
