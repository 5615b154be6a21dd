"""Top and side views of barriers, for the dashboard and the report."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from filter import Lmi, Solver, Spectrahedron
from stack.arrays import Array
from stack.config.barriers import AnyOf, KeepIn, KeepOut
from stack.config.mission import Mission
from stack.config.references import at_height
from stack.config.shapes import Shape

TOP, SIDE = (0, 1), (0, 2)

_DIRECTIONS = 48
_FAR = 20.0  # m; an endless shape is cut off here
_SAME_POINT = 1e-3  # m
_MARKER = 0.06 * np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1], [1, 0]])


class ShapeOutline:
    """A shape's section at the flight height of a planar mission, or else its shadow along two `axes`."""

    def __init__(self, spec: Shape, dim: int, height: float, axes: Sequence[int] = TOP) -> None:
        self._spec, self._dim, self._height, self._axes = spec, dim, height, list(axes)
        self._center = at_height(spec.center, height)
        self._motion = spec.motion.build(self._center) if spec.motion and not spec.body else None

    def __call__(self, time: float) -> list[Array]:
        shift = (self._motion(time)[0] - self._center)[self._axes] if self._motion else 0.0
        return [self._line + shift] if len(self._line) else []

    @cached_property
    def _line(self) -> Array:
        shape = self._spec.placed(self._height)
        if self._dim == 3:
            return _rim(shape, self._center, self._axes)
        section, depth = shape.section(self._height)
        return _rim(section, self._center[:2], self._axes) if section and depth >= 0 else np.zeros((0, 2))


def _rim(shape: Spectrahedron, center: Array, axes: list[int]) -> Array:
    """The shape's nearest points to a wide ring. A corner is nearest to a whole arc, so it is not cut."""
    solver, inside = Solver(), [Lmi("shape", shape.constant, shape.slopes)]
    points: list[Array] = []
    for angle in np.linspace(0, 2 * np.pi, _DIRECTIONS, endpoint=False) + 0.01:
        far = center.copy()
        far[axes] += _FAR * np.array([np.cos(angle), np.sin(angle)])
        result = solver.solve(far, inside)
        if result.ok and not (points and np.abs(result.u[axes] - points[-1]).max() < _SAME_POINT):
            points.append(result.u[axes])
    return np.array(points + points[:1]).reshape(-1, 2)


def side_outlines(mission: Mission) -> list[tuple[KeepOut | KeepIn | AnyOf, ShapeOutline]]:
    """Each shape of a 3-D mission as seen along y, with the barrier that it belongs to."""
    return [
        (spec, ShapeOutline(shape, 3, mission.height, SIDE))
        for spec in mission.barriers
        if mission.dimensions == 3 and isinstance(spec, KeepOut | KeepIn | AnyOf)
        for shape in (spec.regions if isinstance(spec, AnyOf) else [spec.shape])
    ]


def markers(points: Sequence[Sequence[float]]) -> list[Array]:
    return [np.array(point[:2]) + _MARKER for point in points]
