"""Safe-interval path planning (SIPP): one drone's quickest way among others' reservations.

Time is in metres of flight in the open. A drone is at a node of its way from when it arrives until it leaves, which
is when it arrives at the next.
"""

import math

import numpy as np

from stack.arrays import Array, Drone, Drones, Flags, Ints
from stack.flight.jit import entry, kernel
from stack.flight.planning.lattice import Grid, Lattice, Spacing, too_close

NODE = np.dtype([("place", "f8", (3,)), ("arrives", "f8"), ("leaves", "f8")])

_MOST_BUSY = 7  # intervals of a cell; beyond that the two nearest are joined
_STATES = _MOST_BUSY + 1
_GREED = (
    1.15  # on the distance to go: a way is at most that much slower than the best, and is found far sooner
)
_ESCAPE_CELLS = 5.0  # drones that start pressed together have the time of so many to part
_KEY_SCALE = 4096.0

_CELL = np.dtype(
    [
        ("place", "f4", (3,)),
        ("search", "i4"),  # the last one that came here, to which the next four belong
        ("is_end", "u1"),
        ("closed", "u1"),  # a bit for each safe interval
        ("arrival", "f4", (_STATES,)),
        ("parent", "i4", (_STATES,)),
        ("standing", "i2"),  # drones that start too near it, and have no way yet
        ("busy_count", "u1"),
        ("busy", "f4", (_MOST_BUSY + 1, 2)),
    ],
    align=True,
)


@kernel
def _make_busy(cell: Drone, begin: float, end: float) -> None:
    busy, count, first = cell.busy, np.int64(cell.busy_count), 0
    while first < count and busy[first, 1] < begin:
        first += 1
    last = first
    while last < count and busy[last, 0] <= end:
        begin, end, last = min(begin, busy[last, 0]), max(end, busy[last, 1]), last + 1
    for k in range(count, first, -1) if last == first else range(0):
        busy[k, 0], busy[k, 1] = busy[k - 1, 0], busy[k - 1, 1]
    for k in range(last, count if last > first + 1 else 0):
        busy[k - last + first + 1, 0], busy[k - last + first + 1, 1] = busy[k, 0], busy[k, 1]
    busy[first, 0], busy[first, 1] = begin, end
    count += 1 - (last - first)
    if count > _MOST_BUSY:
        count, first = count - 1, 0
        for k in range(count):
            first = k if busy[k + 1, 0] - busy[k, 1] < busy[first + 1, 0] - busy[first, 1] else first
        busy[first, 1] = busy[first + 1, 1]
        for k in range(first + 1, count):
            busy[k, 0], busy[k, 1] = busy[k + 1, 0], busy[k + 1, 1]
    cell.busy_count = count


@kernel
def _span(grid: Grid, axis: int, centre: float, reach: float) -> range:
    at, cells = (centre - grid.origin[axis]) / grid.pitch[axis], reach / grid.pitch[axis]
    return range(max(math.ceil(at - cells), 0), min(math.floor(at + cells) + 1, grid.shape[axis]))


@entry
def _cover(grid: Grid, spacing: Spacing, nodes: Drones, standing: int, escape: float, cells: Drones) -> None:
    """Add `standing` to the cells too near each node. With 0, reserve them for its time after `escape`."""
    for k in range(len(nodes)):
        (x, y, z), begin = nodes[k].place, float(np.float32(max(nodes[k].arrives, escape)))
        end = float(np.float32(nodes[k].leaves))  # as a cell stores it
        for i in _span(grid, 0, x, spacing.distance):
            dx = grid.origin[0] + i * grid.pitch[0] - x
            for j in _span(grid, 1, y, math.sqrt(max(spacing.distance**2 - dx * dx, 0.0))):
                dy, column = grid.origin[1] + j * grid.pitch[1] - y, (i * grid.shape[1] + j) * grid.shape[2]
                for level in range(grid.shape[2]):
                    if too_close(spacing, dx, dy, grid.origin[2] + level * grid.pitch[2] - z):
                        cells[column + level].standing += standing
                        if not standing and end > begin:
                            _make_busy(cells[column + level], begin, end)


@kernel
def _push(heap: Ints, size: int, item: int) -> None:
    while size and heap[(size - 1) // 2] > item:
        heap[size], size = heap[(size - 1) // 2], (size - 1) // 2
    heap[size] = item


@kernel
def _pop(heap: Ints, size: int) -> int:
    """`size` is what is left afterwards."""
    least, item, at = heap[0], heap[size], 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        child += child + 1 < size and heap[child + 1] < heap[child]
        if heap[child] >= item:
            break
        heap[at], at = heap[child], child
    heap[at] = item
    return least


@kernel
def _visit(cell: Drone, search: int) -> None:
    if cell.search != search:
        cell.search, cell.is_end, cell.closed = search, 0, 0
        for k in range(_STATES):
            cell.arrival[k] = math.inf


@entry
def _search(
    cells: Drones,
    slowness: Array,
    moves: Drones,
    start: int,
    ends: Ints,
    escape: float,
    grace: float,
    search: int,
    heap: Ints,
) -> tuple[int, int]:
    """Returns the state that ends the way or -1, and how many were expanded. Without `ends` it visits them all."""
    for end in ends:
        _visit(cells[end], search)
        cells[end].is_end = 1
    goal, greed = cells[ends[0] if len(ends) else start].place, _GREED * (len(ends) > 0)
    _visit(cells[start], search)
    cells[start].arrival[0], cells[start].parent[0], heap[0], size, work = 0.0, -1, start * _STATES, 1, 0
    while size:
        size -= 1
        state = _pop(heap, size) & 0xFFFFFFFF
        here, interval = state // _STATES, state % _STATES
        cell = cells[here]
        if cell.closed >> interval & 1:
            continue
        cell.closed, work = cell.closed | 1 << interval, work + 1
        if cell.is_end and interval == cell.busy_count:
            return state, work
        must_leave = cell.busy[interval, 0] if interval < cell.busy_count else math.inf
        for m in range(len(moves)):
            move, there = moves[m], here + moves[m].step
            if slowness[there] + slowness[here + move.past[0]] + slowness[here + move.past[1]] == math.inf:
                continue
            other = cells[there]
            soonest = cell.arrival[interval] + move.length * (slowness[here] + slowness[there]) / 2
            soonest = max(soonest, grace) if other.standing and soonest > escape else soonest
            _visit(other, search)
            for k in range(other.busy_count + 1):
                arrival = max(soonest, other.busy[k - 1, 1]) if k else soonest
                if arrival > must_leave or size == len(heap):
                    break
                too_late = k < other.busy_count and arrival >= other.busy[k, 0]
                if arrival < other.arrival[k] - 1e-4 and not (too_late or other.closed >> k & 1):
                    other.arrival[k], other.parent[k] = arrival, state
                    across = math.sqrt((other.place[0] - goal[0]) ** 2 + (other.place[1] - goal[1]) ** 2)
                    key = arrival + greed * (across + abs(other.place[2] - goal[2]))
                    _push(heap, size, int(key * _KEY_SCALE) << 32 | there * _STATES + k)
                    size += 1
    return -1, work


class Reservations:
    """Which cells are taken when. `work` counts the states that its searches have expanded."""

    def __init__(self, lattice: Lattice, spacing: Spacing) -> None:
        self.lattice, self.spacing, self.work, self._searches = lattice, spacing, 0, 0
        self._cells = np.zeros(len(lattice.places), _CELL)
        self._cells["place"], self._heap = lattice.places, np.zeros(4 * len(lattice.places), np.int64)
        self.escape = _ESCAPE_CELLS * lattice.step

    def clear(self) -> None:
        self._cells["busy_count"] = self._cells["standing"] = 0

    def reserve(self, way: Drones) -> None:
        _cover(self.lattice.grid, self.spacing, way, 0, self.escape, self._cells)

    def stand(self, places: Array, count: int = 1) -> None:
        """Put drones that have no way yet at `places` (k, 3), or with −1 take them away."""
        nodes = np.zeros(len(places), NODE)
        nodes["place"] = places
        _cover(self.lattice.grid, self.spacing, nodes, count, self.escape, self._cells)

    def near(self, places: Array) -> Flags:
        """(cells,) those that are too near a drone at any of `places` (k, 3). It clears the table."""
        self.clear()
        self.stand(places)
        return np.asarray(self._cells["standing"] > 0)

    def find(self, slowness: Array, start: int, ends: Ints, grace: float = 0.0) -> Drones | None:
        """The nodes from a cell to one of `ends`, where it can then stay. Drones that `stand` do so until `grace`."""
        state = self._run(slowness, start, ends, grace) if len(ends) else -1
        states, parents = [], self._cells["parent"]
        while state >= 0:
            states.append(divmod(state, _STATES))
            state = int(parents[states[-1]])
        if not states:
            return None
        cells, intervals = np.array(states[::-1]).T
        way = np.zeros(len(cells), NODE)
        way["place"], way["arrives"] = self.lattice.places[cells], self._cells["arrival"][cells, intervals]
        way["leaves"] = np.append(way["arrives"][1:], np.inf)
        return way

    def times_from(self, slowness: Array, start: int) -> Array:
        """(cells,) to each, for a drone that is alone; inf where no way leads. It clears the table."""
        self.clear()
        self._run(slowness, start, np.zeros(0, np.int64), 0.0)
        return np.where(self._cells["search"] == self._searches, self._cells["arrival"][:, 0], np.inf)

    def _run(self, slowness: Array, start: int, ends: Ints, grace: float) -> int:
        self._searches += 1
        state, work = _search(
            self._cells,
            slowness,
            self.lattice.moves,
            start,
            ends,
            self.escape,
            grace,
            self._searches,
            self._heap,
        )
        self.work += work
        return state
