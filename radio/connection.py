"""One attempt to connect to one drone through cflib, and the connection that results."""

import threading
import time
from collections.abc import Callable
from typing import Any

from cflib.crazyflie import Crazyflie
from cflib.crazyflie.log import LogConfig
from cflib.crtp.crtpstack import CRTPPacket, CRTPPort

from radio import packets, telemetry
from radio.dongle import LinkError
from radio.outbox import RadioOutbox, UdpOutbox

# cflib never repeats some of its first requests, so a handshake that is quiet for this long starts again.
STALL_SECONDS = 1.5

# Parameters that change what a roll, pitch, yaw-rate and thrust setpoint does, and the values that we need.
REQUIRED_MODES = {
    "flightmode.althold": (0,),
    "flightmode.poshold": (0,),
    "flightmode.posSet": (0,),
    "flightmode.yawMode": (2,),
    "flightmode.stabModeRoll": (1,),
    "flightmode.stabModePitch": (1,),
    "flightmode.stabModeYaw": (0,),
    "stabilizer.controller": (1, 0),  # PID, or the build's default
    "stabilizer.estimator": (
        1,
        0,
    ),  # complementary: a descent without mocap relies on its errors' known course
    "motorPowerSet.enable": (0,),
}

_POLL_SECONDS = 0.005


class Stalled(LinkError):
    """The handshake stopped short; another attempt may succeed."""


class Connection:
    """`on_telemetry(milliseconds, values)` is called from one of cflib's threads."""

    outbox: RadioOutbox | UdpOutbox

    def __init__(self, uri: str, cache: str, on_telemetry: Callable[[int, dict[str, Any]], None]) -> None:
        self.uri, self.by_radio = uri, uri.startswith("radio://")
        self.protocol = -1
        self.firmware = ""
        self.wrong_modes: tuple[str, ...] = ()
        self.answered = False  # by the firmware, not only by the drone's radio chip
        self.lost = False
        self.quiet_checks = 0  # counted up by `Links`, cleared by any packet
        self._on_telemetry = on_telemetry
        self._progress_at = 0.0
        self._has_telemetry = self._closed = False
        self._modes: dict[str, float] = {}
        cf = self._cf = Crazyflie(rw_cache=cache)
        # The ping thread costs air time, and deadlocks with a send that times out.
        cf.link_statistics.start = lambda: None
        # Reading several hundred parameters takes a shared dongle many seconds. We read the few we check.
        cf.param.request_update_of_all_params = lambda: None
        cf.packet_received.add_callback(self._heard)
        cf.add_port_callback(CRTPPort.PLATFORM, self._platform_reply)
        cf.param.add_update_callback(cb=lambda name, value: self._modes.update({name: float(value)}))
        for failure in (cf.connection_failed, cf.connection_lost):
            failure.add_callback(self._failed)

    def open(self, deadline: float, patience: float = STALL_SECONDS) -> None:
        """Block until telemetry flows, or raise LinkError. `patience` is for the first answer."""
        cf = self._cf
        self._progress_at = time.monotonic() + patience - STALL_SECONDS
        cf.open_link(self.uri)
        self._await(cf.is_connected, deadline)
        self.protocol = cf.platform.get_protocol_version()
        cf.send_packet(CRTPPacket(packets.ASK_FIRMWARE[0], packets.ASK_FIRMWARE[1:]))
        self._read_modes(deadline)
        self._start_telemetry()
        self._await(lambda: self._has_telemetry, deadline)
        self.outbox = RadioOutbox(cf.link) if self.by_radio else UdpOutbox(cf.link.socket)

    def close(self) -> threading.Thread:
        """Start closing. The thread returned ends once the driver has; with a dongle pulled out, never."""
        self._closed = self.lost = True
        # Taking the driver away keeps `close_link` from sending zero thrust, which would undo a release.
        driver, self._cf.link = self._cf.link, None
        if hasattr(self, "outbox"):
            self.outbox.close()
        closing = threading.Thread(target=_close_driver, args=(driver,), daemon=True)
        closing.start()
        threading.Thread(target=self._cf.close_link, daemon=True).start()
        return closing

    def _read_modes(self, deadline: float) -> None:
        param = self._cf.param
        names = [name for name in REQUIRED_MODES if param.toc.get_element_by_complete_name(name)]
        for name in names:
            param.request_param_update(name)
        self._await(lambda: all(name in self._modes for name in names), deadline)
        self.wrong_modes = tuple(
            f"{name} is {self._modes[name]:g}, not {REQUIRED_MODES[name][0]}"
            for name in names
            if self._modes[name] not in REQUIRED_MODES[name]
        )

    def _start_telemetry(self) -> None:
        block = LogConfig("telemetry", telemetry.PERIOD_MS)
        for name, form in telemetry.VARIABLES.items():
            if not self._cf.log.toc.get_element_by_complete_name(name):
                raise LinkError(f"its firmware does not report {name}; update it with cfclient")
            block.add_variable(name, form)
        block.data_received_cb.add_callback(self._telemetry)
        self._cf.log.add_config(block)
        block.start()

    def _await(self, done: Callable[[], bool], deadline: float) -> None:
        while not done():
            now = time.monotonic()
            if self.lost or now > self._progress_at + STALL_SECONDS:
                raise Stalled(self._stall_cause())
            if now > deadline:
                raise Stalled(
                    "it answers, but the time ran out while connecting; a new firmware's tables take "
                    "a while to download, so connect to this drone alone once"
                    if self.answered
                    else self._stall_cause()
                )
            time.sleep(_POLL_SECONDS)

    def _stall_cause(self) -> str:
        if self.answered:
            return "it stopped answering while connecting; check its battery and range, and restart it"
        if self.by_radio:
            return "no answer; switch it on, and check the channel, data rate and address in its URI"
        return "no answer; start the simulator, and check the host and port in the URI"

    def _heard(self, packet: CRTPPacket) -> None:
        self.quiet_checks = 0
        if (packet.port, packet.channel) != (CRTPPort.LINKCTRL, 3):  # 15:3 is an empty acknowledgement
            self.answered, self._progress_at = True, time.monotonic()

    def _platform_reply(self, packet: CRTPPacket) -> None:
        if packet.channel == 1 and packet.data[:1] == packets.ASK_FIRMWARE[1:]:
            tag = packet.data[1:].partition(b"\0")[0].decode(errors="replace")
            self.firmware = "".join(filter(str.isprintable, tag))

    def _telemetry(self, stamp: int, values: dict[str, Any], _block: LogConfig) -> None:
        if not self._closed:
            self._on_telemetry(stamp, values)
            self._has_telemetry = True

    def _failed(self, _uri: str, _message: str) -> None:
        self.lost = True


def _close_driver(driver: Any) -> None:
    if driver is not None:
        driver.in_queue.put(None)  # wakes the thread that `close_link` waits for
        driver.close()
