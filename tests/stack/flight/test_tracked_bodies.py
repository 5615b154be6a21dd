"""People and robots that mocap tracks, and of whose plans the filter knows nothing."""

import numpy as np
import pytest

import logs
import stack
from estimation.bodies import BodyTracker
from stack.analysis.motions import latest
from stack.analysis.report import compose
from stack.config.setup import make_setup
from stack.flight.barriers import build_barriers
from stack.runners.replay import replay_log
from tests.stack.flight.scenes import fly, going, mission, raised
from tests.stack.flight_rig import mcbf_json
from tests.stack.scripts.drawn import among_drones
from tests.stack.scripts.rig import fly as fly_script
from tests.stack.scripts.rig import passed

WALK = {"kind": "waypoints", "points": [[1.5, 0.05]], "speed": 1.3}


def person(motion=WALK, **keys):
    shape = {"kind": "cylinder", "radius": 0.3, "center": [-2, 0], "body": "hat", "motion": motion} | keys
    return [{"name": "person", "kind": "keep-out", "shape": shape}]


def test_the_tracker_finds_the_velocity_and_believes_no_jump_or_frozen_pose():
    tracker, random = BodyTracker(3), np.random.default_rng(0)
    for tick in range(240):
        seen = np.tile([tick / 240, 0.0, 1.0], (3, 1)) + random.normal(0, 5e-4, (3, 3))
        if tick >= 220:
            seen[1, 1], seen[2] = 2.0, (0.915, 0.0, 1.0)
        tracker.update(1 / 240, seen)
    assert tracker.velocity[0] == pytest.approx([1, 0, 0], abs=0.03)
    assert tracker.age * 240 == pytest.approx([0, 20, 19])


def test_a_drone_gets_out_of_the_way_of_a_walk_that_no_barrier_is_told_of(tmp_path):
    flown = mission(going([0, 0]), barriers=person())
    assert all(shape._path is None for shape in build_barriers(make_setup(flown))[0].shapes.values())
    summary = fly(flown, log=tmp_path / "log.mcap")
    assert summary["failures"] == [] and 0 < summary["barriers"]["person"] < 0.5
    assert replay_log(tmp_path / "log.mcap")["ok"]
    drawn = compose(tmp_path / "log.mcap").scene.obstacles[0].outline(5.0)[0]
    assert drawn[:-1].mean(axis=0) == pytest.approx([1.5, 0.05], abs=0.05)


def test_a_body_that_is_not_where_its_shape_says_is_still_solid_and_scored():
    summary = fly(mission(going([0, 0]), barriers=person(WALK | {"speed": 3}, top_speed=0, agility=0.01)))
    assert (
        "keep_out" in {harm["kind"] for harm in summary["harm"]}
        and summary["touchdown"]["d1"]["impact_speed"] > 2
    )


@pytest.mark.parametrize("seed", [7, 15, 22])
def test_a_person_who_turns_back_on_a_drone_is_kept_clear_of(seed):
    assert among_drones(seed)["failures"] == []


@pytest.mark.parametrize(
    ("duration", "alarms"), [(0.8, ["obstacle_dropout"]), (None, ["obstacle_dropout", "obstacle_lost"])]
)
def test_the_keep_out_of_a_lost_body_grows_and_the_swarm_holds_then_lands(tmp_path, duration, alarms):
    flown = mission(going([-0.9, 0]), height=1.0, barriers=person(None))
    summary = fly(flown, {"kind": "hide_body", "at": 1.0, "duration": duration}, log=tmp_path / "log.mcap")
    assert (raised(summary), summary["harm"], summary["completed"]) == (alarms, [], bool(duration))
    assert logs.load(tmp_path / "log.mcap")["truth"]["position"][:, 0, 0].max() > (
        -0.75 if duration else -0.45
    )


def test_a_body_that_mocap_lacks_is_named_before_take_off():
    summary = fly(mission(going([0, 0]), barriers=person()), {"kind": "hide_body", "at": "power-on"})
    assert not summary["ticks"] and "hat: the mission tracks this rigid body" in summary["failures"][0]


def test_a_controller_and_a_python_barrier_read_the_bodies(tmp_path):
    (tmp_path / "own.py").write_text(
        "import numpy as np\n"
        "def chase(t, position, velocity, reference, bodies):\n"
        "    return 2 * (bodies['car'].position[:2] - position) + bodies['car'].velocity[:2]\n"
        "def apart(x, t, bodies):\n"
        "    return np.linalg.norm(x - bodies['car'].position[:2]) - 0.6\n"
    )
    car = {
        "name": "car",
        "start": [1, 0, 0.1],
        "motion": {"kind": "waypoints", "points": [[1, 0.8]], "speed": 0.2},
    }
    keys = {"control": {"nominal": f"{tmp_path}/own.py:chase", "resolve_deadlocks": False}, "bodies": [car]}
    apart = {"name": "apart", "kind": "python", "function": f"{tmp_path}/own.py:apart"}
    flight = stack.simulate(
        {"duration": 8, "drones": [{"name": "d", "start": [0, 0]}], "barriers": [apart]} | keys
    )
    assert flight.summary["failures"] == [] and 0 < flight.summary["barriers"]["apart"] < 0.05
    end = latest(flight["truth"], flight["plan"]["time"][flight["plan"]["on_mission"] == 1][-1:])[0]
    assert np.linalg.norm(end["position"][0, :2] - [1, 0.8]) == pytest.approx(0.6, abs=0.06)


def test_a_script_reads_the_bodies(tmp_path):
    walks = 'motion = { kind = "waypoints", points = [[2, 2]] }'
    (tmp_path / "m.toml").write_text(f'version = 1\n[[bodies]]\nname = "car"\nstart = [2, 0, 0.1]\n{walks}')
    source = "swarm.takeoff()\nswarm.sleep(3.75)\ncar = swarm.state().bodies['car']\n"
    source += "assert abs(car.position - [2, 1, 0.1]).max() < 0.03 and abs(car.velocity[1] - 0.5) < 0.05"
    passed(fly_script(tmp_path, source, mission=str(tmp_path / "m.toml")))


@pytest.mark.realtime
@pytest.mark.slow
def test_in_real_time_the_body_comes_over_the_wire(tmp_path):
    status, summary = mcbf_json("run", "walker", "--set", "duration=5", cwd=tmp_path)
    assert (status, summary["failures"]) == (0, []) and summary["barriers"]["person"] < 0.6
