"""Whole simulated flights on markers that are awkward to track."""

import numpy as np
import pytest

from stack.runners.offline import simulate
from stack.runners.offline.quadrotor import QuadrotorFlight
from tests.stack.lab_rig import alarms, in_lab

FIVE = [f"cf{n}" for n in range(1, 6)]


def test_single_markers_keep_their_margin_in_a_swap():
    assert simulate(in_lab("swap", "single-marker"))["min_distance"] > 0.515


def hover(markers, seed, rate=100.0):
    stated = {"vehicle": {"markers": markers}, "mocap": {"rate_hz": rate}}
    summary = simulate(in_lab("pads", "rigid", seed=seed, sets=["duration=2"], drones=FIVE, stated=stated))
    assert summary["ok"] and not alarms(summary), summary["failures"]
    assert max(summary["tracking_rms"].values()) < 0.04 + np.hypot(*markers[0][:2])


@pytest.mark.parametrize(("seed", "rate"), [(0, 100.0), (13, 100.0), (13, 240.0)])
def test_a_marker_a_little_below_the_centre_hovers(seed, rate):
    hover(((0.0142, -0.0099, -0.0109),), seed, rate)


@pytest.mark.parametrize("marker", [(0.0, 0.0, -0.05), (0.04, -0.03, -0.03), (0.0, 0.0, 0.08)])
def test_a_marker_far_from_the_centre_hovers(marker):
    hover((marker,), 13)


def test_a_square_layout_is_simulated_with_its_nose_near_x():
    hover(((0.035, 0.0, 0.0), (0.0, 0.035, 0.0), (-0.035, 0.0, 0.0), (0.0, -0.035, 0.0)), 0)


def test_a_nearly_isosceles_layout_hovers():
    hover(((0.0, 0.0, 0.006), (0.017, -0.028, -0.008), (-0.009, 0.025, -0.014)), 0)


def test_the_state_is_of_the_centre_and_not_of_a_marker_on_a_mast():
    stated = {"vehicle": {"markers": ((0.0, 0.0, 0.08),)}}
    flight = QuadrotorFlight(in_lab("pads", "rigid", drones=["cf1"], stated=stated))
    errors = []
    while flight.tick() and flight.world.time < 4:  # the take-off probe tilts it
        errors.append(flight.inputs.state.position[0, :2] - flight.truth.position[0, :2])
    assert np.std(errors[100:], axis=0).max() < 0.0013  # the marker swings by 2 mm RMS
