"""The room from above or from the side: x to the right, y or z up, at one scale."""

import numpy as np
from rich.style import Style

from stack.arrays import Array
from stack.dashboard.canvas import Canvas
from stack.dashboard.cells import ALARM, FAINT, GOOD, PICKED, REVERSE, WARN, Block, rule
from stack.dashboard.flight import Flight
from stack.dashboard.scene import steered
from stack.messages.vocabulary import Action, Mode

_PADDING = 0.3  # m around whatever must be in view
_GRID = 0.25  # m; the view grows in these steps and never shrinks, so it keeps still under the pointer
_STRETCHED = 0.8  # of the link range
_MANY_LINKS = 60
_LEAST_RING, _MOST_RINGS = 8, 12  # dots of radius, drones; beyond these, rings are only clutter
_ARRIVED = 5  # dots from a goal, within which it is not marked
_OBSTACLE = Style(color="red")
_GOAL = Style(color="bright_blue")
_DRONE = Style(color="black", bgcolor="cyan")
_TURN = np.linspace(0, 2 * np.pi, 17)
_CIRCLE = np.column_stack([np.cos(_TURN), np.sin(_TURN)])


class RoomView:
    def __init__(self, from_side: bool = False) -> None:
        self._from_side, self._axes = from_side, [0, 2 if from_side else 1]
        self.whole_room = False
        self._seen = np.array([[np.inf] * 2, [-np.inf] * 2])
        self._size = np.zeros(2)  # dots
        self._centre = np.zeros(2)
        self._scale = np.array([1.0, -1.0])  # dots per metre

    def hide(self) -> None:
        self._size = np.zeros(2)

    def point_at(self, column: int, row: int) -> Array | None:
        """The [x, y] under a cell of the panel as last drawn, if that cell is in the picture."""
        dot = np.array([2 * column + 1, 4 * (row - 1) + 2])
        if not ((dot >= 0) & (dot < self._size)).all():
            return None
        return self._centre + (dot - self._size / 2) / self._scale

    def draw(self, flight: Flight, width: int, height: int) -> Block:
        canvas = Canvas(width, height - 1)
        positions, goals = flight.positions[:, self._axes], _goals(flight)[:, self._axes]
        outlines = flight.side_outlines if self._from_side else flight.outlines
        low, high = room = np.array(flight.scene.room, float)[:, self._axes]
        # From the side, an endless pillar must not shrink the swarm to make room for its top.
        self._frame(canvas, room, np.vstack([positions, goals, *([] if self._from_side else outlines)]))
        canvas.path(self._dots(np.array([low, [high[0], low[1]], high, [low[0], high[1]], low])), FAINT)
        if flight.scene.radius * self._scale[0] >= _LEAST_RING and len(positions) <= _MOST_RINGS:
            rings = positions[:, None] + flight.scene.radius * _CIRCLE
            canvas.lines(self._dots(rings[:, :-1]), self._dots(rings[:, 1:]), FAINT, step=4)
        if outlines:
            starts, ends = np.vstack([o[:-1] for o in outlines]), np.vstack([o[1:] for o in outlines])
            canvas.lines(self._dots(starts), self._dots(ends), _OBSTACLE)
        thinned = self._links(canvas, flight, flight.positions[steered(flight.plan.mode, positions)])
        self._drones(canvas, flight, self._dots(positions), self._dots(goals))
        across, up = self._size / self._scale[0]
        remark = f"{'main links, ' if thinned else ''}{across:.1f} × {up:.1f} m"
        return [rule("side view" if self._from_side else "top view", width, remark), *canvas.block()]

    def _frame(self, canvas: Canvas, room: Array, points: Array) -> None:
        points = np.clip(points[np.isfinite(points).all(axis=1)], *room)
        if len(points):
            self._seen[0] = np.minimum(self._seen[0], (points.min(axis=0) - _PADDING) // _GRID * _GRID)
            self._seen[1] = np.maximum(self._seen[1], -((-points.max(axis=0) - _PADDING) // _GRID) * _GRID)
        low, high = room if self.whole_room or np.isinf(self._seen).any() else self._seen
        self._size, self._centre = canvas.size.astype(float), (low + high) / 2
        self._scale = ((self._size - 1) / (high - low)).min() * np.array([1.0, -1.0])

    def _dots(self, points: Array) -> Array:
        return (points.reshape(-1, 2) - self._centre) * self._scale + self._size / 2

    def _links(self, canvas: Canvas, flight: Flight, positions: Array) -> bool:
        """Draw them; true if there were too many to draw all."""
        if (reach := flight.scene.link_range) is None:
            return False
        apart = flight.scene.distances(positions)
        a, b = np.nonzero(np.triu(apart < reach))
        if thinned := len(a) > _MANY_LINKS:
            # Dropping each link that two shorter ones bridge keeps what is connected connected.
            needed = np.maximum(apart[a], apart[b]).min(axis=1) >= apart[a, b]
            a, b = a[needed], b[needed]
        dots, stretched = self._dots(positions[:, self._axes]), apart[a, b] > _STRETCHED * reach
        canvas.lines(dots[a[~stretched]], dots[b[~stretched]], GOOD)
        canvas.lines(dots[a[stretched]], dots[b[stretched]], WARN)
        return thinned

    def _drones(self, canvas: Canvas, flight: Flight, drones: Array, goals: Array) -> None:
        picked = flight.plan.priority
        for index in np.flatnonzero(np.abs(goals - drones).max(axis=1) > _ARRIVED).tolist():
            canvas.write(goals[index], "+", _GOAL)
        if picked >= 0:
            canvas.lines(drones[[picked]], goals[[picked]], PICKED, step=3)
            canvas.write(goals[picked], "×", PICKED)
        # A drone beyond the view stays on its edge.
        drones = np.clip(drones, 0, self._size - 1)
        for index in sorted(range(len(drones)), key=lambda index: index == picked):
            style = PICKED + REVERSE if index == picked else _DRONE
            troubled = flight.plan.action[index] > Action.WARN
            canvas.write(drones[index], str(index + 1), ALARM if troubled else style)


def _goals(flight: Flight) -> Array:
    """(n, 3): where each drone is heading, or NaN."""
    mode = flight.plan.mode[:, None]
    tracked = np.where((mode == Mode.TRACK) & (flight.planar.seq > 0), flight.planar.reference, np.nan)
    unguided = np.where(mode == Mode.GOAL, flight.plan.goal, tracked)
    return np.where(flight.plan.guided[:, None] != 0, flight.plan.target, unguided)
