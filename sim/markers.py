"""The cloud of unlabelled markers that the cameras see on drones that are no rigid bodies, and its faults."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from sim.faults import ABSENT, TRACKED, Fault, Frame
from sim.faults.kinds import of_layers
from sim.rotation import matrices

GHOST_REACH = 0.15  # m
MERGING = 0.01  # m; markers nearer than this are seen as one


class Clouds:
    """Markers go where a frame's poses say, so a fault of a pose is one of its markers too."""

    def __init__(
        self, layouts: Sequence[ArrayLike | None], noise: float, faults: Sequence[Fault], seed: int
    ) -> None:
        points = [np.zeros((0, 3)) if layout is None else np.array(layout, float) for layout in layouts]
        self.marked = np.array([layout is not None for layout in layouts])
        self._points = np.concatenate(points)
        self._owner = np.repeat(np.arange(len(points)), [len(own) for own in points])
        self._number = np.concatenate([np.arange(len(own)) for own in points])
        # A lone marker's noise is its pose's.
        self._noise = np.array([noise * (len(points[owner]) > 1) for owner in self._owner])[:, None]
        self._faults = of_layers(faults, len(layouts), "markers")
        self._random = np.random.default_rng([seed, 4])
        self._last_pose, self._last = np.full((len(points), 3), np.nan), np.zeros_like(self._points)
        self._decoys: dict[int, np.ndarray] = {}

    def attach(self, frames: list[Frame], fault_time: float) -> list[Frame]:
        """Give each frame its cloud, in place of the poses that it is made from."""
        for frame in frames:
            frame.markers = self._cloud(frame, fault_time)
            frame.status[self.marked] = ABSENT
            frame.position[self.marked] = frame.quaternion[self.marked] = np.nan
        return frames

    def _cloud(self, frame: Frame, fault_time: float) -> np.ndarray:
        owner, random = self._owner, self._random
        places = frame.position[owner] + np.einsum(
            "kij,kj->ki", matrices(frame.quaternion)[owner], self._points
        )
        places += self._noise * random.standard_normal(places.shape)
        frozen = (frame.position == self._last_pose).all(axis=1)[owner]
        places[frozen] = self._last[frozen]
        self._last_pose, self._last = frame.position.copy(), places
        visible, extra = frame.status[owner] == TRACKED, []
        for index, fault in enumerate(self._faults):
            if fault.active(fault_time):
                struck = np.isin(owner, fault.rows(len(frame.status)))
                if fault.kind == "hidden_marker":
                    visible &= ~(struck & (self._number < fault.amount))
                else:
                    extra.append(self._strays(index, fault, places[struck], struck & (self._number == 0)))
        cloud = np.concatenate([places[visible], *extra])
        cloud = cloud[np.isfinite(cloud).all(axis=1)]
        return random.permutation(_merged(cloud) if extra else cloud)

    def _strays(self, index: int, fault: Fault, places: np.ndarray, firsts: np.ndarray) -> np.ndarray:
        if fault.kind == "ghosts":
            around = np.repeat(self._last[firsts], round(fault.amount), axis=0)
            return around + self._random.uniform(-GHOST_REACH, GHOST_REACH, around.shape)
        if fault.kind == "reflection":
            copy = places + np.array([0, fault.amount, 0])
        else:
            copy = self._decoys.setdefault(index, places + np.array([fault.amount, 0, 0]))
        return copy + 0.0005 * self._random.standard_normal(copy.shape)


def _merged(cloud: np.ndarray) -> np.ndarray:
    touching = np.linalg.norm(cloud[:, None] - cloud, axis=2) < MERGING
    return (touching @ cloud / touching.sum(axis=1, keepdims=True))[~np.tril(touching, -1).any(axis=1)]
