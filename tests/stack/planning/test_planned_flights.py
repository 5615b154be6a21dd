"""Whole flights: who arrives, what is said of those who do not, and what a planner at fault can do."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

import logs
from stack.analysis.arrivals import Arrivals
from stack.analysis.foresight import too_fast
from stack.analysis.report import compose
from stack.cli.app import app
from stack.config.setup import load_mission, make_setup
from stack.flight.planning.stage import PlannerStage
from stack.messages.topics import Plan, Planar
from stack.messages.vocabulary import Mode, Way
from stack.runners.offline import simulate
from stack.runners.replay import replay_log
from stack.trials.bench.arrival import load_worlds
from stack.trials.tasks import box, wall
from tests.stack.flight.scenes import fly, going, mission, raised
from tests.stack.scripts import rig

DOOR = wall(0, 3, (0.0, 0.9))
CUP = [box((0.4, 0.6), (-1, 1)), box((-0.6, 0.6), (1, 1.2)), box((-0.6, 0.6), (-1.2, -1))]


def to(start, goal, **keys):
    return {"start": start, "reference": {"kind": "goal", "to": goal}} | keys


def among(shapes, *drones, duration=40, **keys):
    barriers = [{"name": f"wall{k}", "kind": "keep-out", "shape": shape} for k, shape in enumerate(shapes, 1)]
    keys = {"arrival": {"ends_mission": True}} | keys
    return mission(*drones, duration=duration, barriers=barriers, **keys)


def both_ways(**keys):
    return among(
        DOOR, *(to([2.0 * side, y], [-2.0 * side, -y]) for side in (-1, 1) for y in (-0.7, 0.7)), **keys
    )


def arrived(summary):
    assert summary["failures"] == []
    assert summary["not_arrived"] == {} and None not in summary["arrived"].values()
    return max(summary["arrived"].values())


@pytest.mark.parametrize(("physics", "order"), [("quadrotor", 2), ("ideal", 2), ("ideal", 1)])
def test_traffic_goes_through_a_door_both_ways(physics, order):
    assert 5 < arrived(simulate(make_setup(both_ways(filter={"order": order}), physics=physics))) < 25


def test_the_maze_is_crossed_replayed_and_reported(tmp_path):
    summary = fly(load_mission("maze"), log=tmp_path / "maze.mcap")
    arrived(summary)
    flight = logs.load(tmp_path / "maze.mcap")
    truth, origin = flight["truth"], flight["plan"]["clock_began"][-1]
    for drone, (goal, seconds) in enumerate(
        zip(make_setup(load_mission("maze")).destinations, summary["arrived"].values(), strict=True)
    ):
        there = truth["position"][np.searchsorted(truth["time"], origin + seconds), drone]
        assert 0.05 < np.linalg.norm((there - goal)[:2]) < 0.11
    assert replay_log(tmp_path / "maze.mcap")["ok"]
    assert any(check.name == "Arrived" for check in compose(tmp_path / "maze.mcap").checks)


@pytest.mark.parametrize(("world", "published"), [("forest-10", 15.8), ("dense-maze-1", 51.2)])
def test_the_published_benchmark_is_beaten(data, world, published):
    assert arrived(fly(dict(load_worlds(data / "worlds" / "worlds.json"))[world])) < published


def test_a_drone_goes_over_one_wall_and_under_the_next():
    walls = [
        {"kind": "box", "size": [0.2, 7, 1.4], "center": [x, 0, z]} for x, z in ((-0.7, 0.6), (0.7, 1.9))
    ]
    arrived(fly(among(walls, to([-2, 0, 0.6], [2, 0, 2.0]), to([2, 1, 2.0], [-2, 1, 0.6]))))


def test_a_linked_swarm_takes_one_door_of_two():
    drones = [to([-1.2, y], [1.2, y]) for y in (-1.05, -0.35, 0.35, 1.05)]
    summary = fly(
        among(wall(0, 3, (-2.2, 0.9), (2.2, 0.9)), *drones, connectivity={"range": 1.3}, duration=60)
    )
    arrived(summary)
    assert summary["min_lambda2"] >= 0.1


def test_the_only_drone_with_a_goal_takes_a_linked_one_along():
    drones = to([-1.0, 0.0], [0.3, 0.0]), going([-1.0, 0.8])
    summary = fly(mission(*drones, connectivity={"range": 2.2}, duration=6))
    assert summary["ok"] and summary["arrived"]["d1"]


def test_a_keep_in_region_is_followed_round_its_corner():
    legs = [box((-2.5, 2.5), (-2.5, -1.5)), box((1.5, 2.5), (-2.5, 2.5)), box((-2.5, 2.5), (1.5, 2.5))]
    region = {"name": "hall", "kind": "any-of", "regions": legs}
    arrived(
        fly(mission(to([-2, -2], [-2, 2]), duration=30, barriers=[region], arrival={"ends_mission": True}))
    )


def test_it_plans_again_when_an_obstacle_shuts_one_door_and_opens_another():
    slide = {"kind": "waypoints", "points": [[0, -0.7]], "times": [3.0]}
    plug = {"kind": "cylinder", "radius": 0.3, "center": [0, 0.7], "motion": slide}
    arrived(fly(among([*wall(0, 3, (-0.7, 0.9), (0.7, 0.9)), plug], to([-2.6, -0.7], [2, -0.7]))))


def test_it_plans_round_a_drone_that_has_landed_in_the_door():
    flown = among(wall(0, 3, (0, 0.9), (2, 0.9)), to([-2.6, -2.5], [2, 0]), going([0.0, 0.0]))
    summary = fly(flown, {"kind": "low_battery", "drones": [2], "value": 3.0, "at": 0.0})
    assert summary["arrived"]["d1"] is not None and summary["harm"] == []


def test_an_unreachable_goal_fails_preflight():
    summary = fly(among(wall(0, 3), to([-2, 0], [2, 0])))
    assert "d1 cannot reach its goal [2, 0]" in summary["failures"][0]
    assert summary["arrived"] == {"d1": None} and summary["whole_flight"]["motors_off_at"] is None


def test_a_goal_that_an_obstacle_takes_is_named_at_once_and_fails_the_flight():
    squatter = {
        "kind": "cylinder",
        "radius": 0.3,
        "center": [2, 1],
        "motion": {"kind": "waypoints", "points": [[2, 0]], "times": [2.0]},
    }
    summary = fly(among([squatter], to([-2, 0], [2, 0]), duration=5))
    assert next(e["time"] for e in summary["events"] if e["name"] == "goal_unreachable") < 2.5
    assert "d1 did not arrive" in summary["failures"][0] and "in an obstacle" in summary["failures"][0]


@pytest.mark.parametrize("fault", [{"kind": "kill_process"}, {"kind": "freeze_process", "duration": 3.0}])
def test_a_lost_planner_costs_only_progress(fault):
    summary = fly(both_ways(duration=25), fault | {"process": "planner", "at": 2.0})
    assert raised(summary) == ["planner_late"] and summary["harm"] == summary["broken_limits"] == []
    if "duration" in fault:
        arrived(summary)
    else:
        assert all("the planner did not answer" in failure for failure in summary["failures"])
        assert min(short["distance"] for short in summary["not_arrived"].values()) > 2


@pytest.mark.parametrize("way", [Way.UNDER_WAY, Way.LAST_LEG])
@pytest.mark.parametrize("velocity", [(50.0, 20.0, -30.0), (np.nan, np.inf, 0.0)])
def test_a_planner_that_is_wrong_breaks_no_limit(monkeypatch, velocity, way):
    step = PlannerStage.step

    def wrong(stage, *inputs):
        guidance = step(stage, *inputs)
        guidance.velocity[:] = guidance.assigned[:] = velocity
        guidance.way[:] = way
        return guidance

    monkeypatch.setattr(PlannerStage, "step", wrong)
    summary = fly(both_ways(duration=5))
    assert (
        summary["harm"] == summary["broken_limits"] == []
        and summary["completed"]
        and summary["fallbacks"] == 0
    )
    assert len(summary["not_arrived"]) == 4


@pytest.mark.parametrize("helped", [True, False])
def test_a_drone_on_waypoints_is_helped_out_of_a_cup_or_said_to_be_stuck(helped):
    summary = fly(
        among(CUP, going([-2.0, 0.0], [2.0, 0.0]), duration=25, control={"resolve_deadlocks": helped})
    )
    assert summary["ok"]
    if helped:
        arrived(summary)
    else:
        assert summary["arrived"] == {"d1": None}
        assert summary["not_arrived"]["d1"] == {
            "distance": pytest.approx(1.87, abs=0.03),
            "limits": ["wall1"],
            "required": False,
            "text": "it ended 1.87 m from its goal; it was stuck, held by wall1",
        }


def test_arrival_can_be_required_and_a_circle_has_none():
    circling = {"start": [-2, 2], "reference": {"kind": "circle", "center": [-2, 1.8], "period": 6}}
    summary = fly(
        mission(going([0.0, 0.0], [9.0, 0.0], speed=3), circling, duration=8, arrival={"required": True})
    )
    assert summary["arrived"] == {"d1": None, "d2": None}
    assert len(summary["failures"]) == 1 and summary["failures"][0].endswith("held by walls")


def test_the_planner_leads_the_way_to_the_start():
    summary = fly(
        among(CUP, going([2.0, 0.0], pad=[0.0, 0.0]), going([-2.0, 0.0], pad=[1.2, 0.0]), duration=1)
    )
    assert summary["ok"] and summary["ticks"]


def test_a_reference_over_the_speed_limit_is_named():
    drones = going([0.0, 0.0], [2.0, 0.0], speed=1.5), going([0.0, 1.0], [2.0, 1.0], speed=0.8)
    warning = fly(mission(*drones))["too_fast"]
    assert warning.startswith("the reference of d1 reaches 1.50 m/s, and the speed limit is 0.80")
    assert too_fast(make_setup(mission(*drones, filter={"max_speed": 1.5}))) is None


def test_the_last_of_256_barriers_holds_and_is_named(tmp_path):
    posts = [{"kind": "box", "size": [0.01, 0.01], "center": [x, 2.9]} for x in np.linspace(-2.9, 2.9, 255)]
    flown = among([*posts, box((0, 0.2), (-3, 3))], going([-0.8, 0.0], [1.0, 0.0]), duration=5)
    summary = fly(flown, log=tmp_path / "log.mcap")
    assert summary["ok"] and summary["not_arrived"]["d1"]["limits"] == ["wall256"]
    assert "active: wall256" in compose(tmp_path / "log.mcap").activity


def test_a_script_asks_for_goals_changes_them_and_leaves_their_assignment_to_us(tmp_path):
    source = """
        swarm.takeoff(height=1.0)
        start = swarm.wait_for_arrival().positions
        swarm.plan_to(start + [0, 2, 0])
        swarm.sleep(0.5)
        swarm.plan_to(start[::-1])
        assert abs(swarm.wait_for_arrival().positions - start[::-1]).max() < 0.06
        swarm.plan_to(start + [0, 0, 0.5], assign=True)
        assert abs(swarm.wait_for_arrival().positions - start[::-1] - [0, 0, 0.5]).max() < 0.06
    """
    arrived(rig.fly(tmp_path, source, drones="4").summary)


def test_a_script_s_goal_that_is_not_reached_fails_the_flight(tmp_path):
    source = """
        swarm.takeoff()
        swarm.plan_to([90, 0, 1], swarm.names[0])
        try:
            swarm.wait_for_arrival(timeout=2)
        except TimeoutError as error:
            swarm.log("told", float("no way leads to the goal of" in str(error)))
    """
    flight = rig.fly(tmp_path, source)
    assert rig.raised(flight) == ["goal_unreachable"] and flight.values()["told"][1].tolist() == [1]
    assert len(flight.summary["failures"]) == 1 and "did not arrive" in flight.summary["failures"][0]


def test_the_bench_flies_a_file_of_worlds_with_the_planner_and_without(tmp_path):
    cup = [[0.5, 0, 0.2, 2], [0, 1.1, 1.2, 0.2], [0, -1.1, 1.2, 0.2]]
    world = {"room": [[-2, -2, 0], [2, 2, 2]], "starts": [[-1.5, 0]], "goals": [[1.5, 0]], "boxes": cup}
    (tmp_path / "worlds.json").write_text(json.dumps({"cup": world}))
    options = ["--worlds", str(tmp_path / "worlds.json"), "--compare", "--json"]
    document = json.loads(CliRunner().invoke(app, ["bench", "arrival", *options]).stdout)
    assert [(row["arrived"], row["arrived_unplanned"]) for row in document["flights"]] == [(1, 0)]
    assert [row["drones"] for row in document["planning"]] == [50, 50]


@pytest.mark.parametrize("split", [1, 2])
def test_a_drone_that_is_back_at_its_goal_just_as_the_mission_ends_has_arrived(split):
    plans, planar = np.zeros(2, Plan.dtype(1)), np.zeros(0, Planar.dtype(1))
    plans["mode"][:, 0], plans["on_mission"] = (Mode.TRACK, Mode.LAND), (1, 0)
    plans["off_goal"][:, 0], plans["arrived_at"] = (0.101, 0.099), 4.0
    arrivals = Arrivals(make_setup(load_mission("hover")))
    for some in (plans[:split], plans[split:]):
        arrivals.add(some, planar)
    assert list(arrivals.summary(0.0)["arrived"].values()) == [4.0]
