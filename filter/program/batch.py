"""The arguments and the answers of a batch of states."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from filter.constraint import Array
from filter.derivatives.user_function import Params
from filter.solver import Result
from filter.solver.checks import floats


class Batch(NamedTuple):
    u: Array  # (batch, m)
    ok: NDArray[np.bool_]  # (batch,)
    jacobian: Array | None  # (batch, m, m), if it was asked for; zero where the answer is not ok
    results: Sequence[Result]


class Results(Sequence[Result]):
    """Each is made when it is asked for, which for small problems takes longer than solving did."""

    def __init__(self, count: int, make: Callable[[int], Result]) -> None:
        self._indices, self._make = range(count), make

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, index: Any) -> Any:
        chosen = self._indices[index]
        return tuple(map(self._make, chosen)) if isinstance(chosen, range) else self._make(chosen)

    def __reduce__(self) -> tuple[type, tuple[list[Result]]]:
        return tuple, (list(self),)


class Calls:
    """A batch's arguments, with a row for each state. `weights` is None unless each state has its own."""

    def __init__(self, x: Any, u_des: Any, t: Any, params: Any, each: Params | None, weight: Any) -> None:
        self.x, wishes = np.asarray(x, float), np.atleast_1d(np.asarray(u_des, float))
        if self.x.ndim != 2:
            raise ValueError(f"x must have a row for each state, not the shape {self.x.shape}")
        count, size = len(self.x), wishes.shape[-1]
        rows = [] if params is None or isinstance(params, Mapping) else [row or {} for row in params]
        self.shared: Params = params if isinstance(params, Mapping) else {}
        self.each = {name: [row[name] for row in rows if name in row] for name in set().union(*rows)} | dict(
            each or {}
        )
        self.weights = floats(weight, "weight") if np.ndim(weight) == 3 else None
        if not (
            {wishes.shape[:-1], np.shape(t)} <= {(), (count,)}
            and {len(rows) or count, *map(len, self.each.values())} == {count}
            and (self.weights is None or self.weights.shape == (count, size, size))
        ):
            raise ValueError(
                f"u_des, t, params and weight must each be shared, or be given for all {count} states"
            )
        self.wishes, self.times = np.broadcast_to(wishes, (count, size)), np.broadcast_to(t, count)

    def params(self, k: int) -> Params:
        return {**self.shared, **{name: values[k] for name, values in self.each.items()}}

    def check_shared(self, takes: Callable[[Array, float, Params], bool]) -> None:
        """Refuse a shared parameter that may just as well have been meant as a row for each state."""
        for name, value in self.shared.items():
            shape, count = getattr(value, "shape", ()), len(self.x)
            if (
                count > 1
                and shape[:1] == (count,)
                and takes(self.x[0], self.times[0], {**self.params(0), name: value[0]})
            ):
                cause = (
                    f"params[{name!r}] has a row for each of the {count} states, so its meaning is not clear. Give it "
                    f"in `each` if every state has its own, or give params=[params] * {count} if they share it"
                )
                if len(shape) > 1:
                    raise ValueError(cause)
                warnings.warn(f"{cause}; it is taken as shared", stacklevel=3)
