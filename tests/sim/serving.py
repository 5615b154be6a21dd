"""A lab server that tests drive by hand, or from a thread."""

import socket
import struct
import threading
import time
from contextlib import closing, contextmanager

from sim import LabServer


def served(world, **settings):
    return closing(LabServer(world, [f"cf{i + 1}" for i in range(len(world.position))], **settings))


@contextmanager
def running(server):
    stop = threading.Event()
    thread = threading.Thread(target=server.serve, args=(lambda: not stop.is_set(), lambda: None))
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def eventually(condition, patience=20.0):
    deadline = time.monotonic() + patience
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.002)


class Peer:
    """A bare socket on loopback, where a datagram has arrived when its send returns."""

    def __init__(self, server, port):
        self.server, self.address = server, ("127.0.0.1", port)
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.bind(("127.0.0.1", 0))
        self.socket.setblocking(False)

    def close(self):
        self.socket.close()

    def ask(self, datagram):
        self.socket.sendto(datagram, self.address)
        self.server.poll(1.0)
        return self.drain()

    def command(self, kind, payload=b""):
        """A NatNet command."""
        return self.ask(struct.pack("<HH", kind, len(payload)) + payload)

    def drain(self):
        datagrams = []
        while True:
            try:
                datagrams.append(self.socket.recv(65536))
            except BlockingIOError:
                return datagrams

    def ticks(self, count):
        datagrams = []
        for _ in range(count):
            self.server.tick()
            datagrams += self.drain()
        return datagrams
