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
_ALIKE = 3.5 * kernel.SAME_MISFIT  # m, RMS: the right fit's own misfit, and the noise of both, add to a tie


def _to_nearest(points: NDArray[np.float64]) -> NDArray[np.float64]:
    """(n,) each point's distance from the nearest other; infinite if it is alone."""
    apart = np.linalg.norm(points[:, None] - points, axis=2)
    np.fill_diagonal(apart, np.inf)
    return np.asarray(apart.min(axis=1))


def pad_reaches(pads: NDArray[np.float64]) -> NDArray[np.float64]:
    """(n,) m from its pad within which each drone is looked for."""
    return np.asarray(np.minimum(_PAD_SHARE * _to_nearest(pads[:, :2]), MOST_PAD_REACH))


def symmetry(layout: ArrayLike) -> float | None:
    """The least turn, in degrees, after which a level layout of (k, 3) markers, in metres, may be taken for itself.

    None if there is none. A drone with such a layout must stand with its nose within half that turn of +x.
    """
    points = np.array(layout, float)
    points -= points.mean(axis=0)
    turns = np.arange(1, 181)
    flat = points[:, 0] + 1j * points[:, 1]
    beside = np.abs(np.exp(1j * np.radians(turns))[:, None, None] * flat[:, None] - flat)
    apart = np.hypot(beside, points[:, None, 2] - points[:, 2])
    misfit = np.sqrt(np.mean(apart.min(axis=2) ** 2, axis=1))
    exchanged = (apart.argmin(axis=2) != np.arange(len(points))).any(axis=1)
    alike = exchanged & (misfit < _ALIKE) & (misfit <= np.append(misfit[1:], np.inf))
    return float(turns[alike][0]) if alike.any() else None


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
                rig["centroid"] = points.mean(axis=0)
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
