"""Lays the panels out for a terminal of any size."""

from rich.segment import Segment

from stack.arrays import Array
from stack.dashboard import charts, status, tables
from stack.dashboard.cells import REVERSE, WARN, Block, beside, fit
from stack.dashboard.flight import Flight
from stack.dashboard.roomview import RoomView

_HEADER = 2
_WIDE = 130  # columns from which the drones fit beside the top view
_RIGHT_WIDE, _RIGHT_NARROW = 84, 42
_LEAST_CHART = _LEAST_SIDE_VIEW = 4
_LEAST_PICTURES = tables.LATENCY_ROWS + _LEAST_CHART


class Screen:
    def __init__(self, flight: Flight, attached: bool) -> None:
        self._flight = flight
        self._attached = attached
        self.view = RoomView()
        self._side_view = RoomView(from_side=True)
        self.page = 0

    def point_at(self, column: int, row: int) -> Array | None:
        return self.view.point_at(column, row - _HEADER)

    def draw(self, width: int, height: int, notice: str = "") -> Block:
        """Exactly `height` lines of `width` cells."""
        flight = self._flight
        self.view.hide()
        header = [status.heading(flight, width), status.limits(flight, width)][: max(height - 1, 1)]
        if notice:
            header[-1] = [Segment(f" {notice} ", WARN + REVERSE)]
        body = self._body(width, height - _HEADER - 1) if height > _HEADER + 2 else []
        lines = fit(header + body, width, max(height - 1, 1))
        return lines + fit([status.keys(flight, width, self._attached)], width, height - len(lines))

    def _body(self, width: int, height: int) -> Block:
        flight = self._flight
        for_events = min(1 + max(2, height // 8, tables.fault_lines(flight, width)), max(height // 2, 2))
        events = fit(tables.events(flight, width, for_events), width, for_events)
        height -= for_events
        if width >= _WIDE and height >= _LEAST_PICTURES + 8:
            drones = self._drones(_RIGHT_WIDE, height - _LEAST_PICTURES - 4)
            return self._pictures(width, height, _RIGHT_WIDE, drones) + events
        if width >= _RIGHT_NARROW + 18 and height >= _LEAST_PICTURES + 3:
            drones = self._drones(
                width, max(height // 2 - 2, 6) if height >= 16 else height - _LEAST_PICTURES
            )
            return (
                self._pictures(width, height - len(drones), max(_RIGHT_NARROW, width // 2), [])
                + drones
                + events
            )
        drones = self._drones(width, height)
        if height - len(drones) >= tables.LATENCY_ROWS:
            drones += tables.latency(flight, width)
        return fit(drones, width, height) + events

    def _drones(self, width: int, most: int) -> Block:
        height = min(len(self._flight.names) + 1, most)
        return fit(tables.drones(self._flight, width, height, self.page), width, height)

    def _pictures(self, width: int, height: int, right: int, below: Block) -> Block:
        """The top view, beside the charts, the latencies and `below`."""
        flight, left = self._flight, width - right - 1
        space = height - tables.LATENCY_ROWS - len(below)
        gap: Block = [[]] if space >= 12 else []
        space -= 2 * len(gap) if below else len(gap)
        if flight.scene.link_range is None:
            column = charts.spacing(flight, right, space)
        elif space >= 15:
            column = charts.eigenvalues(flight, right, space - space // 3)
            column += charts.spacing(flight, right, space // 3)
        else:
            column = charts.eigenvalues(flight, right, space)
        column += gap + tables.latency(flight, right) + gap + below
        return beside(fit(self._views(left, height), left, height), fit(column, right, height))

    def _views(self, width: int, height: int) -> Block:
        flight, side = self._flight, height // 3
        if flight.scene.dimensions == 2 or side < _LEAST_SIDE_VIEW:
            return self.view.draw(flight, width, height)
        self._side_view.whole_room = self.view.whole_room
        return self.view.draw(flight, width, height - side) + self._side_view.draw(flight, width, side)
