"""Faults of motion capture, as a pure transformation of a frame stream."""

import math
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from sim import rotation
from sim.faults.frame import ABSENT, RESTING_HEIGHT, UNTRACKED, Frame, copied
from sim.faults.kinds import Fault, of_layers

GAP_PERIOD = 1.0  # s


class MocapFaults:
    """Applies the mocap-layer faults among `faults`, in their order, to the frames of `count` bodies."""

    def __init__(self, faults: Sequence[Fault], count: int) -> None:
        self._stages = [_STAGES[fault.kind](fault, count) for fault in of_layers(faults, count, "mocap")]

    def apply(self, frames: list[Frame], now: float, fault_time: float) -> list[Frame]:
        """The frames that get through by `now`, on the clock of `Frame.arrival`. The input is not changed.

        Call it also when no frame came, so that late ones are delivered. `fault_time` is −1 until
        the faults' clock starts.
        """
        if self._stages:
            frames = [copied(frame) for frame in frames]
        for stage in self._stages:
            frames = stage.apply(frames, now, fault_time)
        return frames


class _Stage:
    """One fault and its memory."""

    def __init__(self, fault: Fault, count: int) -> None:
        self.fault = fault
        self.rows = fault.rows(count)
        self.value = fault.amount
        self.seen = 0  # frames since the fault struck
        self.onset = math.inf  # when it struck, on the frames' clock

    def apply(self, frames: list[Frame], now: float, fault_time: float) -> list[Frame]:
        active = self.fault.active(fault_time)
        if active:
            self.onset = min(self.onset, now)
        passed = []
        for frame in frames:
            self.seen += active
            if self.passes(frame, now, active):
                passed.append(frame)
        return passed

    def passes(self, frame: Frame, now: float, active: bool) -> bool:
        """Change the frame in place, and say whether it gets through."""
        raise NotImplementedError

    def is_nth(self) -> bool:
        return self.seen % round(self.value) == 0


class _Distortion(_Stage):
    """Changes each frame by itself."""

    def passes(self, frame: Frame, now: float, active: bool) -> bool:
        if active:
            _DISTORTIONS[self.fault.kind](frame, self.rows, self.value)
        return True


class _Hold(_Stage):
    """Repeats the last good pose, as Motive does for a body that it has lost."""

    previous: Frame | None = None

    def passes(self, frame: Frame, now: float, active: bool) -> bool:
        if active:
            rows, previous = self._lost(frame), self.previous or frame
            frame.position[rows] = previous.position[rows]
            frame.quaternion[rows] = previous.quaternion[rows]
            if self.fault.kind != "freeze":
                frame.status[rows] = np.minimum(frame.status[rows], UNTRACKED)
        self.previous = copied(frame)
        return True

    def _lost(self, frame: Frame) -> list[int]:
        if self.fault.kind == "flicker":
            return self.rows if self.is_nth() else []
        if self.fault.kind == "occlude_tilted":
            cos_tilt = 1 - 2 * (frame.quaternion[:, :2] ** 2).sum(axis=1)
            return [row for row in self.rows if cos_tilt[row] < math.cos(math.radians(self.value))]
        return self.rows


class _Loss(_Stage):
    def passes(self, frame: Frame, now: float, active: bool) -> bool:
        if not active:
            return True
        if self.fault.kind == "drop_frames":
            return not self.is_nth()
        return self.fault.kind == "gaps" and (now - self.onset) % GAP_PERIOD >= self.value


class _Restart(_Stage):
    origin: tuple[int, float] | None = None

    def passes(self, frame: Frame, now: float, active: bool) -> bool:
        if now < self.onset:
            return True
        if active and now - self.onset < self.value:
            return False
        self.origin = self.origin or (frame.number, frame.stamp)
        frame.number -= self.origin[0]
        frame.stamp -= self.origin[1]
        return True


class _SlowRate(_Stage):
    """Thins the frames out and renumbers them: slower cameras lose nothing."""

    skipped = 0
    slot = -1

    def passes(self, frame: Frame, now: float, active: bool) -> bool:
        slot = math.floor(frame.stamp * self.value + 1e-6)
        if active and slot == self.slot:
            self.skipped += 1
            return False
        self.slot = slot
        frame.number -= self.skipped
        return True


class _Late(_Stage):
    """Keeps frames back, never out of order."""

    def __init__(self, fault: Fault, count: int) -> None:
        super().__init__(fault, count)
        self.queue: deque[Frame] = deque()
        self.stall_end = -math.inf

    def apply(self, frames: list[Frame], now: float, fault_time: float) -> list[Frame]:
        active = self.fault.active(fault_time)
        for frame in frames:
            due = self._due(frame, now + self.fault.end - fault_time) if active else frame.arrival
            if self.queue:
                due = max(due, self.queue[-1].arrival)
            frame.latency += due - frame.arrival
            frame.arrival = due
            self.queue.append(frame)
        passed = []
        while self.queue and self.queue[0].arrival <= now + 1e-9:
            passed.append(self.queue.popleft())
        return passed

    def _due(self, frame: Frame, fault_end: float) -> float:
        if self.fault.kind == "delay":
            return frame.arrival + self.value
        if frame.arrival > self.stall_end:
            self.stall_end = min(frame.arrival + self.value, fault_end)
        return self.stall_end


def _fill(frame: Frame, rows: list[int], filler: float) -> None:
    frame.position[rows] = filler
    frame.quaternion[rows] = filler


def _vanish(frame: Frame, rows: list[int], _: float) -> None:
    _fill(frame, rows, math.nan)
    frame.status[rows] = ABSENT


def _jump(frame: Frame, rows: list[int], distance: float) -> None:
    frame.position[rows, 0] += distance


def _turn(frame: Frame, rows: list[int], axis: int, degrees: float) -> None:
    frame.quaternion[rows] = rotation.turned(frame.quaternion[rows], rotation.about(axis, degrees))


def _swap(frame: Frame, rows: list[int], _: float) -> None:
    if len(rows) == 1:
        rows = [rows[0], (rows[0] + 1) % len(frame.status)]
    for array in (frame.position, frame.quaternion, frame.status):
        array[rows] = array[rows[1:] + rows[:1]]


def _upside_down(frame: Frame, rows: list[int], _: float) -> None:
    _turn(frame, rows, 0, 180)
    frame.position[rows, 2] = RESTING_HEIGHT


def _wrong_up_axis(frame: Frame, rows: list[int], _: float) -> None:
    frame.position[rows] = rotation.y_up(frame.position[rows])
    frame.quaternion[rows] = rotation.y_up(frame.quaternion[rows])


def _mirror(frame: Frame, rows: list[int], value: float) -> None:
    axis = round(value)
    frame.position[rows, axis] *= -1
    # A mirror reverses every turn except the one about its normal.
    frame.quaternion[rows, :3] *= -1
    frame.quaternion[rows, axis] *= -1


def _scale(frame: Frame, rows: list[int], factor: float) -> None:
    frame.position[rows] *= factor


def _edit_mode(frame: Frame, rows: list[int], _: float) -> None:
    frame.live = False


_DISTORTIONS: dict[str, Callable[[Frame, list[int], float], None]] = {
    "vanish": _vanish,
    "nan_pose": lambda frame, rows, _: _fill(frame, rows, math.nan),
    "zero_pose": lambda frame, rows, _: _fill(frame, rows, 0.0),
    "jump": _jump,
    "flip": lambda frame, rows, _: _turn(frame, rows, 0, 180),
    "yaw_jump": lambda frame, rows, degrees: _turn(frame, rows, 2, degrees),
    "yaw_toggle": lambda frame, rows, degrees: _turn(frame, rows, 2, degrees * (frame.number % 2)),
    "yaw_offset": lambda frame, rows, degrees: _turn(frame, rows, 2, degrees),
    "swap": _swap,
    "upside_down": _upside_down,
    "wrong_up_axis": _wrong_up_axis,
    "mirror": _mirror,
    "scale": _scale,
    "edit_mode": _edit_mode,
}

_STAGES: dict[str, type[_Stage]] = {
    **dict.fromkeys(_DISTORTIONS, _Distortion),
    **dict.fromkeys(("occlude", "occlude_tilted", "flicker", "freeze"), _Hold),
    **dict.fromkeys(("drop_frames", "gaps", "silence"), _Loss),
    **dict.fromkeys(("delay", "backlog"), _Late),
    "restart": _Restart,
    "slow_rate": _SlowRate,
}
