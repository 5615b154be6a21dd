"""Exact derivatives through JAX, in float64 whatever its global setting."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from filter.constraint import Array

Function = Callable[[Any, Any, Mapping[str, Any]], Any]  # of the state, the time and the parameters


class Autodiff:
    """Compiles on its first call, and again when the shape of the state or of a parameter changes."""

    def __init__(self, function: Function) -> None:
        self._function = function
        self._compiled: dict[int, Any] = {}

    def __reduce__(self) -> tuple[type, tuple[Function]]:
        return Autodiff, (self._function,)

    def __call__(self, order: int, point: Array, heading: Array, params: Mapping[str, Any]) -> list[Array]:
        """The first `order` + 1 of: the value at `point` = (x, t), its slopes, and its curvature along `heading`."""
        jax = require_jax()
        with jax.enable_x64(True):
            if order not in self._compiled:
                self._compiled[order] = jax.jit(lambda *arguments: self._expand(jax, order, *arguments))
            return [np.array(part) for part in self._compiled[order](point, heading, dict(params))]

    def _expand(self, jax: Any, order: int, point: Any, heading: Any, params: Mapping[str, Any]) -> list[Any]:
        def value(at: Any) -> Any:
            return 1.0 * jax.numpy.asarray(self._function(at[:-1], at[-1], params))

        def rate(at: Any) -> Any:
            return jax.jvp(value, (at,), (heading,))[1]

        parts = [value(point)]
        if order >= 1:
            parts.append(jax.numpy.moveaxis(jax.jacfwd(value)(point), -1, 0))
        if order == 2:
            parts.append(jax.jvp(rate, (point,), (heading,))[1])
        return parts


def require_jax() -> Any:
    try:
        import jax
    except ImportError:
        raise ValueError("autodiff needs JAX: install this package with its `jax` extra") from None
    return jax
