"""Requests from dashboards, other terminals and users' scripts to the supervisor: JSON datagrams."""

import json
import socket
from pathlib import Path
from typing import Any

from stack.messages.registry import hand_to_owner
from stack.messages.vocabulary import Request

_MOST_PER_STEP = 64
_LARGEST_DATAGRAM = 200_000  # bytes: what Linux allows by default


def send_request(path: str, command: str, **arguments: Any) -> bool:
    """False if the supervisor is gone or is not reading."""
    return send_requests(path, [{"command": command, **arguments}])


def send_requests(path: str, requests: list[Request]) -> bool:
    """In order, and in as few datagrams as will hold them."""
    datagram, half = json.dumps(requests).encode(), len(requests) // 2
    if len(datagram) > _LARGEST_DATAGRAM and half:
        return send_requests(path, requests[:half]) and send_requests(path, requests[half:])
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
        link.settimeout(0.2)
        try:
            link.sendto(datagram, path)
        except OSError:
            return False
    return True


class Inbox:
    def __init__(self, path: str) -> None:
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.bind(path)
        hand_to_owner(Path(path))
        self._socket.setblocking(False)
        self._buffer = bytearray(_LARGEST_DATAGRAM)

    def drain(self) -> list[Request]:
        requests = []
        for _ in range(_MOST_PER_STEP):
            try:
                batch = json.loads(self._buffer[: self._socket.recv_into(self._buffer)])
            except BlockingIOError:
                break
            except (ValueError, RecursionError):
                continue
            requests += [
                each for each in (batch if isinstance(batch, list) else [batch]) if isinstance(each, dict)
            ]
        return requests

    def close(self) -> None:
        self._socket.close()
