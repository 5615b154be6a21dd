"""Relaxes constraints tier by tier, for a problem in which no input meets them all.

A tier is relaxed by making it soft, with each of its constraints measured as a distance. The sum of the squares of
those distances has one least value, so every solver arrives at the same answer.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from filter.constraint import Array, Constraint, Lmi, Rows, Tier
from filter.solver.compiling.loops import runnable
from filter.solver.result import Result
from filter.solver.scale import line_scales

# The input nearest to a point that meets the constraints, or None if none was found.
Nearest = Callable[[Sequence[Constraint], Array], Result | None]

_PENALTY = 1e6  # against the distance from the wish. A second solve, from the first one's answer, squares it
_SPARE = 1e-7  # of the input's size, added to what a constraint gives, so that the rest has an interior
_FARTHEST = 1e3  # times the input's size; a line of a matrix that is further off is measured by its constant


def relax(nearest: Nearest, constraints: Sequence[Constraint], wish: Array, metric: Array) -> Result | None:
    """Each tier gives what it must before any lower one is looked at, and soft constraints come last of all.

    The constraints are on all the inputs, and `metric` (m, m) takes a gradient to where the cost is a plain distance.
    None if Tier.INPUT cannot be met, or it cannot be shown that Tier.SAFETY must give what it does.
    """
    hard = [each for each in constraints if not each.penalty]
    firm = [each for each in hard if each.tier == Tier.INPUT]
    found = nearest(firm, wish)
    for tier in sorted({each.tier for each in hard} - {Tier.INPUT}, reverse=True):
        if found is None:
            break
        own = [each for each in hard if each.tier == tier]
        if (held := nearest(firm + own, wish)) is None:
            own = [_as_distance(each, found.u, wish, metric) for each in own]
            softened = firm + [replace(each, penalty=_PENALTY) for each in own]
            if least := nearest(softened, wish):
                least = nearest(softened, least.u) or least
            elif tier >= Tier.SAFETY:
                return None
            u = (least or found).u
            own = [_eased(each, u, _SPARE * float(np.abs([u, u - wish]).max())) for each in own]
            held = nearest(firm + own, wish) or least or found
        found, firm = held, firm + own
    if found is not None and len(hard) < len(constraints):
        return nearest(firm + [each for each in constraints if each.penalty], wish) or found
    return found


def _as_distance(constraint: Constraint, u: Array, wish: Array, metric: Array) -> Constraint:
    """Scaled so that its shortfall is a distance in the inputs. A row that no input changes is left out."""
    if isinstance(constraint, Rows):
        slopes = np.hypot.reduce(constraint.A @ metric.T, axis=1)
        factors = np.divide(1.0, slopes, out=np.zeros(len(slopes)), where=slopes != 0)
        return replace(constraint, A=constraint.A * factors[:, None], b=constraint.b * factors)
    sizes = np.hypot.reduce(np.tensordot(metric, constraint.F, 1), axis=0)
    if not sizes.any():
        return replace(constraint, F0=np.eye(len(sizes)))
    lonely = ~sizes.diagonal().astype(bool)
    far = _FARTHEST * (float(np.abs([u, wish]).max()) or 1.0) / np.abs(metric).max()
    sizes[lonely, lonely] = np.abs(constraint.F0.diagonal()[lonely]) / far * ~sizes[lonely].any(axis=1)
    lines = runnable(line_scales)(np.ascontiguousarray(np.abs(sizes)))
    return replace(
        constraint, F0=constraint.F0 * np.outer(lines, lines), F=constraint.F * np.outer(lines, lines)
    )


def _eased(constraint: Constraint, u: Array, spare: float) -> Constraint:
    """Moved just so far that u meets it."""
    if isinstance(constraint, Lmi):
        short = max(-np.linalg.eigvalsh(constraint.F0 + np.tensordot(u, constraint.F, 1))[0], 0.0)
        ease = short + min(_SPARE * short, spare * np.abs(constraint.F).max())
        return replace(constraint, F0=constraint.F0 + ease * np.eye(len(constraint.F0)))
    least = -constraint.A @ u
    spares = np.minimum(_SPARE * (least - constraint.b), spare * np.abs(constraint.A).max(axis=1))
    return replace(constraint, b=np.where(least > constraint.b, least + spares, constraint.b))
