"""The failsafe logic on a fake clock."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np

from stack.config.drill import DRILLS, load_drill
from stack.config.loader import bundled_names
from stack.flight.supervisor.arbiter import Arbiter
from stack.flight.supervisor.failsafes import FAILSAFES, Failsafe
from stack.messages.vocabulary import Action, EventKind

TABLE = [
    Failsafe("blip", lambda s: s.blip, Action.HOLD, "a blip", "wait"),
    Failsafe("lost", lambda s: s.lost, Action.BLIND_DESCENT, "lost", "look", then=Action.LAND_ONE),
    Failsafe("slow", lambda s: s.slow, Action.LAND_ALL, "slow", "hurry", after=0.3, then=Action.LAND_ALL),
]


class Rig:
    def __init__(self):
        self.said = []
        self.arbiter = Arbiter(TABLE, ["a", "b"], lambda kind, name, text, *_: self.said.append((kind, text)))

    def at(self, now, blip=(0, 0), lost=(0, 0), slow=False):
        symptoms = SimpleNamespace(now=now, blip=np.array(blip), lost=np.array(lost), slow=slow, details=dict)
        return self.arbiter.step(symptoms)


def test_a_hold_clears_with_its_cause():
    rig = Rig()
    assert rig.at(0, blip=(0, 1)).hold
    assert rig.at(1, blip=(0, 1)).hold
    assert not rig.at(2).hold
    assert rig.said == [
        (EventKind.FAULT, "b: a blip → hold. Fix: wait."),
        (EventKind.CLEARED, "b: blip has cleared"),
    ]


def test_the_worst_action_wins_and_frees_the_others():
    verdict = Rig().at(0, blip=(1, 0), lost=(1, 0))
    assert verdict.actions.tolist() == [Action.BLIND_DESCENT, Action.NONE]
    assert not verdict.hold
    assert not verdict.land_all


def test_a_latched_action_outlives_its_cause_until_the_next_take_off():
    rig = Rig()
    rig.at(0, lost=(1, 0))
    assert rig.at(50).actions.tolist() == [Action.LAND_ONE, Action.NONE]
    rig.arbiter.reset()
    assert not rig.at(51).actions.any()


def test_a_delayed_fault_needs_an_unbroken_run():
    rig = Rig()
    for now, slow in [(0, True), (0.29, True), (0.3, False), (0.4, True), (0.69, True)]:
        assert not rig.at(now, slow=slow).land_all
    assert rig.at(0.71, slow=True).land_all


def test_every_failsafe_is_in_the_docs_with_its_action():
    page = (Path(__file__).parents[3] / "docs" / "safety.md").read_text(encoding="utf-8")
    rows = {line.split("|")[1].strip(" `"): line for line in page.splitlines() if line.startswith("| `")}
    for failsafe in FAILSAFES:
        assert f"| {failsafe.action.label.replace('_', ' ')} |" in rows[failsafe.name]


def test_drills_name_real_failsafes():
    expected = {load_drill(name).expect for name in bundled_names(DRILLS)}
    causes = {expect.cause for expect in expected if expect.action not in ("none", "refuse")}
    assert causes - {failsafe.name for failsafe in FAILSAFES} == set()
