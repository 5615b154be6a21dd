"""What the servers that stream over TCP share: clients that come and go, and are never waited for."""

import socket
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sim import rotation
from sim.faults import TRACKED, Fault, Frame
from sim.world import World

_MOST_UNSENT = 1 << 22  # bytes, after which a client is dropped


@dataclass
class Client:
    socket: socket.socket
    unsent: bytes
    unread: bytes = b""
    streaming: bool = False


class StreamServer:
    """A subclass gives the `greeting`, the `reply` to what a client has sent, and each frame's bytes."""

    def __init__(self, world: World, names: Sequence[str], y_up: bool, host: str, port: int) -> None:
        self.world, self._y_up = world, y_up
        self.bodies = {row: names[row] for row in world.rigid_bodies}
        self._listener = socket.create_server((host, port))
        self._listener.setblocking(False)
        self.port: int = self._listener.getsockname()[1]
        self._clients: list[Client] = []

    def greeting(self) -> bytes:
        raise NotImplementedError

    def reply(self, client: Client) -> bytes:
        """Consume `client.unread`, as far as it holds whole messages."""
        raise NotImplementedError

    def encode(self, frame: Frame) -> bytes:
        raise NotImplementedError

    def fault(self, kind: str) -> Fault | None:
        """One of that kind that is in force."""
        return next(
            (f for f in self.world.faults if f.kind == kind and f.active(self.world.fault_time)), None
        )

    def poses(self, frame: Frame) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """The position and quaternion of each body that is tracked, in the server's axes."""
        position, quaternion = self.in_own_axes(frame.position), self.in_own_axes(frame.quaternion)
        return {row: (position[row], quaternion[row]) for row in self.bodies if frame.status[row] == TRACKED}

    def markers(self, frame: Frame) -> list[list[float]]:
        """In millimetres."""
        return [] if frame.markers is None else (1000 * self.in_own_axes(frame.markers)).tolist()

    def in_own_axes(self, rows: np.ndarray) -> np.ndarray:
        return rotation.y_up(rows) if self._y_up else rows

    def stream(self, frames: list[Frame], lateness: float) -> None:
        try:
            link = self._listener.accept()[0]
        except OSError:
            pass
        else:
            link.setblocking(False)
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._clients.append(Client(link, self.greeting()))
        data = b"".join(self.encode(frame) for frame in frames) if self._clients else b""
        self._clients = [client for client in self._clients if self._serve(client, data)]

    def _serve(self, client: Client, data: bytes) -> bool:
        try:
            with suppress(BlockingIOError):
                if not (received := client.socket.recv(1 << 16)):
                    raise ConnectionError
                client.unread += received
                client.unsent += self.reply(client)
            client.unsent += data * client.streaming
            with suppress(BlockingIOError):
                client.unsent = client.unsent[client.socket.send(client.unsent) :]
            if len(client.unsent) > _MOST_UNSENT:
                raise ConnectionError
        except OSError:
            client.socket.close()
            return False
        return True

    def close(self) -> None:
        for link in (self._listener, *(client.socket for client in self._clients)):
            link.close()
