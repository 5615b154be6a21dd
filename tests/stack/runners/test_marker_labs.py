"""Whole simulated flights on markers that are awkward to track."""

import numpy as np
import pytest

from stack.runners.offline import simulate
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


def test_a_nearly_isosceles_layout_hovers():
    hover(((0.0, 0.0, 0.006), (0.017, -0.028, -0.008), (-0.009, 0.025, -0.014)), 0)
