"""Landings, descents without mocap, wakes, speed and lost processes, each where it is hardest."""

import numpy as np
import pytest

import logs
from filter.swarm.filter import SwarmFilter, region_table
from stack.config.braking import peak_braking
from stack.config.setup import load_mission
from stack.trials.stress.search import Job, fly_job
from tests.stack.flight.scenes import TABLE, crowd, fly, going, hardest, mission, raised

OVER_TABLE = going([-1.5, 0, 1.4], [0, 0, 1.4])
PLANAR_OVER_TABLE = mission(going([-1.5, 0], [0, 0]), height=1.4, barriers=[TABLE])


@pytest.mark.parametrize(
    "flown", [mission(OVER_TABLE, barriers=[TABLE]), PLANAR_OVER_TABLE], ids=["3-D", "planar"]
)
def test_a_drone_over_a_table_flies_to_clear_floor_and_lands(flown):
    summary = fly(flown)
    assert (summary["failures"], raised(summary)) == ([], [])
    assert summary["whole_flight"]["barriers"]["table"] > 0


@pytest.mark.parametrize(
    "flown", [mission(OVER_TABLE, barriers=[TABLE]), PLANAR_OVER_TABLE], ids=["3-D", "planar"]
)
@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "silence"},
        *(
            {"kind": "kill_process", "process": name}
            for name in ("mocap", "filter", "altitude", "supervisor")
        ),
    ],
    ids=str,
)
def test_it_does_so_without_mocap_or_any_one_process(flown, fault):
    summary = fly(flown, fault | {"at": 4.0})
    assert (summary["harm"], hardest(summary) < 1) == ([], True)


def test_a_planar_drone_rises_before_it_crosses_a_table_to_its_start():
    assert (
        fly(mission(going([1.5, 0], pad=[-1.0, 0]), height=1.4, barriers=[TABLE], duration=0.5))["failures"]
        == []
    )


def test_a_planar_drone_is_not_lifted_into_a_lamp():
    lamp = {
        "name": "lamp",
        "kind": "keep-out",
        "shape": {"kind": "sphere", "radius": 0.1, "center": [0, 0, 0.9]},
    }
    assert "under lamp" in fly(mission(going([0, 0]), height=1.6, barriers=[lamp]))["failures"][0]


def test_a_transit_finds_its_way_out_of_a_corner():
    screen = {
        "name": "screen",
        "kind": "keep-out",
        "shape": {"kind": "box", "size": [0.2, 3.5], "center": [0, -1.25]},
    }
    assert fly(mission(going([1, -2], pad=[-1, -2]), barriers=[screen], duration=0.5))["failures"] == []


def test_a_landing_with_nowhere_to_go_is_forced_announced_and_failed():
    floor = {
        "name": "net",
        "kind": "keep-out",
        "shape": {"kind": "box", "size": [5, 12, 0.2], "center": [2.5, 0, 0.1]},
    }
    room = {"low": [-0.7, -1, 0], "high": [6, 1, 2.5]}
    far_out = going([-0.4, 0, 1.0], [5.0, 0, 1.0])
    summary = fly(
        mission(far_out, barriers=[floor], duration=13, simulation={"room": room | {"high": [5.3, 1, 2.5]}})
    )
    assert raised(summary)[0] == "landing_blocked"
    assert "keep_out" in [harm["kind"] for harm in summary["harm"]]


def test_a_stack_spreads_out_before_it_lands():
    summary = fly(mission(going([-1, 0, 1.7], [0, 0, 1.7]), going([0, 0, 0.5])))
    assert summary["failures"] == []
    assert summary["whole_flight"]["min_distance"] >= 0.5


TOWER = [
    going([0, 0, 1], [0, 0, 0.5]),
    going([-0.62, -0.66, 1], [0, 0, 1.45]),
    going([-1.4, -1.3, 1], [0, 0, 2.4]),
]
WEAKEST = {"room": {"low": [-3, -3, 0], "high": [3, 3, 3]}, "thrust_scale": [0.85, 0.85]}


@pytest.mark.parametrize("seed", range(3))
def test_a_tower_of_weak_drones_keeps_out_of_its_own_downwash(seed):
    assert fly(mission(*TOWER, duration=8, simulation=WEAKEST), seed=seed)["failures"] == []


def test_without_the_wake_clearance_it_does_not():
    flown = mission(*TOWER, duration=8, simulation=WEAKEST, filter={"wake_clearance": 0})
    assert any(fly(flown, seed=seed)["failures"] for seed in range(3))


def test_starts_one_above_another_are_still_flown():
    stacked = mission(going([0, 0, 0.5], pad=[0.6, 0]), going([0, 0, 1.6], pad=[-0.6, 0]), duration=0.5)
    assert fly(stacked)["failures"] == []


@pytest.mark.parametrize(("c1", "c2"), [(3, 6), (1, 6), (4, 4), (8, 2)])
def test_peak_braking_is_what_the_condition_asks(c1, c2):
    h, speed, peak, step = 10.0, -1.0, 0.0, 1e-3
    for _ in range(15_000):
        push = max(-(c1 + c2) * speed - c1 * c2 * h, 0.0)
        h, speed, peak = h + step * speed, speed + step * push, max(peak, push)
    assert peak_braking(c1, c2) == pytest.approx(peak, rel=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_a_linked_sprint_is_slowed_in_time_and_says_so(seed):
    paths = [
        ([0, 0], [-0.7, -2], [1, -1.5]),
        ([0.6, -0.55], [0.9, 1.2], [-2.2, -0.2]),
        ([0, -0.9], [0.5, -1.7], [0.4, 1.3]),
    ]
    drones = (going(*path, speed=2.5) for path in paths)
    summary = fly(mission(*drones, filter={"max_speed": 2.5}, connectivity={"range": 1.3}), seed=seed)
    assert (summary["failures"], "flies at up to" in summary["slowed"]) == ([], True)


def test_a_drone_at_full_speed_stops_short_of_a_wall():
    room = {"low": [-6, -1, 0], "high": [3, 1, 2]}
    summary = fly(
        mission(
            going([-5.5, 0], [9, 0], speed=3),
            filter={"max_speed": 2.5},
            duration=8,
            simulation={"room": room},
        )
    )
    assert (summary["failures"], "brakes earlier" in summary["slowed"]) == ([], True)
    assert summary["min_wall_clearance"] < 0.2
    assert fly(load_mission("trio"))["slowed"] is None


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("gust", [0.0, 0.08])
def test_without_mocap_from_high_up_the_motors_stop_on_the_floor(seed, gust):
    flown = load_mission("trio", ["height=1.7", "duration=2", f"simulation.gust={gust}"])
    summary = fly(flown, {"kind": "silence", "at": 1.0}, seed=seed)
    assert (summary["harm"], hardest(summary) < 1) == ([], True)


def test_a_blind_drone_lands_gently_though_its_load_changes():
    faults = {"kind": "silence", "at": 1.0}, {"kind": "weak_thrust", "at": 1.5, "value": 0.85}
    summary = fly(mission(going([0, 0]), height=2.0, simulation={"thrust_scale": [1.1, 1.1]}), *faults)
    assert (summary["harm"], hardest(summary) < 1) == ([], True)


@pytest.mark.parametrize("seed", range(3))
def test_a_blind_crowd_keeps_apart(seed):
    summary = fly(crowd(height=1.5), {"kind": "silence", "at": 2.2}, seed=seed)
    assert (summary["harm"], summary["closest_approach"] > 0.4) == ([], True)


@pytest.mark.parametrize("seed", range(3))
def test_a_crowd_makes_room_for_a_drone_that_is_not_hearing_its_commands(seed):
    summary = fly(crowd(), {"kind": "link_loss", "at": 1.6, "duration": 0.5, "drones": [1]}, seed=seed)
    assert (summary["failures"], raised(summary)) == ([], ["link_weak"])


@pytest.mark.parametrize("seed", range(3))
def test_a_fast_drone_is_believed_again_after_a_short_silence(seed):
    flown = mission(going([-1.2, 0], [1.2, 0], speed=0.75), height=1.5)
    summary = fly(flown, {"kind": "silence", "at": 2.8, "duration": 0.6}, seed=seed)
    assert ("body_jumped" in raised(summary), hardest(summary) < 0.5) == (False, True)


@pytest.mark.parametrize("at", [0.0, 0.2, 0.4])
def test_a_flipped_attitude_at_lift_off_is_coasted_through(at):
    summary = fly(
        load_mission("trio"), {"kind": "flip", "at": at, "duration": 0.02, "drones": [1]}, phase="takeoff"
    )
    assert (summary["failures"], raised(summary)) == ([], [])


@pytest.mark.parametrize("scale", [1.667, 2.2])
def test_a_strong_drone_keeps_its_motors_until_it_is_down(scale):
    summary = fly(mission(going([0, 0]), height=1.0, duration=3, simulation={"thrust_scale": [scale, scale]}))
    assert (summary["harm"], hardest(summary) < 0.6) == ([], True)


def test_a_fast_spin_lands_the_drone_and_holds_the_limits():
    summary = fly(load_mission("connectivity"), {"kind": "spin", "at": 3.0, "drones": [1]})
    assert (raised(summary)[0], summary["harm"]) == ("spinning", [])


def test_skipping_far_obstacles_changes_no_command(tmp_path, monkeypatch):
    flown = load_mission("crowd")
    fly(flown, log=tmp_path / "culled.mcap")
    step = SwarmFilter.step

    def forgetful(swarm, *arguments):
        region_table(swarm).array["seen"][..., 3] = -np.inf
        return step(swarm, *arguments)

    monkeypatch.setattr(SwarmFilter, "step", forgetful)
    fly(flown, log=tmp_path / "all.mcap")
    culled, complete = (logs.load(tmp_path / name)["planar"] for name in ("culled.mcap", "all.mcap"))
    assert (complete["active"] >> 5 & 1).any()
    assert (culled["u"] == complete["u"]).all()


def users_code(tmp_path, source):
    (tmp_path / "mine.py").write_text(source)
    return f"{tmp_path}/mine.py:f"


def test_an_80_ms_controller_flies_behind_a_240_hz_filter(tmp_path):
    nominal = users_code(tmp_path, "def f(time, position, velocity, reference): return -position")
    summary = fly(
        crowd(control={"nominal": nominal}, simulation={"controller_seconds": 0.08}),
        log=tmp_path / "log.mcap",
    )
    assert (summary["failures"], raised(summary), round(summary["rate_hz"])) == ([], [], 240)
    assert summary["min_distance"] < 0.6
    assert len(logs.load(tmp_path / "log.mcap")["wish"]) == pytest.approx(5 / 0.085, abs=4)


def test_a_hung_controllers_wish_expires(tmp_path):
    nominal = users_code(tmp_path, "def f(time, position, velocity, reference): return [[0.5, 0]]")
    flown = mission(going([-2, 0]), control={"nominal": nominal}, duration=10)
    summary = fly(
        flown, {"kind": "freeze_process", "process": "controller", "at": 1.0}, log=tmp_path / "log.mcap"
    )
    assert raised(summary) == ["controller_late", "controller_lost"]
    assert logs.load(tmp_path / "log.mcap")["truth"]["position"][-1, 0, 0] == pytest.approx(-1.25, abs=0.1)


def test_when_a_users_barrier_fails_the_others_still_hold(tmp_path):
    function = users_code(tmp_path, "def f(position, time): return 9.0 if time < 4 else 1 / 0")
    mine = {"name": "mine", "kind": "python", "function": function}
    summary = fly(mission(OVER_TABLE, barriers=[TABLE, mine]))
    assert (raised(summary), summary["harm"]) == (["filter_failed"], [])


@pytest.mark.parametrize("number", [250, 311])
def test_two_drones_that_block_each_other_on_the_way_to_the_start_get_past(number):
    assert fly_job(Job(2, number, None, None))["notes"] == {}


@pytest.mark.parametrize(
    "number", [573, 781], ids=["sliding after one that touches down", "hemmed in under a ball"]
)
def test_crowded_landings_that_once_broke_a_limit(number):
    job = Job(5100, number, None, None)
    assert not job.draw()[0].mission.has_goals and fly_job(job)["notes"] == {}


def test_a_start_that_skims_an_obstacle_is_refused():
    summary = fly(mission(going([0.0, 0.0], pad=[2.0, 0.0]), height=1.055, barriers=[TABLE]))
    assert "within the margin over or under table" in summary["failures"][0]
