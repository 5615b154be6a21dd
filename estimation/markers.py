"""Drones that carry one marker, or a layout that others may share, tracked from the unlabelled cloud."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimation import marker_kernel as kernel
from estimation.tracker_kernel import FrameFacts

MOST_PAD_REACH = 0.3  # m

_PAD_SHARE = 0.45  # of the way to the next pad, so that no drone can be taken for its neighbour
_STRANGERS = 128


def _to_nearest(points: NDArray[np.float64]) -> NDArray[np.float64]:
    """(n,) each point's distance from the nearest other; infinite if it is alone."""
    apart = np.linalg.norm(points[:, None] - points, axis=2)
    np.fill_diagonal(apart, np.inf)
    return np.asarray(apart.min(axis=1))


def pad_reaches(pads: NDArray[np.float64]) -> NDArray[np.float64]:
    """(n,) m from its pad within which each drone is looked for."""
    return np.asarray(np.minimum(_PAD_SHARE * _to_nearest(pads[:, :2]), MOST_PAD_REACH))


class Markers:
    """`layouts` has each drone's (k, 3) markers about its centre, or None for a rigid body. `pads` is (n, 3)."""

    def __init__(self, layouts: Sequence[ArrayLike | None], pads: NDArray[np.float64]) -> None:
        self._rigs = np.zeros(len(layouts), kernel.RIG)
        self._rigs["pad"], self._rigs["pad_reach"] = pads, pad_reaches(pads)
        for rig, layout in zip(self._rigs, layouts, strict=True):
            if layout is not None:
                points = np.array(layout, float)
                if len(points) == 1:  # its heading is not known well enough to allow for more than its height
                    points[0, :2] = 0.0
                rig["count"], rig["points"][: len(points)] = len(points), points
                rig["extent"], rig["pitch"] = np.linalg.norm(points, axis=1).max(), _to_nearest(points).min()
        self._strangers = np.zeros(_STRANGERS, kernel.STRANGER)
        self._marks, self._near = np.zeros((2, kernel.MOST_POINTS), np.int64)

    def identify(
        self, bodies: Any, frame: FrameFacts, cloud: NDArray[np.float64], guesses: Any, poses: Any
    ) -> None:
        cloud = np.ascontiguousarray(cloud[: kernel.MOST_POINTS], float)
        kernel.identify(
            self._rigs, self._strangers, bodies, frame, cloud, guesses, poses, self._marks, self._near
        )
