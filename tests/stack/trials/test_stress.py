"""The search: what it draws, and that each failure that it finds can be flown again."""

from pathlib import Path

import numpy as np
import pytest

from stack.config.drill import Drill, Expectation
from stack.errors import InputError
from stack.trials.stress import mishaps
from stack.trials.stress.search import Job, search
from tests.stack.flight_rig import mcbf, mcbf_json

RELEASED = Path(__file__).parents[1] / "released"


@pytest.fixture(scope="module")
def drawn():
    return [Job(7, number, None, None).draw() for number in range(160)]


def test_the_scenes_cover_what_the_manual_says(drawn):
    missions = [setup.mission for setup, _ in drawn]
    assert {len(mission.drones) for mission in missions} >= set(range(2, 13))
    assert max(len(mission.drones) for mission in missions) == pytest.approx(30, abs=1)
    assert max(setup.starts[:, 2].max() for setup, _ in drawn) == pytest.approx(4.6, abs=0.1)
    assert max(mission.filter.max_speed for mission in missions) == pytest.approx(2.5, abs=0.05)
    assert {setup.lab.radio.rate_hz for setup, _ in drawn} == {50}
    for feature in ("barriers", "connectivity", "priority"):
        assert 0.2 < np.mean([bool(getattr(mission, feature)) for mission in missions]) < 0.65
    movers = [barrier for mission in missions for barrier in mission.barriers if barrier.shape.motion]
    assert 0.15 < len(movers) / len(missions) < 0.35
    assert {mover.keeps_moving for mover in movers} == {False, True}
    labs = {(s.lab.mocap.system, s.lab.mocap.rate_hz, len(s.lab.vehicle.markers)) for s, _ in drawn}
    assert labs >= {("optitrack", 240, 0), ("vrpn", 100, 0), ("optitrack", 100, 1), ("vicon", 100, 4)}
    assert 0.3 < np.mean([mission.dimensions == 3 for mission in missions]) < 0.7
    assert 0.3 < np.mean([mission.drones[0].pad is not None for mission in missions]) < 0.5


def test_every_mishap_is_drawn_in_every_phase_and_is_a_valid_fault(drawn):
    random, mission = np.random.default_rng(0), drawn[0][0].mission
    troubles = [mishaps.draw_trouble(random, number, mission) for number in range(8000)]
    seen = {(label, trouble.phase) for trouble in troubles for label, _ in trouble.faults if label}
    assert len(seen) == 4 * len(mishaps.SURVIVABLE_MISHAPS + mishaps.FATAL_MISHAPS)
    severities = [trouble.severity for trouble in troubles[:1600]]
    assert [severities.count(name) for name in ("no fault", "survivable", "beyond saving")] == [
        500,
        1000,
        100,
    ]
    for trouble in troubles[:1000]:
        Drill(
            version=1,
            name="x",
            faults=[spec for _, spec in trouble.faults],
            expect=Expectation(action="none"),
        )


def test_two_faults_often_strike_the_same_drone_at_nearly_the_same_moment(drawn):
    random, mission = (
        np.random.default_rng(0),
        max((setup.mission for setup, _ in drawn), key=lambda m: len(m.drones)),
    )
    pairs = [mishaps.draw_trouble(random, 0, mission).faults[:2] for _ in range(2000)]
    pairs = [(first, second) for (_, first), (label, second) in (p for p in pairs if len(p) == 2) if label]
    together = [a for a, b in pairs if set(a.drones) & set(b.drones) and abs(a.at - b.at) <= 0.3]
    assert len(together) > 50


def test_one_kind_of_fault_can_be_asked_for(tmp_path):
    found = search("trio", None, 2, 0, tmp_path, 1, None, ["unseen, then link lost"])
    assert (found["ok"], list(found["by_fault"]), list(found["totals"])) == (
        True,
        ["unseen, then link lost"],
        ["survivable"],
    )
    assert found["dead_reckoning"]["seconds"] > 3
    for name, cause in (("oclude", "did you mean 'occlude'"), ("ghosts", "cannot strike")):
        with pytest.raises(InputError, match=cause):
            search("trio", None, 1, 0, tmp_path, 1, None, [name])


def test_each_failure_is_a_drill_file_that_reproduces_it(tmp_path):
    # Their link is far slower than the lab file says.
    mission = (RELEASED / "mission-1.toml").read_text() + "[simulation]\nlink_delay = [0.3, 0.3]\n"
    (tmp_path / "mine.toml").write_text(mission.replace("duration = 10.0", "duration = 2.0"))
    status, found = mcbf_json(
        "stress", "mine.toml", "--lab", RELEASED / "lab-1.toml", "--flights", 3, cwd=tmp_path
    )
    assert (status, found["totals"]["no fault"]["failed"]) == (1, 1)
    for failure in found["failures"]:
        status, again = mcbf_json(*failure["reproduce"].split()[1:], cwd=tmp_path)
        assert (status, again["drills"][0]["notes"]) == (1, failure["notes"])


def test_the_table_lists_each_fault_and_the_workers_change_nothing(tmp_path):
    done = mcbf("stress", "trio", "--flights", 4, "--seed", 3, cwd=tmp_path)
    alone = search("trio", None, 4, 3, tmp_path, 1, None)
    assert (done.returncode, alone) == (0, search("trio", None, 4, 3, tmp_path, 2, None))
    assert all(label in done.stdout for label in [*alone["by_fault"], "all: survivable"])


def test_scenes_are_drawn_for_a_labs_own_room_and_drones(tmp_path):
    assert search(None, RELEASED / "lab-1.toml", 2, 0, tmp_path, 1, None)["ok"]


def test_a_mission_that_preflight_would_refuse_is_bad_input(tmp_path):
    (tmp_path / "mine.toml").write_text(
        (RELEASED / "mission-1.toml").read_text().replace("radius = 0.25", "radius = 0.6")
    )
    with pytest.raises(InputError, match="apart, under the limit"):
        search(str(tmp_path / "mine.toml"), None, 1, 0, tmp_path, 1, None)
