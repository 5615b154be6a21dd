"""Top views of barriers, for the dashboard and the report."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from filter import Lmi, Solver, Spectrahedron
from stack.arrays import Array
from stack.config.references import at_height
from stack.config.shapes import Shape

_DIRECTIONS = 48
_FAR = 20.0  # m; an endless shape is cut off here
_SAME_POINT = 1e-3  # m
_MARKER = 0.06 * np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1], [1, 0]])


class ShapeOutline:
    """A shape's section at the flight height of a planar mission, or else its shadow."""

    def __init__(self, spec: Shape, dim: int, height: float) -> None:
        self._spec, self._dim, self._height = spec, dim, height
        self._center = at_height(spec.center, height)
        self._motion = spec.motion.build(self._center) if spec.motion else None

    def __call__(self, time: float) -> list[Array]:
        shift = self._motion(time)[0, :2] - self._center[:2] if self._motion else 0.0
        return [self._line + shift] if len(self._line) else []

    @cached_property
    def _line(self) -> Array:
        shape = self._spec.placed(self._height)
        if self._dim == 3:
            return _rim(shape, self._center)
        section, depth = shape.section(self._height)
        return _rim(section, self._center[:2]) if section and depth >= 0 else np.zeros((0, 2))


def _rim(shape: Spectrahedron, center: Array) -> Array:
    """The shape's nearest points to a wide ring. A corner is nearest to a whole arc, so it is not cut."""
    solver, inside = Solver(), [Lmi("shape", shape.constant, shape.slopes)]
    points: list[Array] = []
    for angle in np.linspace(0, 2 * np.pi, _DIRECTIONS, endpoint=False) + 0.01:
        result = solver.solve(
            center + _FAR * np.array([np.cos(angle), np.sin(angle), 0])[: shape.dim], inside
        )
        if result.ok and not (points and np.abs(result.u[:2] - points[-1]).max() < _SAME_POINT):
            points.append(result.u[:2])
    return np.array(points + points[:1]).reshape(-1, 2)


def markers(points: Sequence[Sequence[float]]) -> list[Array]:
    return [np.array(point[:2]) + _MARKER for point in points]
