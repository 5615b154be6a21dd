"""Decides between the faults: the worst action wins."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from stack.arrays import Flags, Ints
from stack.flight.supervisor.failsafes import Failsafe
from stack.flight.supervisor.symptoms import Symptoms
from stack.messages.vocabulary import Action, EventKind

SWARM = -1

Announce = Callable[[EventKind, str, str, int, Action], None]


@dataclass
class _Incident:
    failsafe: Failsafe
    drone: int
    since: float
    raised: bool = False


@dataclass(frozen=True)
class Verdict:
    actions: Ints  # per drone
    descents: Ints
    hold: bool
    holds: frozenset[str]  # the failsafes that ask for it
    land_all: bool


class Arbiter:
    def __init__(self, table: Iterable[Failsafe], names: Sequence[str], announce: Announce) -> None:
        self._table = tuple(table)
        self._names = names
        self._announce = announce
        self.reset()

    def reset(self) -> None:
        """Forget everything, for a new take-off."""
        self._incidents: dict[tuple[str, int], _Incident] = {}
        self._latched: dict[tuple[str, int], _Incident] = {}
        self.verdict = self._decide()

    def step(self, symptoms: Symptoms) -> Verdict:
        now, present, changed = symptoms.now, set(), False
        for failsafe in self._table:
            for drone in _struck(failsafe.detect(symptoms)):
                key = (failsafe.name, drone)
                present.add(key)
                incident = self._incidents.setdefault(key, _Incident(failsafe, drone, now))
                if not incident.raised and now - incident.since >= failsafe.after:
                    self._raise(key, incident, symptoms)
                    changed = True
        for key in sorted(self._incidents.keys() - present):
            incident = self._incidents.pop(key)
            changed |= incident.raised
            if incident.raised and not incident.failsafe.then:
                text = f"{self._who(incident.drone)}{key[0]} has cleared"
                self._announce(EventKind.CLEARED, key[0], text, incident.drone, Action.NONE)
        if changed:
            self.verdict = self._decide()
        return self.verdict

    def _raise(self, key: tuple[str, int], incident: _Incident, symptoms: Symptoms) -> None:
        failsafe = incident.failsafe
        incident.raised = True
        if key in self._latched and failsafe.then == failsafe.action:
            return
        if failsafe.then:
            self._latched[key] = incident
        action = failsafe.action.label.replace("_", " ")
        cause, fix = (words.format_map(symptoms.details()) for words in (failsafe.cause, failsafe.fix))
        text = f"{self._who(incident.drone)}{cause} → {action}. Fix: {fix}."
        self._announce(EventKind.FAULT, failsafe.name, text, incident.drone, failsafe.action)

    def _who(self, drone: int) -> str:
        return "" if drone == SWARM else f"{self._names[drone]}: "

    def _decide(self) -> Verdict:
        calls = [(i, i.failsafe.action) for i in self._incidents.values() if i.raised]
        calls += [(i, i.failsafe.then) for i in self._latched.values()]
        actions = np.zeros(len(self._names), np.int64)
        descents = np.zeros(len(self._names), np.int64)
        for incident, action in calls:
            rows = slice(None) if incident.drone == SWARM else slice(incident.drone, incident.drone + 1)
            actions[rows] = np.maximum(actions[rows], action)
            descents[rows] = np.maximum(descents[rows], incident.failsafe.descent)
        # A drone that is already on its way down no longer holds the others up.
        holds = frozenset(
            i.failsafe.name
            for i, a in calls
            if a == Action.HOLD and (i.drone == SWARM or actions[i.drone] == Action.HOLD)
        )
        land_all = any(a == Action.LAND_ALL or (a > Action.LAND_ALL and i.drone == SWARM) for i, a in calls)
        return Verdict(actions, descents, bool(holds), holds, land_all)


def _struck(found: Flags | bool) -> Sequence[int]:
    if isinstance(found, np.ndarray):
        return found.nonzero()[0].tolist()
    return (SWARM,) if found else ()
