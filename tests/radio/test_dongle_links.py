"""cflib's real radio driver against a mock dongle. Time is counted in the dongle's turns."""

import errno
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import usb.core

from radio import packets
from radio.link import CHECK_PERIOD, GIVE_UP_CHECKS, LinkError, Links, reboot
from tests.radio.dongle_mock import LOCKED, PATIENCE, READY, Air, eventually

ALL = np.ones(3, bool)
FIRST = np.array([True, False, False])
ARM, STOP, WATCHDOG = b"\x9d\x01\x01", b"\x9d\x03", b"\x9d\x04"


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


@pytest.fixture
def air(monkeypatch):
    air = Air(3)
    monkeypatch.setattr("cflib.crtp.radiodriver.Crazyradio", air.dongle_class())
    return air


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def links(air, clock, tmp_path):
    links = Links(air.uris, tmp_path / "cache", clock)
    yield links
    links.close()


@pytest.fixture
def connected(links):
    links.connect(PATIENCE)
    assert [report.error for report in links.reports] == [""] * 3
    return links


def thrust(value):
    return np.tile([1.0, 2.0, 3.0, value], (3, 1))


def fade(air):
    """Take the first drone out of range while cflib's thread holds an empty packet for it."""
    air.drones[0].on = False
    air.pass_turns(0, 3)


def heard_after_fade(air):
    air.drones[0].on = True
    air.pass_turns(0, 12)
    return air.drones[0].heard


def test_reports_and_telemetry(air, links, clock):
    air.drones[1].protocol = 10
    air.drones[2].parameters |= {"flightmode.stabModeRoll": 0, "stabilizer.controller": 2}
    assert np.isnan(links.battery).all() and (links.heard_at == -np.inf).all()
    links.connect(PATIENCE)
    assert [(r.connected, r.protocol, r.firmware) for r in links.reports] == [
        (True, protocol, "2026.08") for protocol in (12, 10, 12)
    ]
    assert [report.wrong_modes for report in links.reports] == [
        (),
        (),
        ("flightmode.stabModeRoll is 0, not 1", "stabilizer.controller is 2, not 1"),
    ]
    assert links.battery.tolist() == [4.0] * 3
    clock.now, air.drones[1].info = 7.0, LOCKED
    eventually(lambda: links.supervisor_info.tolist() == [READY, LOCKED, READY] and min(links.heard_at) == 7)
    sample = links.telemetry[0]
    assert [*sample["acc"], *sample["attitude"], sample["climb_rate"]] == [0.125, -0.25, 1, 2, -3, 90, -0.5]


def test_connecting_is_frugal_and_neither_it_nor_closing_commands_anything(air, connected):
    air.pass_turns(0, 20)
    connected.close()
    table_entries = [sum(h in (0x20, 0x50) and b[0] == 2 for h, b in drone.requests) for drone in air.drones]
    assert sorted(table_entries) == [0, 0, 13]
    assert (0x21, b"\3\0") not in air.drones[0].requests  # ring.effect
    assert [drone.heard for drone in air.drones] == [[], [], []]  # no ping, and no parting zero thrust
    eventually(lambda: not air.is_open)


def test_a_cache_that_cannot_be_written_is_no_obstacle(air, tmp_path):
    (tmp_path / "file").touch()
    links = Links(air.uris[:1], tmp_path / "file" / "cache")
    links.connect(PATIENCE)
    assert links.reports[0].connected
    links.close()


def test_dead_drones_do_not_keep_the_others_from_connecting(air, links):
    air.drones[0].on, air.drones[2].answers_left = False, 4
    links.connect(3)
    assert [report.connected for report in links.reports] == [False, True, False]
    assert "switch it on" in links.reports[0].error
    assert links.send(thrust(0), ALL).tolist() == [False, True, False]


def test_firmware_without_a_supervisor(air, links):
    del air.drones[0].variables["supervisor.info"]
    links.connect(PATIENCE)
    assert "supervisor.info; update it" in links.reports[0].error


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (Exception("Cannot find a Crazyradio Dongle"), "plug it in"),
        (usb.core.USBError("Access denied", errno=errno.EACCES), "udev rule"),
        (usb.core.USBError("Resource busy", errno=errno.EBUSY), "close cfclient"),
    ],
)
def test_dongle_trouble_names_the_fix(air, links, error, message):
    air.open_error = error
    links.connect(PATIENCE)
    assert all(message in report.error and not report.connected for report in links.reports)
    assert not links.send(thrust(0), ALL).any()


def test_the_newest_setpoint_wins_and_a_stuck_dongle_blocks_nothing(air, connected):
    with air.held:
        for value in range(10_000, 10_500):
            assert connected.send(thrust(value), ALL).all()
            connected.feed_watchdog(ALL)
    for index, drone in enumerate(air.drones):
        air.pass_turns(index, 6)
        # The driver's thread may have taken one packet before it got stuck.
        assert drone.thrusts[-1] == 10_499 and len(drone.thrusts) <= 2
        assert 1 <= drone.heard.count(WATCHDOG) <= 2


def test_a_setpoint_is_at_most_three_turns_old_whatever_the_offered_rate(air, connected):
    drone, offered_at = air.drones[0], {}
    exchange, ages = drone.exchange, []

    def timed(packet):
        if packet[0] >> 4 == 3:
            ages.append(drone.turns - offered_at[int.from_bytes(packet[-2:], "little")])
        return exchange(packet)

    drone.exchange = timed
    for value in range(10_000, 60_000):
        with air.held:
            offered_at[value] = drone.turns
            connected.send(thrust(value), ALL)
            connected.feed_watchdog(ALL)  # even this often, it cannot crowd setpoints out
        if value % 20 == 0:
            air.pass_turns(0, 1)
        if len(ages) >= 30:
            break
    assert len(ages) >= 30 and max(ages) <= 3


def test_the_zero_that_lifts_the_thrust_lock_is_never_replaced(air, connected):
    fade(air)
    for value in (0, 0, 30_000, 0, 35_000, 40_000):
        connected.send(thrust(value), FIRST)
    heard_after_fade(air)
    assert air.drones[0].thrusts == [0, 40_000]


def test_commands_survive_setpoints_and_a_long_fade(air, connected):
    fade(air)
    connected.arm(FIRST)
    connected.feed_watchdog(FIRST)
    for value in (30_000, 40_000):
        connected.send(thrust(value), FIRST)
    air.pass_turns(0, 150)  # cflib alone gives up after 100
    assert heard_after_fade(air) == [ARM, WATCHDOG, packets.setpoint(1, 2, 3, 40_000)]
    assert air.drones[1].heard == []


def test_an_emergency_stop_goes_first_and_voids_the_setpoint(air, connected):
    fade(air)
    connected.feed_watchdog(FIRST)
    connected.send(thrust(40_000), FIRST)
    connected.emergency_stop(FIRST)
    assert heard_after_fade(air) == [STOP, WATCHDOG]


def test_a_release_is_the_last_word_even_right_before_closing(air, connected):
    with air.held:
        connected.send(thrust(0), ALL)
        connected.release(ALL)
    connected.close()
    for drone in air.drones:
        assert drone.thrusts == [0] and drone.heard[-1] == packets.RELEASE


def test_a_setpoint_that_is_not_renewed_expires(air, connected, clock):
    fade(air)
    connected.send(thrust(40_000), FIRST)
    clock.now += CHECK_PERIOD
    connected.pump()
    assert heard_after_fade(air) == []


@pytest.mark.parametrize("newer", [[], [45_000]])
def test_a_setpoint_that_cflib_repeats_through_a_fade_does_not_arrive_stale(air, connected, clock, newer):
    drone = air.drones[0]
    transmit, lost = air.transmit, []

    def lose_setpoints(index, packet):
        if packet[0] >> 4 == 3:
            lost.append(packet)
            drone.on = False
        return transmit(index, packet)

    air.transmit = lose_setpoints
    connected.send(thrust(40_000), FIRST)
    eventually(lambda: lost)
    air.pass_turns(0, 3)
    clock.now += CHECK_PERIOD
    connected.pump()
    for value in newer:
        connected.send(thrust(value), FIRST)
    air.pass_turns(0, 3)
    air.transmit = transmit
    air.pass_turns(0, 2)
    heard_after_fade(air)
    assert set(drone.thrusts) == set(newer)


def test_a_dead_drone_starves_nobody_and_is_then_dropped(air, connected, clock):
    fade(air)
    for check in range(GIVE_UP_CHECKS + 1):
        assert connected.send(thrust(20_000 + check), ALL)[1:].all()
        for index in (1, 2):
            air.pass_turns(index, 3)
            assert air.drones[index].thrusts[-1] == 20_000 + check
        clock.now += 1.01 * CHECK_PERIOD
    assert connected.send(thrust(0), ALL).tolist() == [False, True, True]
    assert "link was lost" in connected.reports[0].error
    air.pass_turns(1, 20)
    attempts = air.attempts[0]
    air.pass_turns(1, 20)
    assert air.attempts[0] == attempts


def test_our_own_stall_drops_no_link(air, connected, clock):
    with air.held:
        clock.now += 60
        connected.pump()
        assert connected.send(thrust(0), ALL).all()
    assert "ping_thread" not in [thread.name for thread in threading.enumerate()]


def test_a_locked_drone_is_revived_only_on_request(air, links):
    air.drones[1].info = LOCKED
    links.connect(PATIENCE)
    assert links.supervisor_info[1] == LOCKED
    links.connect(PATIENCE, revive=True)
    assert [drone.boots for drone in air.drones] == [0, 1, 0]
    assert [(r.connected, r.rebooted) for r in links.reports] == [(True, False), (True, True), (True, False)]
    assert links.supervisor_info[1] == READY


def test_reboot_says_why_it_cannot(air):
    air.drones[0].on = False
    with pytest.raises(LinkError, match="switch it off and on"):
        reboot(air.uris[0] + "?rate_limit=100")
    with pytest.raises(LinkError, match="only radio://"):
        reboot("udp://127.0.0.1:19850")


UNPLUG = """
import cflib.crtp.radiodriver, numpy, threading, usb.core
from radio.link import Links
from tests.radio.dongle_mock import Air, eventually
air = Air(2)
cflib.crtp.radiodriver.Crazyradio = air.dongle_class()
links = Links(air.uris)
links.connect(30)
air.usb_error = usb.core.USBError("No such device")
eventually(lambda: "Shared Radio" not in [thread.name for thread in threading.enumerate()])
print(links.send(numpy.zeros((2, 4)), numpy.ones(2, bool)))
links.close()
"""


def test_a_pulled_dongle_prints_nothing_and_lets_the_process_end():
    run = subprocess.run(
        [sys.executable, "-c", UNPLUG],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        timeout=90,
    )
    assert (run.returncode, run.stdout, run.stderr) == (0, "[ True  True]\n", "")
