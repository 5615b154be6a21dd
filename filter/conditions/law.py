"""A condition as numbers, for the swarm's compiled code."""

from typing import NamedTuple

from filter.conditions.base import Condition
from filter.conditions.class_k import LINEAR
from filter.conditions.first_order import (
    Exponential,
    General,
    Indefinite,
    Nested,
    SmallestEigenvalue,
    WithClassK,
)
from filter.conditions.higher_order import SecondOrder, SecondOrderFaces, SecondOrderIndefinite

# Which function f of H's eigenvalues a condition adds to its derivatives.
EACH, WITH_GAP, NESTED, EITHER, FACES = range(5)


class Law(NamedTuple):
    """Order 2 is order 1 with α(s) = c₁c₂s, and c₂c⊥ for c⊥."""

    rule: int
    form: int
    gain: float
    c_perp: float = 0.0
    rate_gain: float = 1.0
    c1: float = 0.0


_RULES = {Exponential: EACH, General: EACH, SecondOrder: EACH, Nested: NESTED, SecondOrderFaces: FACES}
_RULES |= dict.fromkeys((SmallestEigenvalue, Indefinite, SecondOrderIndefinite), WITH_GAP)


def law_of(condition: Condition) -> Law | None:
    """None if it has a function of the user's, or a gain for each row."""
    rule = _RULES.get(type(condition))
    if rule is None or any(gain.ndim for gain in condition.gains):
        return None
    if isinstance(condition, WithClassK):
        known = condition._alpha.known
        return known and Law(rule, *known, getattr(condition, "_c_perp", 0.0))
    c1, *later = map(float, condition.gains)
    if not later:
        return Law(rule, LINEAR, c1)
    return Law(rule, LINEAR, c1 * later[0], getattr(condition, "_slack", 0.0), c1 + later[0], c1)
