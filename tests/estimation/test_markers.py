"""Clouds made with SciPy's rotations, so that nothing of the simulator's is assumed."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from estimation.frames import TRACKED
from estimation.markers import Markers, symmetry
from estimation.tracker import Tracker
from stack.messages.topics import MocapFrame, State

DT, NOISE = 0.01, 0.0003
SINGLE = np.array([[0.0, 0.0, 0.02]])
DECK = np.array([[0.03, 0.0, -0.01], [0.0, -0.03, -0.01], [-0.015, 0.0, -0.01], [0.0, 0.03, -0.01]])
BOTH = pytest.mark.parametrize("layout", [SINGLE, DECK], ids=["single", "deck"])


class Cloud:
    def __init__(self, layout, pads):
        self.layout, self.position, count = layout, np.array(pads, float), len(pads)
        self.frame, self.out, self.random = MocapFrame(count), State(count), np.random.default_rng(0)
        self.markers = Markers([layout] * count, self.position.copy())
        self.tracker = Tracker(np.ones(count, bool), NOISE, 0.0, self.out.drones, len(layout) == 1)
        self.turn = Rotation.identity(count)

    def points(self, drone):
        return self.position[drone] + self.turn[drone].apply(self.layout)

    def show(self, frames=1, hidden=(), extra=()):
        """Whether each drone is tracked."""
        for _ in range(frames):
            shown = [self.points(drone) for drone in range(len(self.position)) if drone not in hidden]
            cloud = self.random.permutation(np.vstack([np.zeros((0, 3)), *shown, *extra]))
            cloud += self.random.normal(0, NOISE, cloud.shape)
            self.tracker.update(
                DT, 0.0, True, self.frame.drones, self.out.drones.copy(), 0.0, (self.markers, cloud)
            )
        return (self.frame.status == TRACKED).tolist()

    def take_off(self):
        assert all(self.show(20))
        self.frame.armed[:] = self.frame.flying[:] = 1


def test_a_layout_is_found_on_its_pad_at_any_heading():
    cloud = Cloud(DECK, [(0.5 * (k % 4), 0.5 * (k // 4), 0) for k in range(12)])
    yaws = np.linspace(-3.1, 3.1, 12)
    cloud.turn = Rotation.from_euler("z", yaws[:, None])
    cloud.position[:, :2] += cloud.random.uniform(-0.12, 0.12, (12, 2))
    assert all(cloud.show(5))
    assert np.abs(cloud.frame.position - cloud.position).max() < 0.002
    assert (Rotation.from_quat(cloud.frame.quaternion) * cloud.turn.inv()).magnitude().max() < 0.05


@BOTH
def test_two_candidates_on_a_pad_are_none(layout):
    cloud = Cloud(layout, [(0, 0, 0), (1, 0, 0)])
    assert cloud.show(5, extra=[np.add(cloud.points(0), (0.15, 0, 0))]) == [False, True]


@BOTH
def test_a_close_fast_pass_exchanges_nobody(layout):
    cloud = Cloud(layout, [(-1, 0.05, 0), (1, -0.05, 0)])
    cloud.take_off()
    for t in np.arange(0, np.pi, DT):
        cloud.position[:, 0] = -np.cos(t), np.cos(t)
        assert cloud.show() == [True, True]
        assert np.abs(cloud.frame.position - cloud.position).max() < 0.003


@BOTH
def test_a_reflection_that_was_seen_beside_a_drone_never_becomes_it(layout):
    cloud = Cloud(layout, [(0, 0, 0)])
    cloud.take_off()
    reflection = np.add(cloud.points(0), (0.0, 0.0, 0.018))
    assert cloud.show(10, extra=[reflection]) == [True]
    assert not any(cloud.show(hidden=[0], extra=[reflection])[0] for _ in range(40))


@BOTH
def test_of_two_lost_drones_that_are_reckoned_together_neither_gets_the_one_that_reappears(layout):
    cloud = Cloud(layout, [(0, 0, 0), (0.12, 0, 0)])
    cloud.take_off()
    cloud.show(10, hidden=[0, 1])
    cloud.out.uncertainty[:] = 0.06
    assert not any(any(cloud.show(hidden=[1])) for _ in range(20))


@BOTH
def test_a_lone_drone_is_believed_again_only_after_several_frames(layout):
    cloud = Cloud(layout, [(0, 0, 0), (1, 0, 0)])
    cloud.take_off()
    cloud.show(15, hidden=[0])
    assert [cloud.show()[0] for _ in range(6)] == [False] * 3 + [True] * 3


def test_a_layout_is_followed_with_a_marker_hidden():
    cloud = Cloud(DECK, [(0, 0, 0)])
    cloud.take_off()
    for missing in range(4):
        assert cloud.show(5, hidden=[0], extra=[np.delete(cloud.points(0), missing, axis=0)]) == [True]
        assert np.abs(cloud.frame.position - cloud.position).max() < 0.003


NEARLY_ISOSCELES = np.array([[0.0, 0.0, 0.006], [0.017, -0.028, -0.008], [-0.009, 0.025, -0.014]])


def polygon(corners):
    angles = 2 * np.pi * np.arange(corners) / corners
    return 0.035 * np.c_[np.cos(angles), np.sin(angles), 0 * angles]


def attitude_errors(layout, yaws, random=None):
    """rad, of drones that stand at these headings. With `random`, the layout's figures are up to 1 mm off."""
    cloud = Cloud(layout, [(k, 0, 0) for k in range(len(yaws))])
    cloud.layout = layout + random.uniform(-0.001, 0.001, layout.shape) if random else layout
    cloud.turn = Rotation.from_euler("z", np.array(yaws)[:, None])
    assert all(cloud.show(2))
    return (Rotation.from_quat(cloud.frame.quaternion) * cloud.turn.inv()).magnitude()


def test_a_nearly_isosceles_layout_is_not_fitted_backwards():
    assert symmetry(NEARLY_ISOSCELES) is None
    assert attitude_errors(NEARLY_ISOSCELES, np.linspace(-3.1, 3.1, 24)).max() < 0.1


@pytest.mark.parametrize("near", [NEARLY_ISOSCELES, polygon(3), polygon(4), DECK])
def test_any_layout_is_fitted_the_right_way_round_or_is_called_ambiguous(near):
    random, plain = np.random.default_rng(2), 0
    for _ in range(60):
        layout = near + random.normal(0, random.uniform(0, 0.007), near.shape)
        if pdist(layout).min() > 0.015 and np.linalg.svd(layout - layout.mean(axis=0))[1][1] > 0.005:
            turn = symmetry(layout)
            plain += turn is None
            widest = np.radians(turn / 2 - 15) if turn else np.pi
            assert attitude_errors(layout, random.uniform(-widest, widest, 6), random).max() < 0.3, layout
    assert plain > 10


@pytest.mark.parametrize(
    ("layout", "turn"),
    [(polygon(3), 120), (polygon(4), 90), (polygon(4) * (1, 0.5, 1), 180), (DECK, None), (SINGLE, None)],
)
def test_symmetry_is_the_least_turn_that_leaves_a_layout_the_same(layout, turn):
    assert symmetry(layout + np.array([0.01, 0.02, 0.0])) == turn


def test_a_symmetric_layout_that_lies_off_the_centre_is_one_drone():
    assert attitude_errors(polygon(4) + np.array([0.03, 0, 0]), [-0.5, 0.0, 0.5]).max() < 0.05


@BOTH
@pytest.mark.parametrize(
    ("uncertainty", "away", "found"),
    [(0.15, 0.14, True), (0.19, 0.25, False), (0.3, 0.1, False), (50.0, 0.1, False), (np.nan, 0.1, False)],
)
def test_the_search_for_a_lost_drone_stays_narrow_however_uncertain_it_is(layout, uncertainty, away, found):
    cloud = Cloud(layout, [(0, 0, 0)])
    cloud.take_off()
    cloud.show(10, hidden=[0])
    cloud.position[0, 0] += away
    seen = []
    for _ in range(8):
        cloud.out.uncertainty[:] = uncertainty
        seen += cloud.show()
    assert any(seen) == found
