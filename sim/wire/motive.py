"""A stand-in for Motive's streaming server, with the faults of the wire."""

import socket
import struct
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sim import rotation
from sim.faults import ABSENT, TRACKED, Fault, Frame
from sim.wire import natnet
from sim.wire.natnet import Body, Timing, Version
from sim.wire.udp import Address, Port
from sim.world import World

KEEP_ALIVE_EXPIRY = 5.0  # s of the world's time
LONGEST_PROCESSING = 0.01  # s from exposure to transmission; any further delay is the network's
_STRANGER_POSE = (1.0, 0.02, 0.02, 0.0, 0.0, 0.0, 1.0)


@dataclass(frozen=True)
class _Scene:
    """What Motive streams under the faults in force."""

    version: Version
    names: tuple[str, ...]  # of the drones, then of bodies that are no drone
    extras: bool


class Motive:
    def __init__(
        self,
        world: World,
        names: Sequence[str],
        up_axis: str,
        version: Version,
        commands: Port,
        data: Port,
        group: str | None,
    ) -> None:
        self._world = world
        self._plain = _Scene(version, tuple(names), extras=False)
        self._y_up = up_axis == "y"
        self._commands, self._data, self._group = commands, data, group
        self._faults = [f for f in world.faults if f.layer == "wire" or f.kind in ("restart", "slow_rate")]
        self._clients: dict[Address, float] = {}  # when each last kept its stream alive
        self._streamed = self._scene()
        self._frames_sent = 0
        if group is not None:
            interface = socket.inet_aton(data.socket.getsockname()[0])
            data.socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, interface)

    def answer(self) -> None:
        """Answer one waiting command."""
        received = self._commands.receive()
        if received is None or len(received[0]) < 4 or self._is_down():
            return
        datagram, sender = received
        reply = self._reply(int.from_bytes(datagram[:2], "little"), datagram[4:], sender)
        if reply:
            self._commands.send(reply, sender)

    def _reply(self, kind: int, payload: bytes, sender: Address) -> bytes | None:
        if kind == natnet.CONNECT or (kind == natnet.KEEP_ALIVE and sender in self._clients):
            self._clients[sender] = self._world.time
        match kind:
            case natnet.CONNECT | natnet.DISCOVERY:
                return natnet.server_info(self._scene().version, self._data.number, self._group)
            case natnet.KEEP_ALIVE:
                return None
            case natnet.DISCONNECT:
                self._clients.pop(sender, None)
                return None
            case natnet.ASK_MODELS:
                scene = self._scene()
                bodies = [(body_id(index), name) for index, name in enumerate(scene.names)]
                listed = {*self._world.rigid_bodies, *range(len(self._plain.names), len(bodies))}
                bodies = [body for index, body in enumerate(bodies) if index in listed]
                return natnet.models(scene.version, bodies, scene.extras)
            case natnet.ECHO if len(payload) >= 8 and self._scene().version >= (3, 0):
                return natnet.message(natnet.ECHO_REPLY, payload[:8] + struct.pack("<Q", _ticks(0.0)))
            case natnet.REQUEST if payload.split(b"\0")[0] == b"FrameRate":
                rate = min([self._world.rate_hz, *(fault.amount for fault in self._active("slow_rate"))])
                return natnet.message(natnet.RESPONSE, struct.pack("<f", rate))
        return natnet.message(natnet.NOT_UNDERSTOOD)

    def stream(self, frames: list[Frame], lateness: float) -> None:
        """Send frames from a world that is `lateness` seconds behind the wall clock."""
        audience = self._audience()
        if not audience or self._active("no_frames"):
            return
        for frame in frames:
            age = self._world.time + lateness - (frame.arrival - frame.latency)
            for datagram in self._encode(frame, age):
                for address in audience:
                    self._data.send(datagram, address)

    def _audience(self) -> list[Address]:
        if self._is_down():
            self._clients.clear()
            return []
        expired = self._world.time - KEEP_ALIVE_EXPIRY
        self._clients = {client: heard for client, heard in self._clients.items() if heard > expired}
        return list(self._clients) if self._group is None else [(self._group, self._data.number)]

    def _encode(self, frame: Frame, age: float) -> list[bytes]:
        scene, before = self._scene(), self._streamed
        self._streamed = scene
        flags = (
            natnet.MODELS_CHANGED * (scene != before)
            | natnet.EDIT_MODE * (not frame.live)
            | natnet.LAYOUT_CHANGED * (scene.version != before.version)
        )
        exposure = _ticks(age)
        transmit = exposure + round(min(age, LONGEST_PROCESSING) * natnet.TICKS_PER_SECOND)
        timing = Timing(frame.number, frame.stamp, exposure, transmit)
        bodies = self._bodies(frame, len(scene.names))
        cloud = np.zeros((0, 3)) if frame.markers is None else frame.markers
        markers = (rotation.y_up(cloud) if self._y_up else cloud).tolist() if len(cloud) else ()
        datagrams = [natnet.frame(scene.version, timing, bodies, flags, scene.extras, markers=markers)]
        self._frames_sent += 1
        for fault in self._active("malformed"):
            turn, remainder = divmod(self._frames_sent, round(fault.amount))
            if remainder == 0:
                datagrams.append(_malformed(turn, scene, timing, bodies))
        return datagrams

    def _bodies(self, frame: Frame, total: int) -> list[Body]:
        position, quaternion = frame.position, frame.quaternion
        if self._y_up:
            position, quaternion = rotation.y_up(position), rotation.y_up(quaternion)
        poses = np.concatenate((position, quaternion), axis=1).tolist()
        bodies = [
            Body(body_id(index), pose, status == TRACKED)
            for index, (pose, status) in enumerate(zip(poses, frame.status.tolist(), strict=True))
            if status != ABSENT
        ]
        bodies += [Body(body_id(index), _STRANGER_POSE, True) for index in range(len(poses), total)]
        return bodies[::-1]  # Motive's frames do not follow the order of its model list

    def _scene(self) -> _Scene:
        if not self._faults:
            return self._plain
        version, names = self._plain.version, list(self._plain.names)
        count = len(names)
        for fault in self._active("rename"):
            for row in fault.rows(count):
                names[row] = names[row].swapcase()
        for fault in self._active("duplicate_name"):
            names += [names[row] for row in fault.rows(count)]
        for fault in self._active("natnet_version"):
            version = divmod(round(10 * fault.amount), 10)
        extras = bool(self._active("extra_assets"))
        return _Scene(version, (*names, *["Tripod"] * extras), extras)

    def _active(self, kind: str) -> list[Fault]:
        return [
            fault for fault in self._faults if fault.kind == kind and fault.active(self._world.fault_time)
        ]

    def _is_down(self) -> bool:
        """Unreachable, or restarting; either way it forgets its unicast clients."""
        fault_time = self._world.fault_time
        restarting = any(0 <= fault_time - fault.start < fault.amount for fault in self._active("restart"))
        return restarting or bool(self._active("mocap_unreachable"))


def body_id(index: int) -> int:
    """Arbitrary and unordered, as in a lab that has been used."""
    return (2015 + 3001 * index) % 8191 + 1


def _ticks(ago: float) -> int:
    """Motive's high-resolution clock, `ago` seconds back. It has an epoch of its own."""
    return round((time.monotonic() + 86_400 - ago) * natnet.TICKS_PER_SECOND)


def _malformed(turn: int, scene: _Scene, timing: Timing, bodies: list[Body]) -> bytes:
    def encoded(false_count: int | None = None) -> bytes:
        return natnet.frame(scene.version, timing, bodies, 0, scene.extras, false_count)

    whole = encoded()
    cut = whole[: 4 + (37 * turn) % (len(whole) - 4)]
    variants = (cut, natnet.message(natnet.FRAME, cut[4:]), encoded(-1), encoded(2**30), whole[:2])
    return variants[turn % len(variants)]
