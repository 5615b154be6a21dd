"""Wakes a sleeping stage. Made before the fork, so that every process holds it."""

import os
import select


class Doorbell:
    def __init__(self) -> None:
        self._fd = os.eventfd(0, os.EFD_NONBLOCK)
        self._poll = select.epoll()
        # Each ring is an edge, so the counter need never be read: one system call per wake-up.
        self._poll.register(self._fd, select.EPOLLIN | select.EPOLLET)

    def ring(self) -> None:
        os.eventfd_write(self._fd, 1)

    def wait(self, timeout: float) -> bool:
        """Sleep until rung, or for `timeout` seconds. One process waits on each bell."""
        return bool(self._poll.poll(timeout, 1))

    def close(self) -> None:
        self._poll.close()
        os.close(self._fd)
