"""One failed USB transfer costs a few packets, and never sends or credits one to another drone.

The mock's own device and bus run here on a fake clock, with a queue in place of their socket.
"""

import math
from collections import deque
from types import SimpleNamespace

import pytest

from radio import dongle as driver
from radio.dongle import HUNG_SECONDS, Dongle, DongleLost
from radio.uri import parse_uri
from sim import Fault, World
from sim.firmware import LEVEL_AFTER
from sim.wire import usb

URIS = [f"radio://0/80/2M/E7E7E7E70{index}" for index in range(3)]
ONCE = [
    Fault("usb_timeout"),
    Fault("usb_stall"),
    Fault("usb_lost_answer"),
    *(Fault("usb_slow_answer", value=seconds) for seconds in (0.2, 0.225, 0.235, 0.4)),
    *(Fault("usb_stale_answer", value=reads) for reads in (1, 2, 3, 7)),
]


class Wire:
    """The clock, the device's socket and the bus's port. Drone i acknowledges with its number and the packet."""

    def __init__(self, monkeypatch, *faults, uris=URIS):
        self.now, self.heard, self._replies = 0.0, [], deque()
        self.world = World([(index, 0, 0) for index in range(len(uris))], 0, faults=faults)
        self.world.drones["link_loss"] = 0
        port = SimpleNamespace(
            receive=lambda: (self._request, None), send=lambda x, _: self._replies.append(x)
        )
        self.bus = usb.Bus(self.world, uris, 5.4, port)
        for index, chip in enumerate(self.bus.chips):
            chip.receive = lambda packet, i=index: self.heard.append((i, packet)) or bytes([i]) + packet
        monkeypatch.setattr(usb, "time", self)
        monkeypatch.setattr(usb, "socket", SimpleNamespace(socket=lambda *_: self, AF_INET=0, SOCK_DGRAM=0))
        monkeypatch.setattr(driver, "monotonic", self.monotonic)
        monkeypatch.setattr(driver, "sleep", self.sleep)
        self.device = usb.Device(1, "0")

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds

    def connect(self, _):
        """There is only the bus."""

    def settimeout(self, seconds):
        self._timeout = seconds

    def send(self, request):
        self._request = request
        self.bus.answer()

    def recv(self, _):
        if not self._replies:
            self.now += self._timeout
            raise TimeoutError
        return self._replies.popleft()

    def open(self, inline):
        return Dongle("0", lambda _: self.device, inline)

    def exchange(self, dongle, order):
        """When each answer came. Every packet must reach its own drone, and every answer be its own."""
        times = []
        for number, index in enumerate(order):
            packet = bytes((index, number))
            if (answer := dongle.exchange(parse_uri(URIS[index]), packet)) is not None:
                assert answer == bytes([index]) + packet
                times.append(self.now)
        assert all(packet[0] == index for index, packet in self.heard)
        return times


@pytest.mark.parametrize("inline", [False, True], ids=["old mode", "inline"])
@pytest.mark.parametrize("fault", ONCE, ids=lambda fault: f"{fault.kind}-{fault.value}")
@pytest.mark.parametrize("order", [(1, 0, 2), (0, 1, 2)], ids=["on a change of drone", "on the same drone"])
def test_one_failure_mixes_nothing_up_and_is_soon_over(monkeypatch, inline, fault, order):
    wire = Wire(monkeypatch, fault)
    dongle = wire.open(inline)
    (before,) = wire.exchange(dongle, [0])
    wire.world.start_faults()
    times = wire.exchange(dongle, order * 10)
    gap = max(later - earlier for earlier, later in zip([before, *times], times, strict=False))
    slowest = fault.amount if fault.kind == "usb_slow_answer" else 0.22
    assert len(times) >= 24 and gap < min(slowest + 0.05, LEVEL_AFTER)
    struck = len(times) < 30 or gap > 0.1
    assert struck == (not inline or fault.kind != "usb_timeout")  # inline mode has no control transfers


@pytest.mark.parametrize("kind", ["usb_timeout", "usb_stall"])
def test_one_failure_does_not_keep_a_dongle_from_opening(monkeypatch, kind):
    wire = Wire(monkeypatch, Fault(kind, -math.inf))
    dongle = wire.open(True)
    assert dongle.facts.inline and len(wire.exchange(dongle, range(3))) == 3


def test_an_answer_that_another_program_left_is_thrown_away(monkeypatch):
    wire = Wire(monkeypatch)
    wire.device.write(1, b"\xff")
    assert len(wire.exchange(wire.open(True), range(3))) == 3


@pytest.mark.parametrize("seconds", [0.5, math.inf])
def test_a_dongle_is_given_up_only_when_it_stays_hung(monkeypatch, seconds):
    wire = Wire(monkeypatch, Fault("usb_hung"))
    dongle, start = wire.open(True), wire.now
    monkeypatch.setattr(World, "fault_time", property(lambda _: 0 if wire.now - start < seconds else -1))
    if seconds < HUNG_SECONDS:
        assert len(wire.exchange(dongle, [0, 1, 2] * 4)) >= 8
    else:
        with pytest.raises(DongleLost, match="does not answer on USB"):
            wire.exchange(dongle, [0, 1, 2] * 4)


def test_a_drone_with_crosstalk_hears_its_address_on_another_channel(monkeypatch):
    wire = Wire(
        monkeypatch, Fault("crosstalk", -math.inf, value=1), uris=[URIS[0], URIS[0].replace("80", "82")]
    )
    wire.open(True).exchange(parse_uri(URIS[0]), b"stop")
    assert sorted(wire.heard) == [(0, b"stop"), (1, b"stop")]
