"""A flight as plain lines, for pipes, log files and `--headless`."""

from collections.abc import Mapping, Sequence
from typing import Any, TextIO

import numpy as np

from stack.arrays import Batch
from stack.dashboard.scene import Scene, steered
from stack.dashboard.text import encodable, printable
from stack.messages.vocabulary import Action, EventKind, Phase

_STATUS_PERIOD = 2.0  # s


def describe(event: np.void, names: Sequence[str]) -> str:
    """One line for a row of the event topic."""
    kind, drone, action = EventKind(event["kind"]), int(event["drone"]), Action(event["action"])
    text = (event["text"] or event["name"]).decode(errors="ignore")
    if 0 <= drone < len(names) and names[drone] not in text:
        text = f"{names[drone]}: {text}"
    tag = kind.label.replace("_", " ")
    if kind == EventKind.FAULT and action:
        tag += f" ({action.label.replace('_', ' ')})"
    return printable(f"{tag}: {text.removeprefix(f'{tag}: ')}")


class ProgressLines:
    """Prints events as they come and a status line every two seconds. A closed file is no error."""

    def __init__(self, names: Sequence[str], file: TextIO, scene: Mapping[str, Any] | None = None) -> None:
        self.unread = False  # the file has refused a line
        self._names = names
        self._file = file
        self._scene = Scene.of(scene)
        self._state: np.void | None = None
        self._start: float | None = None
        self._status_at = -np.inf

    def add(self, batch: Batch) -> None:
        """Take new records by topic name."""
        events, plans, states = (batch.get(name, np.empty(0, np.void)) for name in ("event", "plan", "state"))
        if self._start is None:
            self._start = min((rows["time"][0] for rows in (events, plans) if len(rows)), default=None)
        if len(states):
            self._state = states[-1]
        for event in events:
            if event["kind"] != EventKind.CHECK_PASSED:
                self._print(event["time"], describe(event, self._names))
        if len(plans) and plans[-1]["time"] >= self._status_at + _STATUS_PERIOD:
            self._status_at = plans[-1]["time"]
            self._print(self._status_at, self._status(plans[-1]))

    def _status(self, plan: np.void) -> str:
        scene, phase = self._scene, Phase(plan["phase"])
        parts = [phase.label]
        if phase in (Phase.MISSION, Phase.HOLD):
            parts.append(f"t {plan['clock']:.1f}" + (f"/{scene.duration:g} s" if scene.duration else " s"))
        if self._state is not None:
            positions = self._state["position"][steered(plan["mode"], self._state["position"])]
            parts += [f"λ₂ {value:.3f}" for value in scene.eigenvalues(positions)[:1]]
            if len(positions) > 1:
                parts.append(f"spacing {scene.spacing(positions):.3f} m")
        return "  ".join(parts)

    def _print(self, time: float, text: str) -> None:
        line = f"{max(time - (self._start or 0), 0):6.1f} s  {text}"
        try:
            print(encodable(line, self._file.encoding or "utf-8"), file=self._file, flush=True)
        except (OSError, ValueError):
            self.unread = True
