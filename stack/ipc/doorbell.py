"""Wakes a sleeping stage. Made before the fork, so that every process holds it."""

import os
import select


class Doorbell:
    def __init__(self) -> None:
        self._fd = os.eventfd(0, os.EFD_NONBLOCK)
        self._poll = select.poll()
        self._poll.register(self._fd, select.POLLIN)

    def ring(self) -> None:
        os.eventfd_write(self._fd, 1)

    def wait(self, timeout: float) -> bool:
        """Sleep until rung, or for `timeout` seconds. One process waits on each bell."""
        if not self._poll.poll(timeout * 1000):
            return False
        os.eventfd_read(self._fd)
        return True

    def close(self) -> None:
        os.close(self._fd)
