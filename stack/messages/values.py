"""Named values and tracked bodies, as users give them and get them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from stack.arrays import Array
from stack.messages.record import Record
from stack.messages.topics import State, Value

_LONGEST_NAME, _MOST_COMPONENTS = 56, 16  # bytes, which leaves room for an index; numbers in a vector


class Body(NamedTuple):
    """A tracked rigid body that is not a drone."""

    position: Array  # (3,) m
    velocity: Array  # (3,) m/s
    age: float  # s since it was seen


def bodies_in(state: State, names: Sequence[str], ahead: float = 0.0) -> dict[str, Body]:
    """Each as it will be `ahead` s later, if it goes straight on."""
    position, velocity = state.body_position + ahead * state.body_velocity, state.body_velocity.copy()
    return {name: Body(position[k], velocity[k], float(state.body_age[k])) for k, name in enumerate(names)}


def components(name: Any, value: Any, count: int) -> Iterator[tuple[str, float | list[float]]]:
    """A value as series of one number, or of one for each of `count` drones. Raises ValueError if it is neither."""
    if not (isinstance(name, str) and name.isprintable() and 0 < len(name.encode()) <= _LONGEST_NAME):
        raise ValueError(f"a value's name must be text of 1 to {_LONGEST_NAME} characters, not {name!r:.80}")
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.empty(0)
    per_drone = array.shape[:1] == (count,)
    rest = array.shape[per_drone:]
    if array.dtype.kind not in "biuf" or not array.size or len(rest) > 1 or sum(rest) > _MOST_COMPONENTS:
        raise ValueError(
            f"{name} must be a number or up to {_MOST_COMPONENTS} of them, "
            f"for the swarm or for each of its {count} drones"
        )
    array = array.astype(float)
    for index in range(sum(rest)):
        yield f"{name}[{index}]", array[..., index].tolist()
    if not rest:
        yield name, array.tolist()


class Values:
    """Makes one topic's records. The runner publishes what it `take`s."""

    def __init__(self, count: int) -> None:
        self._pending: list[Value] = []
        self._count, self._seq = count, 0

    def add(self, cause: Record, now: float, name: Any, value: Any) -> None:
        for label, numbers in components(name, value, self._count):
            record = Value(self._count)
            record.follow(cause, now)
            self._seq += 1
            record.seq, record.name, record.per_drone = self._seq, label, isinstance(numbers, list)
            record.values[:], record.value = (
                (numbers, np.nan) if isinstance(numbers, list) else (np.nan, numbers)
            )
            self._pending.append(record)

    def take(self) -> list[Value]:
        taken, self._pending = self._pending, []
        return taken
