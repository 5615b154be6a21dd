"""Control-affine dynamics."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from filter.conditions.jet import Motion
from filter.constraint import Array
from filter.derivatives.user_function import Params, Undefined, UserFunction, chosen, param_names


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

    def motion(
        self,
        x: Array,
        time: float,
        order: int,
        params: Params | None = None,
        disturbance: Array | None = None,
    ) -> Motion:
        """With L_gH = 0 everywhere, Ḧ = D²H[f, f] + DH·ḟ + Σ uᵢ DH·(Df·gᵢ − ġᵢ), where a dot follows f and time.

        The columns of `disturbance` (n, d) follow those of g.
        """
        point, own = np.concatenate([x, (time,)])[None], self._own(params)
        f, g = self._at(point, own)
        inputs, g = g.shape[1], g if disturbance is None else np.hstack([g, disturbance])
        if order == 1:
            return Motion(x[None], f[None], time, steering=g, disturbances=g.shape[1] - inputs)
        axes = np.eye(len(x) + 1)[: len(x) + self.time_varying]
        (df, dg), drift = self._slopes(point, axes, own), np.append(f, 1.0)[: len(axes)]
        brackets = df[: len(x)].T @ g
        brackets[:, :inputs] -= dg.T.dot(drift).T
        return Motion(x[None], f[None], time, 1.0, brackets, drift @ df, g, g.shape[1] - inputs)

    def _slopes(self, point: Array, axes: Array, params: Params) -> list[Array]:
        return [part.expand(params, point, axes, None).slopes[0] for part in self._parts]

    @property
    def _traceable(self) -> bool:
        return self.autodiff

    def _drifts(self, points: Array, params: Params) -> Array:
        """f at each row of `points`, which are states followed by times."""
        return self._parts[0].sample(self._own(params), points)

    def _advance(self, x: Array, u: Array, push: Array, time: float, step: float, params: Params) -> Array:
        """The states x (count, n) one Runge-Kutta step later, each with its input u and a `push` added to ẋ."""
        own = self._own(params)

        def rates(states: Array, later: float) -> Array:
            points = np.column_stack([states, np.full(len(states), time + later)])
            f, g = (part.sample(own, points) for part in self._parts)
            return f + (g @ u[..., None])[..., 0] + push

        first = rates(x, 0.0)
        second = rates(x + step / 2 * first, step / 2)
        third = rates(x + step / 2 * second, step / 2)
        return x + step / 6 * (first + 2 * (second + third) + rates(x + step * third, step))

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


class Integrators(System):
    """ẋ = Ax + Bu with A² = 0. Its slopes and its motion are known, so nothing has to be differenced or integrated."""

    def __new__(cls, f: object = None, g: object = None, **others: object) -> System:  # type: ignore[misc]
        """`dataclasses.replace` with another f or g gives an ordinary system."""
        known = f is None or (getattr(f, "func", None), getattr(g, "func", None)) == (_linear, _constant)
        return object.__new__(cls) if known else System(f, g, **others)  # type: ignore[arg-type]

    _traceable = True

    @cached_property
    def A(self) -> Array:
        return self.f.args[0]  # type: ignore[attr-defined]

    @cached_property
    def B(self) -> Array:
        return self.g.args[0]  # type: ignore[attr-defined]

    def _slopes(self, point: Array, axes: Array, params: Params) -> list[Array]:
        return [self.A.T, np.zeros((len(axes), *self.B.shape))]

    def _drifts(self, points: Array, params: Params) -> Array:
        return points[:, :-1] @ self.A.T

    def _advance(self, x: Array, u: Array, push: Array, time: float, step: float, params: Params) -> Array:
        rate = x @ self.A.T + u @ self.B.T + push
        return x + step * rate + step**2 / 2 * rate @ self.A.T


def _constant(value: Array, _: Array) -> Array:
    return value


def _linear(A: Array, x: Array) -> Array:
    return x.dot(A.T) if len(x) == len(A) else A[0]  # whose length is then refused


def single_integrator(size: int) -> System:
    """ẋ = u, for a state of `size` entries."""
    return Integrators(partial(_linear, np.zeros((size, size))), partial(_constant, np.eye(size)))


def double_integrator(size: int) -> System:
    """The state is `size` positions, then their velocities; u is the acceleration."""
    return Integrators(
        partial(_linear, np.eye(2 * size, k=size)), partial(_constant, np.eye(2 * size, size, -size))
    )
