"""Coming down without mocap: in a crowd, from high up, and on a link that fails too."""

import numpy as np
import pytest

import logs
from stack.config.faults import FaultSpec, Injection
from stack.config.lab import Vehicle
from stack.config.setup import Setup, make_setup
from stack.flight.spreading import SITE, spread
from stack.flight.supervisor.failsafes import FAILSAFES
from stack.runners.offline import simulate
from stack.runners.offline.quadrotor import QuadrotorFlight
from tests.stack.flight.scenes import crowd, fly, going, hardest, mission

SILENCE = {"kind": "silence", "at": 1.5}


def covered(summary):
    drones = summary["dead_reckoning"].values()
    return sum(drone["covered_seconds"] for drone in drones) / sum(drone["seconds"] for drone in drones)


def test_sites_spread_within_their_reach_and_the_walls_and_leave_fixed_ones():
    sites = np.zeros(20, SITE)
    sites["place"] = sites["anchor"] = np.random.default_rng(0).uniform(-0.6, 0.6, (20, 2))
    sites["radius"], sites["reach"], sites["movable"][1:], sites["low"], sites["high"] = (
        0.35,
        1.0,
        True,
        -5,
        (0.8, 5),
    )
    for _ in range(10):
        spread(sites)
    moved = np.linalg.norm(sites["place"] - sites["anchor"], axis=1)
    apart = np.linalg.norm(sites["place"][:, None] - sites["place"], axis=2) + np.eye(20)
    assert (moved[0], moved.max() < 1.001, sites["place"][:, 0].max() <= 0.8) == (0, True, True)
    assert apart.min() > 0.4


def test_a_dense_crowd_comes_down_at_once():
    grid = [[0.75 * (k % 6 - 2.5), 0.75 * (k // 6 - 2.5), 1.0] for k in range(36)]
    heights = np.random.default_rng(0).uniform(0.6, 1.8, 36).tolist()
    drones = (going(start, [0.0, 0.0, height]) for start, height in zip(grid, heights, strict=True))
    room = {"room": {"low": [-4, -4, 0], "high": [4, 4, 2.5]}}
    summary = fly(mission(*drones, duration=8, simulation=room), {"kind": "silence", "at": 5.0})
    assert (summary["harm"], summary["warnings"]) == ([], [])
    assert summary["whole_flight"]["motors_off_at"] < 5.0 + 4.0


@pytest.mark.parametrize("seed", range(2))
def test_a_ring_lands_from_a_high_hall_and_knows_its_error(seed):
    room = {"room": {"low": [-3, -3, 0], "high": [3, 3, 5]}}
    summary = fly(crowd(height=4.5, simulation=room), SILENCE | {"at": 3.0}, seed=seed)
    assert summary["harm"] == []
    assert summary["whole_flight"]["motors_off_at"] < 3.0 + 5.0
    assert covered(summary) > 0.99


@pytest.mark.parametrize("seed", range(3))
def test_motors_stop_soon_after_touchdown_on_a_lossy_link(seed, tmp_path):
    lossy = {"kind": "link_loss", "at": 1.5, "value": 0.55}
    assert fly(crowd(4, height=0.7), SILENCE, lossy, seed=seed, log=tmp_path / "lossy.mcap")["harm"] == []
    truth = logs.load(tmp_path / "lossy.mcap")["truth"]
    truth = truth[np.argmax(truth["position"][..., 2].min(axis=1) > 0.3) :]
    assert ((truth["position"][..., 2] < 0.03) & (truth["motors_on"] == 1)).sum(axis=0).max() / 240 < 2.0


@pytest.mark.parametrize("height", [0.4, 0.8])
def test_a_link_that_fails_just_as_the_descent_begins_does_not_drop_the_drone(height):
    flown = mission(going([0.0, 0.0]), height=height, simulation={"airframes": ["thrust-upgrade"]})
    summary = fly(flown, SILENCE, {"kind": "link_loss", "at": 1.8, "duration": 0.6})
    assert (summary["harm"], hardest(summary) < 1.3) == ([], True)


def test_a_single_markers_heading_stays_corrected_while_the_gyroscope_drifts():
    setup = make_setup(mission(going([0.0, 0.0]), duration=90))
    mocap = setup.lab.mocap.model_copy(update={"rate_hz": 100})
    lab = setup.lab.model_copy(update={"vehicle": Vehicle(markers=[(0, 0, 0.02)]), "mocap": mocap})
    flight = QuadrotorFlight(Setup(mission=setup.mission, lab=lab))
    drone = flight.world.drones[0]
    drone["yaw_drift"], start = np.radians(0.3), drone["yaw"]
    while flight.supervisor.plan.clock < 89:
        assert flight.tick()
    assert np.degrees(drone["yaw"] - start) > 25
    assert abs(flight.world.telemetry["attitude"][0, 2]) < 1.5
    assert abs(np.degrees(flight.inputs.state.yaw[0] - drone["yaw"])) < 8


def test_drones_on_a_half_metre_grid_take_off():
    drones = [going([0.6 * x, 0.6 * y], pad=[0.5 * x, 0.5 * y]) for x in range(3) for y in range(3)]
    for seed in range(2):
        assert simulate(make_setup(mission(*drones, duration=0.5), seed=seed))["ok"]


def test_late_frames_keep_the_estimate_from_drifting_however_long_it_takes():
    late = {"kind": "delay", "at": 0.5, "value": 0.1}
    injection = Injection(faults=[FaultSpec(**late)], disabled_failsafes=[each.name for each in FAILSAFES])
    summary = simulate(make_setup(crowd(5, duration=25), injection=injection))
    assert min(drone["seconds"] for drone in summary["dead_reckoning"].values()) > 20
    assert covered(summary) > 0.99


@pytest.mark.parametrize(("height", "seed"), [(1.0, 0), (1.0, 2), (2.0, 0), (2.0, 1)])
def test_an_unseen_drone_whose_link_gets_slow_does_not_bounce(height, seed):
    flown = mission(going([0, 0]), height=height, simulation={"airframes": ["thrust-upgrade"]})
    faults = {"kind": "link_delay", "at": 1.0, "value": 0.2}, {"kind": "freeze", "at": 1.1}
    assert fly(flown, *faults, seed=seed)["harm"] == []


@pytest.mark.parametrize("late", [0.09, 0.2])
def test_late_frames_show_the_touchdown_of_a_drone_without_telemetry(late):
    faults = {"kind": "telemetry_loss", "at": 0.5}, {"kind": "delay", "at": 0.7, "value": late}
    summary = fly(mission(going([0, 0]), height=1.0), *faults)
    assert summary["harm"] == [] and summary["whole_flight"]["motors_off_at"] < 8
