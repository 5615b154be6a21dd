"""What the dashboard knows of a run: the newest records, and a short history."""

from collections import deque

import numpy as np

from stack.analysis.timing import DeadlineMonitor
from stack.arrays import Array, Flags
from stack.dashboard.progress import describe
from stack.dashboard.scene import Scene, steered
from stack.dashboard.text import printable
from stack.messages.limit_bits import flags_in, flags_of
from stack.messages.live_run import LiveRun
from stack.messages.ring import Tail
from stack.messages.topics import Plan, Planar, State, Telemetry, Vertical
from stack.messages.vocabulary import Action, EventKind, Phase

HISTORY = 20.0  # s
EIGENVALUES = 6  # kept, from λ₂ upwards
SILENCE = 1.0  # s without a record, after which its values are not shown as current

_SAMPLE = 0.05  # s between points of the history
_RATE_WINDOW = 2.0
_GAVE_WAY_SHOWN = 1.5  # s; one tick's worth would never be seen


class Flight:
    def __init__(self, run: LiveRun) -> None:
        self.run = run
        self.names = [printable(name) for name in run.names]
        self.scene = Scene.of(run.manifest.get("scene"))
        count = len(self.names)
        self.plan, self.state = Plan(count), State(count)
        self.plan.priority = -1
        self.planar, self.vertical = Planar(count), Vertical(count)
        self.timing = DeadlineMonitor()
        self.rates = dict.fromkeys(self.timing.stages, 0.0)
        self.battery, self.heard_at = np.full((2, count), np.nan)
        self.events: deque[tuple[float, EventKind, Action, str]] = deque(maxlen=200)
        self.outlines: list[Array] = []
        self.side_outlines: list[Array] = []
        # Rows of time, spacing and eigenvalues.
        self.history = np.empty((0, 2 + EIGENVALUES))
        self.lowest = np.full(2, np.nan)  # spacing and λ₂, on the mission
        self.active = np.zeros(len(self.scene.constraints), np.bool_)
        self.now = 0.0
        self.start = np.inf
        self._gave_way: deque[tuple[float, Flags]] = deque()
        self._totals: deque[tuple[float, list[int]]] = deque()
        self._telemetry = {name: Telemetry(count) for name in run.rings if name.startswith("telemetry")}
        # Consumers before producers, as the deadline monitor asks.
        commands = [name for name in run.rings if name.startswith("command")]
        order = (*commands, "planar", "vertical", "state", "event")
        self._tails = {name: Tail(run.rings[name]) for name in order}
        # These load their code now, while no key can be waiting.
        self.scene.eigenvalues(np.eye(3))
        self.scene.spacing(np.eye(3))

    @property
    def phase(self) -> Phase:
        return Phase(self.plan.phase)

    @property
    def supervised(self) -> bool:
        return self.plan.seq > 0 and self.now - self.plan.time < SILENCE

    @property
    def gave_way(self) -> Flags:
        return np.any([np.zeros_like(self.active), *(flags for _, flags in self._gave_way)], axis=0)

    def held_by(self, drone: int) -> list[str]:
        planar = self.planar
        return self.scene.named(flags_of(planar.held_by[drone], planar.more_held_by[drone], len(self.active)))

    @property
    def positions(self) -> Array:
        """(n, 3) m; NaN for a drone that has not been seen."""
        seen = np.isfinite(self.state.age) & (self.state.seq > 0)
        return np.where(seen[:, None], self.state.position, np.nan)

    def refresh(self, now: float) -> None:
        """Take the newest records only: cheap enough for every key."""
        self.now = now
        for name in ("plan", "state", "planar", "vertical"):
            self.run.rings[name].refresh(getattr(self, name))

    def update(self, now: float) -> None:
        self.refresh(now)
        batch = {name: tail.drain() for name, tail in self._tails.items()}
        self.timing.add(batch)
        self._count_rates()
        self._sample(batch["state"])
        self._note_constraints(batch["planar"])
        self._read_telemetry()
        self.start = min(self.start, now, *batch["event"]["time"][:1])
        self.events.extend(
            (row["time"], EventKind(row["kind"]), Action(row["action"]), describe(row, self.run.names))
            for row in batch["event"]
        )
        self.outlines, self.side_outlines = (
            [np.array(line, float).reshape(-1, 2) for line in self.run.note(name) or ()]
            for name in ("outlines", "side_outlines")
        )

    def _count_rates(self) -> None:
        totals = [stage.own.total for stage in self.timing.stages.values()]
        self._totals.append((self.now, totals))
        while self.now - self._totals[0][0] > _RATE_WINDOW:
            self._totals.popleft()
        then, before = self._totals[0]
        if self.now > then:
            self.rates = dict(zip(self.rates, np.subtract(totals, before) / (self.now - then), strict=True))
            self.rates["radio"] /= self.run.manifest["dongles"]

    def _sample(self, states: np.ndarray) -> None:
        _, firsts = np.unique(states["time"] // _SAMPLE, return_index=True)
        rows = np.full((len(firsts), 2 + EIGENVALUES), np.nan)
        for row, state in zip(rows, states[firsts], strict=True):
            positions = state["position"][steered(self.plan.mode, state["position"])]
            values = self.scene.eigenvalues(positions)[:EIGENVALUES]
            row[: 2 + len(values)] = state["time"], self.scene.spacing(positions), *values
        if len(rows) and self.plan.on_mission:
            # A backlog can reach back to before the mission.
            recent = rows[rows[:, 0] >= self.plan.time - self.plan.clock, 1:3]
            self.lowest = np.fmin.reduce([self.lowest, *recent])
        self.history = np.vstack([self.history[self.history[:, 0] > self.now - HISTORY], rows])

    def _note_constraints(self, records: np.ndarray) -> None:
        self.active, gave_way = (
            np.asarray(flags_in(records, f, len(self.active)).any(axis=0)) for f in ("active", "gave_way")
        )
        self._gave_way.append((self.now, gave_way))
        while self.now - self._gave_way[0][0] > _GAVE_WAY_SHOWN:
            self._gave_way.popleft()

    def _read_telemetry(self) -> None:
        for name, record in self._telemetry.items():
            if self.run.rings[name].refresh(record):
                heard = record.heard_at > 0  # other dongles' drones never are
                self.battery[heard], self.heard_at[heard] = record.battery[heard], record.heard_at[heard]
