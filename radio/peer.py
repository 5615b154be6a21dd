"""Stock cflib on a given dongle, as the peer in benchmarks and the oracle in tests. No flight uses it."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from unittest import mock

from cflib.crazyflie import Crazyflie
from cflib.crtp import radiodriver

from radio.errors import LinkError


@contextmanager
def stock_cflib(device: Any, uris: Sequence[str], cache: str, patience: float) -> Iterator[list[Any]]:
    """A connected `Crazyflie` for each URI, through cflib's own radio driver. USB is never searched."""
    with (
        mock.patch("cflib.drivers.crazyradio._find_devices", lambda: [device]),
        mock.patch("cflib.crtp.CLASSES", [radiodriver.RadioDriver]),
        mock.patch.object(radiodriver.RadioManager, "_radios", []),
    ):
        crazyflies, connected = [Crazyflie(rw_cache=cache) for _ in uris], threading.Semaphore(0)
        try:
            for crazyflie, uri in zip(crazyflies, uris, strict=True):
                crazyflie.connected.add_callback(lambda _: connected.release())
                crazyflie.open_link(uri)
            if not all(connected.acquire(timeout=patience) for _ in uris):
                raise LinkError("stock cflib did not connect")
            yield crazyflies
        finally:
            for crazyflie in crazyflies:
                crazyflie.close_link()
