"""Exact derivatives through JAX, in float64 whatever its global setting."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from filter.derivatives.watch import Watch

Function = Callable[[Any, Any, Mapping[str, Any]], Any]  # of the state, the time and the parameters


class Compiled:
    """A function in jax.numpy, compiled on its first call and again when an argument changes its shape.

    JAX would freeze whatever else the function reads, so it is also compiled again when any of that changes.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._jax = function, require_jax()
        self._watch: Watch | None = None

    def __reduce__(self) -> tuple[type, tuple[Callable[..., Any]]]:
        return Compiled, (self._function,)

    def __call__(self, *arguments: Any) -> Any:
        if not self._jax.enable_x64.value:
            with self._jax.enable_x64(True):
                return self(*arguments)
        if self._watch is None or not self._watch.is_same():
            return self._compile(arguments)
        return self._compiled(*arguments)

    def _compile(self, arguments: tuple[Any, ...]) -> Any:
        changed = self._watch and self._watch.changes(Watch(self._function))
        if changed:
            cause = f"a function with autodiff reads {changed}, which has changed, so it is compiled again"
            warnings.warn(f"{cause}. That is slow; pass what changes in `params`", stacklevel=2)
        if changed or self._watch is None:
            self._compiled = self._jax.jit(
                lambda *given: self._function(*given)
            )  # new, so that JAX has no trace of it
        result = self._compiled(*arguments)
        self._watch = Watch(self._function)
        return result


def as_array(value: Any) -> Any:
    return 1.0 * require_jax().numpy.asarray(value)


def expand(function: Function, order: int, point: Any, heading: Any, params: Mapping[str, Any]) -> list[Any]:
    """The first `order` + 1 of: the value at `point` = (x, t), its slopes, and its curvature along `heading`."""
    jax = require_jax()

    def value(at: Any) -> Any:
        return as_array(function(at[:-1], at[-1], params))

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
