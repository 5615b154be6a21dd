"""The links to all drones of one dongle. Only `connect` and `close` ever wait."""

import contextlib
import math
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from radio import packets, status, telemetry
from radio.budget import dongle_of, drone_of
from radio.connection import STALL_SECONDS, Connection, Stalled
from radio.dongle import LinkError, held_open, prepare_cflib, reboot

__all__ = ["LinkError", "LinkReport", "Links", "reboot"]

Mask = NDArray[np.bool_]

CHECK_PERIOD = 0.1
# A radio link that acknowledges nothing for this many checks is closed, to free its share of the dongle.
GIVE_UP_CHECKS = 30
FLUSH_SECONDS = 0.5
REBOOT_SECONDS = 8.0  # power cycle, boot and gyro calibration

_BOOTED = status.READY | status.ARMED | status.LOCKED
_SCOUT_PATIENCE = 0.3
_RETRY_PAUSE = 0.2
_GRACE = 0.5


@dataclass
class LinkReport:
    uri: str
    connected: bool = False
    error: str = ""  # cause and fix, when not connected
    protocol: int = -1
    firmware: str = ""
    wrong_modes: tuple[str, ...] = ()  # such as "flightmode.althold is 1, not 0"
    rebooted: bool = False


class Links:
    """Drones in the order of `uris`. `cache_dir` keeps the firmware's tables from one run to the next.

    `telemetry` (see radio.telemetry) is updated in place at 25 Hz; `battery` (V), `supervisor_info` (bits) and
    `heard_at` (`clock`) are fields of it.
    Use an instance from one thread, in the process that connected it.
    """

    def __init__(
        self, uris: Sequence[str], cache_dir: Path | None = None, clock: Callable[[], float] = time.monotonic
    ) -> None:
        if len({dongle_of(uri) for uri in uris}) > 1:
            raise ValueError("one Links serves one dongle; group the URIs with radio.budget.dongle_of")
        if len({drone_of(uri) for uri in uris}) != len(uris):
            raise ValueError("two of the URIs reach the same drone")
        self.reports = [LinkReport(uri, error="not connected yet") for uri in uris]
        self.telemetry = np.zeros(len(uris), telemetry.SAMPLE)
        self.battery, self.heard_at = self.telemetry["battery"], self.telemetry["heard_at"]
        self.supervisor_info = self.telemetry["supervisor_info"]
        self.battery[:], self.heard_at[:] = np.nan, -np.inf
        self._cache_dir, self._clock = cache_dir, clock
        self._by_radio = any(uri.startswith("radio://") for uri in uris)
        self._live: dict[int, Connection] = {}
        self._next_check = -math.inf

    def connect(self, timeout: float = 10.0, revive: bool = False) -> None:
        """Connect whichever drones answer within `timeout`; `reports` says how each fared.

        With `revive`, a locked radio:// drone is power-cycled once and given a second `timeout`.
        """
        prepare_cflib()
        with contextlib.ExitStack() as stack:
            try:
                if self._by_radio:
                    stack.enter_context(held_open(self.reports[0].uri))
            except LinkError as error:
                for index in self._missing():
                    self.reports[index].error = str(error)
                return
            cache = stack.enter_context(_cache_folder(self._cache_dir))
            deadline = time.monotonic() + timeout
            if self._by_radio and not self._live and len(self.reports) > 1:
                self._scout(cache, deadline)
            self._gather(partial(self._persist, cache, deadline), self._missing(), deadline)
            if revive and self._by_radio:
                self._revive_locked(cache, time.monotonic() + REBOOT_SECONDS + timeout)

    def send(self, setpoints: NDArray[np.float64], mask: Mask) -> Mask:
        """Hand over rows of (roll °, pitch °, yaw rate °/s, thrust 0-65535) and return which were taken.

        A row is refused if it is not finite, its thrust is out of range or its link is down.
        """
        rows, wanted = setpoints.tolist(), mask.tolist()
        if not len(rows) == len(wanted) == len(self.reports):
            raise ValueError(f"give one setpoint and one flag for each of the {len(self.reports)} drones")
        taken = np.zeros(len(rows), np.bool_)
        for index, link in self._live.items():
            if wanted[index] and not link.lost and (packet := packets.setpoint(*rows[index])):
                taken[index] = link.outbox.setpoint(packet)
        self.pump()
        return taken

    def arm(self, mask: Mask) -> None:
        for link in self._chosen(mask):
            link.outbox.command(packets.supervisor_packets(link.protocol).arm)

    def feed_watchdog(self, mask: Mask) -> None:
        """From the first call on, a drone stops its motors and locks unless fed every second."""
        for link in self._chosen(mask):
            link.outbox.command(packets.supervisor_packets(link.protocol).watchdog)

    def emergency_stop(self, mask: Mask) -> None:
        """Stop the motors, ahead of everything that waits. The drone locks until it is rebooted."""
        for link in self._chosen(mask):
            stop = packets.supervisor_packets(link.protocol).emergency_stop
            link.outbox.command(stop, ends_setpoints=True, urgent=True)

    def release(self, mask: Mask) -> None:
        """Tell a landed drone that setpoints end, so that it does not lock for want of them."""
        for link in self._chosen(mask):
            link.outbox.command(packets.RELEASE, ends_setpoints=True)

    def pump(self) -> None:
        """Retry waiting commands, withdraw stale setpoints and close dead links. `send` calls this too."""
        now = self._clock()
        if now < self._next_check:
            return
        self._next_check = now + CHECK_PERIOD
        for index, link in list(self._live.items()):
            link.outbox.tidy()
            # Counting checks, not seconds, keeps a stall of our own from closing healthy links.
            link.quiet_checks += 1
            if link.lost or (link.by_radio and link.quiet_checks > GIVE_UP_CHECKS):
                self._drop(index, "the link was lost; check the drone's battery and range, and the dongle")

    def close(self) -> None:
        """Let waiting commands go out, then close every link. Sends no setpoint; takes at most a second."""
        links = list(self._live.values())
        for link in links:
            if link.by_radio:  # the driver takes this only once the packet before it is acknowledged
                link.outbox.command(packets.NULL, ends_setpoints=True)
        _wait_until(lambda: all(link.outbox.idle for link in links), time.monotonic() + FLUSH_SECONDS)
        closing = [self._drop(index, "closed") for index in list(self._live)]
        if self._by_radio:
            _join(closing, time.monotonic() + _GRACE)

    def _chosen(self, mask: Mask) -> list[Connection]:
        if len(mask) != len(self.reports):
            raise ValueError(f"give one flag for each of the {len(self.reports)} drones")
        return [link for index, link in self._live.items() if mask[index]]

    def _missing(self) -> list[int]:
        return [index for index in range(len(self.reports)) if index not in self._live]

    def _drop(self, index: int, why: str) -> threading.Thread:
        self.reports[index].connected, self.reports[index].error = False, why
        return self._live.pop(index).close()

    def _record(self, index: int, milliseconds: int, values: dict[str, float]) -> None:
        self.telemetry[index] = telemetry.sample(milliseconds, self._clock(), values)

    def _scout(self, cache: str, deadline: float) -> None:
        """Connect one drone alone first: it fills the cache some twenty times faster than five at once."""
        start = time.monotonic()
        attempt = partial(self._attempt, cache, deadline, patience=_SCOUT_PATIENCE)
        for index in self._missing():
            if self._live or time.monotonic() > start + (deadline - start) / 4:
                return
            self._gather(attempt, [index], deadline)

    def _gather(self, connect: Callable[[int], Connection], indices: list[int], deadline: float) -> None:
        """Run `connect` for each drone in a thread of its own, and abandon those that cflib holds up."""
        outcomes: dict[int, Connection | LinkError] = {}

        def work(index: int) -> None:
            try:
                link = connect(index)
            except LinkError as error:
                outcomes.setdefault(index, error)
            else:
                if outcomes.setdefault(index, link) is not link:
                    link.close()

        threads = [threading.Thread(target=work, args=(index,), daemon=True) for index in indices]
        for thread in threads:
            thread.start()
        _join(threads, deadline + 2 * _GRACE)
        for index in indices:
            outcome = outcomes.setdefault(index, LinkError("the link hangs; plug the dongle in again"))
            report = self.reports[index]
            if isinstance(outcome, LinkError):
                report.error = str(outcome)
            else:
                self._live[index] = outcome
                report.connected, report.error, report.protocol = True, "", outcome.protocol
                report.firmware, report.wrong_modes = outcome.firmware, outcome.wrong_modes

    def _persist(self, cache: str, deadline: float, index: int) -> Connection:
        while True:
            try:
                return self._attempt(cache, deadline, index)
            except Stalled:
                if time.monotonic() + 2 * _RETRY_PAUSE > deadline:
                    raise
            time.sleep(_RETRY_PAUSE)

    def _attempt(
        self, cache: str, deadline: float, index: int, patience: float = STALL_SECONDS
    ) -> Connection:
        link = Connection(self.reports[index].uri, cache, partial(self._record, index))
        try:
            link.open(deadline, patience)
        except Exception as error:  # cflib fails in many ways when a link goes down under it
            closing = link.close()
            if link.by_radio:  # two links to one drone would confuse its sequence bits
                closing.join(_GRACE)
            if isinstance(error, LinkError):
                raise
            raise Stalled(f"the link failed while connecting ({error!r}); restart the drone") from None
        return link

    def _revive_locked(self, cache: str, deadline: float) -> None:
        def revive(index: int) -> Connection:
            reboot(self.reports[index].uri)
            self.reports[index].rebooted = True
            link = self._persist(cache, deadline, index)
            _wait_until(lambda: bool(self.supervisor_info[index] & _BOOTED), deadline)
            return link

        locked = [index for index in self._live if self.supervisor_info[index] & status.LOCKED]
        _join([self._drop(index, "rebooting") for index in locked], time.monotonic() + _GRACE)
        self._gather(revive, locked, deadline)


@contextlib.contextmanager
def _cache_folder(wanted: Path | None) -> Iterator[str]:
    """`wanted` if it can be written; otherwise a folder that lets this run's drones share one download."""
    if wanted is not None:
        try:
            wanted.mkdir(parents=True, exist_ok=True, mode=0o700)
            tempfile.TemporaryFile(dir=wanted).close()
        except OSError:
            wanted = None
    if wanted is not None:
        yield str(wanted)
    else:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            yield folder


def _wait_until(done: Callable[[], bool], deadline: float) -> None:
    while not done() and time.monotonic() < deadline:
        time.sleep(0.002)


def _join(threads: list[threading.Thread], deadline: float) -> None:
    for thread in threads:
        thread.join(max(deadline - time.monotonic(), 0.0))
