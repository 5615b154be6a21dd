"""The system and every barrier with `autodiff`, as one JAX function that gives their part of a sample."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from filter.derivatives.autodiff import Function, as_array, require_jax
from filter.derivatives.user_function import Params, chosen


class TracedTerm(NamedTuple):
    H: Function
    time_varying: bool
    on: Any  # the entries of the state that it reads
    params: Sequence[str]
    columns: slice


def trace(
    terms: Sequence[TracedTerm],
    dynamics: Sequence[Function] | None,
    names: Sequence[str],
    inputs: int,
    shape: tuple[int, int],
    point: Any,
    params: Params,
) -> Any:
    """f, g and the table of terms at `point` = (x, t), in one vector. What is not traced is zero."""
    jnp, states = require_jax().numpy, len(point) - 1
    f, g = jnp.zeros(states), jnp.zeros((states, inputs))
    if dynamics:
        f, g = (as_array(part(point[:-1], point[-1], chosen(names, params))) for part in dynamics)
    blocks, end = [], 0
    for term in terms:
        lines = _lines(term, point, chosen(term.params, params))
        lines = lines.reshape(len(lines), term.columns.stop - term.columns.start)
        blocks.append(jnp.pad(lines, ((0, shape[0] - len(lines)), (term.columns.start - end, 0))))
        end = term.columns.stop
    table = jnp.hstack([*blocks, jnp.zeros((shape[0], shape[1] - end))])
    return jnp.concatenate([f.reshape(states), g.reshape(states * inputs), table.ravel()])


def _lines(term: TracedTerm, point: Any, params: Params) -> Any:
    """H, its rate in time, and its slopes in the state."""
    jax, states = require_jax(), len(point) - 1
    entries, jnp = np.arange(states)[term.on], jax.numpy
    x, time = point[:-1][term.on], point[-1]

    def H(state: Any, now: Any) -> Any:
        return as_array(term.H(state, now, params)).ravel()

    slopes, value = jax.vmap(
        lambda axis: jax.jvp(lambda state: H(state, time), (x,), (axis,))[::-1], out_axes=(0, None)
    )(np.eye(len(x)))
    rate = (
        jax.jvp(lambda now: H(x, now), (time,), (jnp.ones_like(time),))[1]
        if term.time_varying
        else jnp.zeros_like(value)
    )
    if not np.array_equal(entries, np.arange(states)):
        padded = jnp.vstack([slopes, jnp.zeros_like(value)])
        slopes = padded[np.array([[*entries, k].index(k) for k in range(states)])]
    return jnp.vstack([value, rate, slopes])


def trace_each(function: Callable[[Any, Params], Any], points: Any, shared: Params, each: Params) -> Any:
    return require_jax().vmap(lambda point, own: function(point, {**shared, **own}))(points, each)
