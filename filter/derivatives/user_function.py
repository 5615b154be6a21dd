"""A function of the user's: calling it with time and parameters, checking what it returns, and differentiating it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from filter.constraint import Array
from filter.derivatives.autodiff import Compiled, expand
from filter.derivatives.differences import FLOAT64, Expansion, differentiate, measured_precision

Params = Mapping[str, Any]

_SURVEY_EVERY = 64  # calls between measurements of its rounding error
# A slope is too coarse if rounding makes more than this share of it, and this share of the value per unit of x.
_COARSE_SLOPE, _COARSE_VALUE = 0.02, 1e-3


class FunctionError(ValueError):
    """It failed, or returned something that cannot be used."""


class Undefined(FunctionError):
    """It has no finite value here, though it may have one elsewhere."""


def param_names(params: Sequence[str]) -> tuple[str, ...]:
    names = (params,) if isinstance(params, str) else tuple(params)
    if not all(isinstance(name, str) and name.isidentifier() for name in names):
        raise ValueError(f"params must list names of keyword arguments, not {params!r}")
    return names


def chosen(names: Sequence[str], params: Params) -> Params:
    if missing := [name for name in names if name not in params]:
        raise FunctionError(f"the call must give it params for {', '.join(map(repr, missing))}")
    return {name: params[name] for name in names}


def _apply(
    function: Any, time_varying: bool, if_empty: float | None, x: Any, time: Any, params: Params
) -> Any:
    value = function(x, time, **params) if time_varying else function(x, **params)
    shape = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", ())
    return value if if_empty is None or shape[-1:] != (0,) else np.full((*shape[:-1], 1), if_empty)


class UserFunction:
    """function(x), or function(x, t), with keyword parameters. A point is x followed by t.

    With `if_empty`, a result whose last axis is empty gets one entry there, of that value.
    """

    def __init__(
        self,
        what: str,
        function: Callable[..., ArrayLike],
        time_varying: bool = False,
        autodiff: bool = False,
        if_empty: float | None = None,
    ) -> None:
        self.plain, self.time_varying, self.autodiff, self._what = function, time_varying, autodiff, what
        self.call = partial(
            _apply, function, time_varying, if_empty
        )  # of the state, the time and the parameters
        self._exact = [Compiled(partial(expand, self.call, order)) for order in range(3 * autodiff)]
        self._precision, self._calls = FLOAT64, 0
        self._stated_precision = FLOAT64  # of the type that it last returned

    def sample(self, params: Params, points: Array) -> Array:
        """(count, ...) at the points (count, n + 1)."""
        if self._exact:
            return self._expand_exactly(params, points, points, 0)[0]
        results = [
            # A copy, because the function may hand out the same array each time.
            np.array(self._guarded(x, self.call, x, time, params))
            for x, time in zip(points[:, :-1].copy(), points[:, -1].tolist(), strict=True)
        ]
        return self._stacked(self._what, results, points)

    def expand(self, params: Params, points: Array, axes: Array, heading: Array | None) -> Expansion:
        """As `differentiate`."""
        if self._exact:
            order, along = (1, points) if heading is None else (2, heading)
            with suppress(
                Undefined
            ):  # at a kink, such as a norm's at zero, JAX gives NaN and differences serve
                value, slopes, *curvature = self._expand_exactly(params, points, along, order)
                picked = np.moveaxis(np.tensordot(axes, slopes, (1, 1)), 0, 1)
                return Expansion(value, picked, curvature[0] if curvature else np.zeros_like(value))
        sample = partial(self.sample, params)
        if not len(axes) and heading is None:
            value = sample(points)
            return Expansion(value, value[:, None][:, :0], np.zeros_like(value))
        if self._calls % _SURVEY_EVERY == 0:
            self._survey(sample, points[0])
        self._calls += 1
        found = differentiate(sample, points, axes, heading, self._precision)
        if np.ndim(found.slope_error) and len(axes):
            allowed = _COARSE_SLOPE * np.abs(found.slopes).max(axis=1) + _COARSE_VALUE * np.abs(found.value)
            if (np.max(found.slope_error, axis=1) > allowed + 1e-6 * allowed.max()).any():
                self._calls = 0
                raise FunctionError(
                    f"{self._what} is too coarse to difference at x = {points[0, :-1]}; compute it in float64, "
                    "nearer to the origin, or with exact derivatives"
                )
        return found

    def _survey(self, sample: Callable[[Array], Array], point: Array) -> None:
        moving = np.append(np.ones(len(point) - 1), self.time_varying)
        try:
            measured = measured_precision(sample, point, moving)
        except FunctionError:  # at the edge of its domain; any other failure will show again
            measured = self._precision
        self._precision = max(measured, self._stated_precision)

    def _expand_exactly(self, params: Params, points: Array, heading: Array, order: int) -> list[Array]:
        rows = [
            [
                np.array(part)
                for part in self._guarded(point[:-1], self._exact[order], point, along, dict(params))
            ]
            for point, along in zip(points, heading, strict=True)
        ]
        names = self._what, f"the derivative of {self._what}", f"the second derivative of {self._what}"
        return [self._stacked(*part, points) for part in zip(names, zip(*rows, strict=True), strict=False)]

    def _guarded(self, x: Array, call: Any, *arguments: Any) -> Any:
        try:
            return call(*arguments)
        except (Exception, SystemExit) as error:
            undefined = isinstance(error, ArithmeticError) or "math domain" in str(error)
            hint = "; with autodiff it must be written in jax.numpy" * ("Tracer" in type(error).__name__)
            cause = f"{self._what} raised {error!r:.300} at x = {x}{hint}"
            raise (Undefined if undefined else FunctionError)(cause) from error

    def _stacked(self, what: str, results: Sequence[Array], points: Array) -> Array:
        if len(results) > 1 and any(result.shape != results[0].shape for result in results):
            raise FunctionError(f"{what} changes its shape near x = {points[0, :-1]}")
        stacked = np.array(results) if len(results) > 1 else results[0][None]
        if not stacked.size:
            raise FunctionError(
                f"{what} must be a number, a vector or a square matrix, not of shape {results[0].shape}"
            )
        if stacked.dtype.kind not in "fiu":
            raise FunctionError(f"{what} must return real numbers, not {results[0].tolist()!r:.60}")
        if np.count_nonzero(np.isfinite(stacked)) < stacked.size:
            bad = next(k for k, result in enumerate(results) if not np.isfinite(result).all())
            raise Undefined(f"{what} is NaN or infinite at x = {points[bad, :-1]}")
        if stacked.dtype.kind == "f" and stacked.itemsize < 8:
            self._stated_precision = float(np.finfo(stacked.dtype).eps)
        return stacked.astype(float, copy=False)
