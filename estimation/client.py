"""A NatNet client for Linux: the sockets around `Session`."""

import contextlib
import ipaddress
import math
import select
import socket
import struct
import time
from collections.abc import Sequence

from estimation import natnet
from estimation.frames import Frame, MocapError
from estimation.session import OLDEST, Session

MAX_BACKLOG = 256  # datagrams read by one call of `receive`

_SO_TIMESTAMPNS = 35  # Linux; Python does not name it
_TIMESPEC = struct.Struct("ll")
_ANCILLARY_SIZE = 64
_RECEIVE_BUFFER = 1 << 20


class NatNetClient:
    """Poses of the rigid bodies `names` from the Motive at `host`, by unicast or multicast as it streams.

    `interface` is this machine's address on Motive's network (default: as routed), and `scale` the
    metres in one streamed unit. With `markers` each frame has the marker cloud too.
    """

    def __init__(
        self,
        host: str,
        names: Sequence[str],
        up_axis: str = "y",
        command_port: int = 1510,
        interface: str | None = None,
        scale: float = 1.0,
        markers: bool = False,
    ) -> None:
        self._session = Session(names, up_axis, scale, markers)
        self._host, self._port, self._interface = host, command_port, interface
        self._address = self._local = self._trouble = ""
        self._command: socket.socket | None = None
        self._data: socket.socket | None = None
        self._group: tuple[str, int] | None = None
        self._open: dict[int, socket.socket] = {}
        self._poller = select.poll()
        self._last_arrival = -math.inf

    @property
    def body_names(self) -> list[str]:
        """Every rigid body in Motive's model list, repeats included."""
        return [name for name, _ in self._session.models or ()]

    @property
    def frame_rate(self) -> float | None:
        return self._session.frame_rate

    @property
    def rejected(self) -> int:
        """Datagrams that were malformed or came from another address."""
        return self._session.rejected

    @property
    def description(self) -> str:
        server = self._session.server
        if server is None:
            return "not connected"
        transport = "multicast" if server.multicast else "unicast or multicast" if self._group else "unicast"
        return f"{server.application}, NatNet {server.version[0]}.{server.version[1]}, {transport}"

    @property
    def sockets(self) -> list[socket.socket]:
        """What to wait on before `receive(0)`. A reconnection can change them."""
        return list(self._open.values())

    def connect(self, timeout: float = 3.0) -> None:
        """Return once frames are arriving. After a MocapError the client keeps trying within `receive`."""
        deadline = time.monotonic() + timeout
        if self._command is None:
            self._open_command_socket()
        if not self.receive(deadline - time.monotonic()):
            raise MocapError(self._failed_step(timeout))
        if shared := self._session.shared_ids():
            raise MocapError(
                f"The streaming ID of {', '.join(map(repr, shared))} belongs to more than one rigid body. "
                "Give each its own in Motive's rigid-body properties."
            )

    def receive(self, timeout: float) -> list[Frame]:
        """The frames that have arrived, oldest first; sleeps up to `timeout` seconds for the first."""
        session, poll = self._session, self._poller.poll
        now = time.monotonic()
        deadline = now + timeout
        frames: list[Frame] = []
        budget = MAX_BACKLOG
        while True:
            ready = poll(1000 * max(min(deadline, session.next_due) - now, 0.0))
            while ready and budget > 0:
                for descriptor, _ in ready:
                    budget -= 1
                    if frame := self._read(self._open[descriptor]):
                        frames.append(frame)
                ready = poll(0)
            now = time.monotonic()
            # Only with the backlog read can the session tell a silent Motive from our own delay.
            if now >= session.next_due and not (ready and frames):
                self._converse(now)
            if frames or now >= deadline:
                return frames
            budget = MAX_BACKLOG

    def close(self) -> None:
        if self._session.server:
            self._send(natnet.message(natnet.DISCONNECT))
        for sock in self.sockets:
            self._discard(sock)
        self._command = self._data = self._group = None

    def _read(self, sock: socket.socket) -> Frame | None:
        try:
            data, ancillary, _, sender = sock.recvmsg(65535, _ANCILLARY_SIZE)
        except OSError:
            return None
        if sender[0] != self._address:
            self._session.reject(f"it came from {sender[0]}")
            return None
        # The kernel stamps by the wall clock, which can be stepped: keep arrivals in order and in the past.
        wall, arrival = time.time(), time.monotonic()
        if ancillary:
            seconds, nanoseconds = _TIMESPEC.unpack(ancillary[0][2])
            arrival = max(arrival - max(wall - seconds - 1e-9 * nanoseconds, 0.0), self._last_arrival)
        frame = self._session.accept(data, arrival)
        if frame:
            self._last_arrival = arrival
        return frame

    def _converse(self, now: float) -> None:
        self._follow_transport()
        for request in self._session.requests(now):
            self._send(request)

    def _send(self, request: bytes) -> None:
        if self._command is not None:
            with contextlib.suppress(OSError):  # an unplugged cable shows as silence
                self._command.sendto(request, (self._address, self._port))

    def _open_command_socket(self) -> None:
        try:
            self._address = socket.gethostbyname(self._host)
            with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as route:
                route.connect((self._address, self._port))  # sends nothing
                self._local = socket.gethostbyname(self._interface or route.getsockname()[0])
        except (OSError, UnicodeError) as error:
            raise MocapError(
                f"No way to Motive at {self._host}: {error}. Check the address and the network cable."
            ) from None
        try:
            self._command = self._listen((self._local, 0))
        except OSError as error:
            raise MocapError(
                f"The interface {self._local} cannot be used: {error.strerror}. "
                "Give this machine's own IPv4 address on Motive's network, or leave it out."
            ) from None

    def _follow_transport(self) -> None:
        server, wanted = self._session.server, None
        if server is None or self._command is None:
            return
        # Before 3.0 a server does not say how it streams, so listen both ways to one on another machine.
        if server.multicast or (
            server.multicast is None and not ipaddress.ip_address(self._address).is_loopback
        ):
            wanted = server.group, server.data_port
        if wanted == self._group:
            return
        if self._data:
            self._discard(self._data)
        self._data, self._group, self._trouble = None, None, ""
        if wanted:
            try:
                self._data, self._group = self._listen(wanted, join=True), wanted
            except OSError as error:
                self._trouble = f" Joining {wanted[0]}:{wanted[1]} failed: {error.strerror}."

    def _listen(self, address: tuple[str, int], join: bool = False) -> socket.socket:
        sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            sock.setblocking(False)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _RECEIVE_BUFFER)
            sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, join)
            # Not to the group: with "Multicast as Broadcast" on, Motive sends to the network's broadcast address.
            sock.bind(("", address[1]) if join else address)
            if join:
                membership = socket.inet_aton(address[0]) + socket.inet_aton(self._local)
                sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        except OSError:
            sock.close()
            raise
        self._open[sock.fileno()] = sock
        self._poller.register(sock, select.POLLIN)
        return sock

    def _discard(self, sock: socket.socket) -> None:
        self._poller.unregister(sock)
        del self._open[sock.fileno()]
        sock.close()

    def _failed_step(self, timeout: float) -> str:
        session, server = self._session, self._session.server
        where = f"{self._host}:{self._port}"
        if server is None:
            step = (
                f"No answer from Motive at {where} within {timeout:g} s. In Motive's streaming settings, "
                "enable NatNet and set Local Interface to that address; check the command port and firewall."
            )
        elif not session.supported:
            step = (
                f"{where} ({self.description}) is not supported. Use NatNet {OLDEST[0]}.{OLDEST[1]} to 4.x."
            )
        elif session.models is None:
            step = (
                f"No model list from {where} ({self.description}). "
                "Disable the assets that you do not fly, and let fragmented UDP through the firewall."
            )
        else:
            route = f"UDP to {server.group}:{server.data_port}" if self._group else "Motive's UDP"
            step = (
                f"No frames from {where} ({self.description}), though it answers.{self._trouble} "
                f"Put Motive in Live mode with streaming on, and let {route} through the firewall "
                f"to {self._local}{', or switch Motive to unicast' if self._group else ''}."
            )
        if session.rejected:
            step += f" {session.rejected} datagrams were rejected; the last because {session.last_rejection}."
        return step
