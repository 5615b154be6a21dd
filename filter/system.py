"""Control-affine dynamics."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from filter.constraint import Array
from filter.jet import Motion
from filter.user_function import Params, Undefined, UserFunction, chosen, param_names


@dataclass(frozen=True)
class System:
    """ẋ = f(x) + g(x)u, with f(x) of shape (n,) and g(x) of shape (n, m).

    With `time_varying`, both take (x, t). Both get the `params` named here as keywords. With `autodiff`, they are
    written in jax.numpy.
    """

    f: Callable[..., ArrayLike]
    g: Callable[..., ArrayLike]
    _: KW_ONLY
    time_varying: bool = False
    params: Sequence[str] = ()
    autodiff: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "params", param_names(self.params))

    @cached_property
    def _parts(self) -> list[UserFunction]:
        named = (("f(x)", self.f), ("g(x)", self.g))
        return [UserFunction(name, function, self.time_varying, self.autodiff) for name, function in named]

    def rate(self, x: ArrayLike, u: ArrayLike, t: float = 0.0, params: Params | None = None) -> Array:
        """ẋ."""
        f, g = self._at(np.append(np.asarray(x, float), t)[None], self._own(params))
        return f + g @ np.asarray(u, float)

    def motion(self, x: Array, time: float, order: int, params: Params | None = None) -> Motion:
        """With L_gH = 0 everywhere, Ḧ = D²H[f, f] + DH·ḟ + Σ uᵢ DH·(Df·gᵢ − ġᵢ), where a dot follows f and time."""
        point, own = np.concatenate([x, (time,)])[None], self._own(params)
        f, g = self._at(point, own)
        if order == 1:
            return Motion(x[None], f[None], time, steering=g)
        axes = np.eye(len(x) + 1)[: len(x) + self.time_varying]
        df, dg = (part.expand(own, point, axes, None).slopes[0] for part in self._parts)
        drift = np.append(f, 1.0)[: len(axes)]
        brackets = df[: len(x)].T @ g - np.tensordot(drift, dg, 1)
        return Motion(x[None], f[None], time, steering=brackets, drift_rate=drift @ df, g=g)

    def _own(self, params: Params | None) -> Params:
        try:
            return chosen(self.params, params or {})
        except ValueError as error:
            raise ValueError(f"the system: {error}") from None

    def _at(self, point: Array, params: Params) -> list[Array]:
        size, found = point.shape[1] - 1, []
        for name, part, shape in zip("fg", self._parts, (f"({size},)", f"({size}, m)"), strict=True):
            try:
                found.append(array := part.sample(params, point)[0])
            except Undefined as error:
                raise Undefined(f"{name}(x) is not finite at x = {point[0, :-1]}") from error
            if array.ndim != len(found) or len(array) != size or not array.size:
                raise ValueError(
                    f"{name}(x) must have shape {shape} for a state of {size}, not {array.shape}"
                )
        return found


def _constant(value: Array, _: Array) -> Array:
    return value


def _coasting(size: int, x: Array) -> Array:
    return np.concatenate([x[size:], np.zeros(size)])


def single_integrator(size: int) -> System:
    """ẋ = u."""
    return System(partial(_constant, np.zeros(size)), partial(_constant, np.eye(size)))


def double_integrator(size: int) -> System:
    """The state is `size` positions, then their velocities; u is the acceleration."""
    return System(partial(_coasting, size), partial(_constant, np.eye(2 * size, size, -size)))
