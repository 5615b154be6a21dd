"""A UDP socket that never blocks, and loses what it cannot send."""

import socket
from contextlib import suppress

Address = tuple[str, int]


class Port:
    def __init__(self, host: str, number: int = 0, shared: bool = False) -> None:
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, shared)
            self.socket.bind((host, number))
        except OSError as error:
            self.socket.close()
            raise OSError(error.errno, f"cannot serve on {host}:{number}: {error.strerror}") from None
        self.socket.setblocking(False)
        self.number: int = self.socket.getsockname()[1]

    def receive(self) -> tuple[bytes, Address] | None:
        try:
            return self.socket.recvfrom(2048)
        except OSError:
            return None

    def send(self, datagram: bytes, address: Address) -> None:
        with suppress(OSError):
            self.socket.sendto(datagram, address)
