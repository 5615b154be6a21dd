"""A world served over UDP, so that a stack cannot tell it from a lab."""

import select
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from functools import partial

from sim.faults.kinds import of_layers
from sim.wire import natnet
from sim.wire.crazyflie import Crazyflie
from sim.wire.motive import Motive
from sim.wire.qualisys import Qtm
from sim.wire.tcp import StreamServer
from sim.wire.udp import Port
from sim.wire.usb import Bus
from sim.wire.vicon import ViconTracker
from sim.wire.vrpn import Vrpn
from sim.world import World

_OTHER_SYSTEMS = {"vicon": ViconTracker, "qualisys": Qtm, "vrpn": Vrpn}
_MOST_ROUNDS = 256  # datagrams per socket in one poll, so that a flood cannot stop the world


class LabServer:
    """Motive on `command_port`, and a Crazyflie on each of `uris`; `names` are the rigid bodies'.

    Every port is bound here and no thread is started, so the server may be used in a forked child.
    Port 0 means any free one. Frames go by unicast unless `multicast_group` is given.
    With `radio_uris` the drones are behind mock dongles with `dongle_firmware`, on the bus at `usb_port`.
    Another `system` ("vicon", "qualisys" or "vrpn") stands in Motive's place; `command_port` is then what its
    client is to be given.
    """

    def __init__(
        self,
        world: World,
        names: Sequence[str],
        up_axis: str = "y",
        natnet_version: tuple[int, int] = (4, 1),
        host: str = "127.0.0.1",
        command_port: int = 0,
        multicast_group: str | None = None,
        data_port: int = 0,
        radio_uris: Sequence[str] | None = None,
        dongle_firmware: float = 5.4,
        system: str = "optitrack",
    ) -> None:
        count, version = len(world.position), (natnet_version[0], natnet_version[1])
        if len(names) != count + (len(world.bodies.position) if world.bodies else 0):
            raise ValueError(f"{len(names)} names were given for {count} drones")
        if up_axis not in ("y", "z"):
            raise ValueError(f"up_axis must be 'y' or 'z', not {up_axis!r}")
        if not natnet.OLDEST <= version <= natnet.NEWEST:
            raise ValueError(f"natnet_version must lie between {natnet.OLDEST} and {natnet.NEWEST}")
        if system != "optitrack" and system not in _OTHER_SYSTEMS:
            raise ValueError(f"system must be optitrack, {', '.join(_OTHER_SYSTEMS)}, not {system!r}")
        of_layers(world.faults, count, "wire")
        self.world = world
        with ExitStack() as opened:

            def bind(number: int = 0, shared: bool = False) -> Port:
                port = Port(host, number, shared)
                opened.enter_context(port.socket)
                return port

            # A multicast client on this machine binds the data port as well.
            self._commands, data = bind(command_port), bind(data_port, shared=multicast_group is not None)
            radios = [bind() for _ in range(1 if radio_uris else count)]
            self.bus = Bus(world, radio_uris, dongle_firmware, radios[0]) if radio_uris else None
            self._motive = Motive(world, names, up_axis, version, self._commands, data, multicast_group)
            self.command_port, self.data_port = self._commands.number, data.number
            self._cameras: Motive | StreamServer = self._motive
            if system != "optitrack":
                above_base = system == "qualisys"  # its little-endian port is the one after its base port
                y_up, port = up_axis == "y" and system != "vicon", command_port and command_port + above_base
                self._cameras = opened.enter_context(
                    closing(_OTHER_SYSTEMS[system](world, names, y_up, host, port))
                )
                self.command_port = self._cameras.port - above_base
            self._sockets = opened.pop_all()
        self.usb_port = radios[0].number if self.bus else None
        self.uris = list(radio_uris or (f"udp://{host}:{port.number}" for port in radios))
        # Echoes are timed, and a dongle's user is waiting. Other packets wait for the next tick.
        self._urgent: dict[int, Callable[[], None]] = {self._commands.socket.fileno(): self._motive.answer}
        if self.bus:
            self._crazyflies = [chip.crazyflie for chip in self.bus.chips]
            self._urgent[radios[0].socket.fileno()] = self.bus.answer
        else:
            self._crazyflies = [Crazyflie(world, index, port.send) for index, port in enumerate(radios)]
        self._handlers = {
            port.socket.fileno(): partial(_pass_datagram, port, crazyflie)
            for port, crazyflie in zip(radios, self._crazyflies, strict=False)
        } | self._urgent
        self._poller = select.poll()
        for descriptor in self._handlers:
            self._poller.register(descriptor, select.POLLIN)

    def poll(self, timeout: float = 0.0) -> None:
        """Wait up to `timeout` seconds for a datagram, then handle all that are waiting."""
        wait = max(0.0, 1000 * timeout)
        for _ in range(_MOST_ROUNDS):
            ready = self._poller.poll(wait)
            if not ready:
                return
            for descriptor, _ in ready:
                self._handlers[descriptor]()
            wait = 0

    def tick(self, lateness: float = 0.0) -> None:
        """Step the world, and send its frames and telemetry. `lateness` (s) ages the frames' time stamps."""
        frames = self.world.step()
        for crazyflie in self._crazyflies:
            crazyflie.stream_logs()
        # Last, because a frame wakes the stack, which may need this core.
        self._cameras.stream(frames, lateness)

    def serve(self, keep_going: Callable[[], bool], on_tick: Callable[[], None]) -> None:
        """Tick in real time while `keep_going()`, calling `on_tick` after each tick.

        The world's time stays tied to `time.monotonic`: ticks missed in a stall are made up at once.
        """
        origin = time.monotonic() - self.world.time
        while keep_going():
            due = origin + self.world.time + 1 / self.world.rate_hz
            # Jitter holds some frames until just after a tick; they must not wait for the next one.
            if origin + self.world.next_arrival < due - 0.5 / self.world.rate_hz:
                self._wait(origin + self.world.next_arrival)
                self._cameras.stream(self.world.take_straggler(), time.monotonic() - origin - self.world.time)
            self._wait(due)
            self.poll()
            self.tick(time.monotonic() - due)
            on_tick()

    def _wait(self, until: float) -> None:
        while (remaining := until - time.monotonic()) > 0:
            for descriptor in select.select(self._urgent, [], [], remaining)[0]:
                self._urgent[descriptor]()

    def close(self) -> None:
        self._sockets.close()


def _pass_datagram(port: Port, crazyflie: Crazyflie) -> None:
    if received := port.receive():
        crazyflie.take(*received)
