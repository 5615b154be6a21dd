"""Requests from dashboards, other terminals and users' scripts to the supervisor: JSON datagrams."""

import json
import socket
from pathlib import Path
from typing import Any

from stack.messages.registry import hand_to_owner
from stack.messages.vocabulary import Request

_MOST_PER_STEP = 64


def send_request(path: str, command: str, **arguments: Any) -> bool:
    """False if the supervisor is gone or is not reading."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
        link.settimeout(0.2)
        try:
            link.sendto(json.dumps({"command": command, **arguments}).encode(), path)
        except OSError:
            return False
    return True


class Inbox:
    def __init__(self, path: str) -> None:
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.bind(path)
        hand_to_owner(Path(path))
        self._socket.setblocking(False)

    def drain(self) -> list[Request]:
        requests = []
        for _ in range(_MOST_PER_STEP):
            try:
                request = json.loads(self._socket.recv(16384))
            except BlockingIOError:
                break
            except (ValueError, RecursionError):
                continue
            if isinstance(request, dict):
                requests.append(request)
        return requests

    def close(self) -> None:
        self._socket.close()
