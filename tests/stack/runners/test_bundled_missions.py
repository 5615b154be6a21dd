"""The missions that show the paper's applications: each needs its filter, holds its limits and arrives."""

import numpy as np
import pytest

from stack.analysis.score import Scorekeeper
from stack.config.setup import load_mission, make_setup
from stack.runners.offline import IdealFlight, QuadrotorFlight

MISSIONS = ["cylinder-around", "cylinder-over", "elliptope", "corridor", "localisation", "swap"]


def fly(name, **options):
    """The summary, the true positions during the mission, and how far each drone ends from its goal."""
    setup = make_setup(load_mission(name), **options)
    flight = IdealFlight(setup) if setup.physics == "ideal" else QuadrotorFlight(setup)
    score, batches = Scorekeeper(setup), list(flight.batches())
    for batch in batches:
        score.add(batch)
    truth, plans = (np.concatenate([batch[topic] for batch in batches]) for topic in ("truth", "plan"))
    last_plan = np.maximum(np.searchsorted(plans["time"], truth["time"], "right") - 1, 0)
    track = truth["position"][plans["on_mission"][last_plan] == 1]
    goals = [
        drone.reference.build(start)(setup.mission.duration)[0]
        for drone, start in zip(setup.mission.drones, setup.starts, strict=True)
    ]
    return score.summary(None, real_time=False), track, np.linalg.norm(track[-1] - goals, axis=1)


def assert_held_and_arrived(summary, misses):
    assert summary["ok"], summary["failures"]
    assert summary["min_distance"] >= 0.5
    assert all(lowest >= 0 for lowest in summary["barriers"].values())
    assert summary["fallbacks"] == 0
    assert misses.max() < 0.1


@pytest.mark.parametrize("name", MISSIONS)
def test_without_the_filter_every_constraint_breaks(name):
    summary, _, _ = fly(name, physics="ideal", filter_on=False)
    assert not summary["ok"]
    assert max(summary["barriers"].values(), default=summary["min_distance"] - 0.5) < -0.05


@pytest.mark.parametrize("name", MISSIONS)
def test_with_the_filter_they_hold(name):
    summary, track, misses = fly(name, physics="ideal")
    assert_held_and_arrived(summary, misses)
    assert summary["gave_way"] == {}
    assert summary["command_step"]["max"] < 0.3
    if name == "cylinder-over":
        above = track[np.hypot(track[..., 0], track[..., 1]) < 0.7]
        assert np.hypot(track[..., 0], track[..., 1]).min(axis=0).max() < 0.7
        assert above[:, 2].min() >= 0.7 + 0.25


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", MISSIONS)
def test_they_hold_on_quadrotors(name, seed):
    summary, _, misses = fly(name, seed=seed)
    assert_held_and_arrived(summary, misses)
