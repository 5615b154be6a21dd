"""cflib's process-wide state: its drivers, its noise, and the dongle itself."""

import errno
import functools
import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import cflib.crtp
from cflib.crtp import radiodriver
from cflib.crtp.udpdriver import UdpDriver
from cflib.utils.power_switch import PowerSwitch

from radio.budget import RadioUri, dongle_of, parse_uri

_log = logging.getLogger(__name__)
_log.addHandler(logging.NullHandler())


class LinkError(Exception):
    """A drone or dongle cannot be used. The message names the cause and the fix."""


@functools.cache
def prepare_cflib() -> None:
    cflib.crtp.CLASSES[:0] = [radiodriver.RadioDriver, UdpDriver]
    # cflib gives up after 100 lost packets, which a drone alone on its dongle reaches in a short fade.
    # `Links` gives up by time instead.
    radiodriver.set_retries_before_disconnect(sys.maxsize)
    logging.getLogger("cflib").addHandler(logging.NullHandler())
    threading.excepthook = functools.partial(_log_cflib_failure, threading.excepthook)


def _log_cflib_failure(otherwise, failure: threading.ExceptHookArgs) -> None:  # type: ignore[no-untyped-def]
    """cflib's threads die noisily when a dongle is pulled out. The silent link is what gets reported."""
    if type(failure.thread).__module__.startswith("cflib."):
        _log.warning("a cflib thread ended: %r", failure.exc_value)
    else:
        otherwise(failure)


@contextmanager
def held_open(uri: str) -> Iterator[None]:
    """Keep a URI's dongle open, since cflib resets it whenever its last link closes."""
    try:
        dongle = radiodriver.RadioManager.open(radiodriver.RadioDriver.parse_uri(uri)[0])
    except Exception as error:  # cflib raises plain Exception
        raise LinkError(_dongle_trouble(dongle_of(uri), error)) from None
    try:
        yield
    finally:
        dongle.close()


def reboot(uri: str) -> None:
    """Power-cycle a drone's flight controller by radio, which takes a second. A flying drone falls."""
    if not isinstance(parse_uri(uri), RadioUri):
        raise LinkError(f"{uri} cannot be rebooted from here; only radio:// drones can")
    prepare_cflib()
    with held_open(uri):
        try:
            PowerSwitch(uri.partition("?")[0]).stm_power_cycle()
        except Exception:  # cflib raises plain Exception
            raise LinkError(f"{uri} did not acknowledge the reboot; switch it off and on") from None


def _dongle_trouble(name: str, error: Exception) -> str:
    code = getattr(error, "errno", None)
    # Without permission pyusb cannot read a serial number, and blames the device's "langid".
    if code in (errno.EACCES, errno.EPERM) or "langid" in str(error):
        return (
            f"no permission to use the Crazyradio {name}; add a udev rule for USB device 1915:7777 "
            "(see docs/radio.md) and plug it in again"
        )
    if code == errno.EBUSY:
        return f"the Crazyradio {name} is in use; close cfclient or whichever program holds it"
    if "Cannot find" in str(error):
        return f"no Crazyradio {name} was found; plug it in, and note that dongles count from 0"
    return f"the Crazyradio {name} cannot be opened ({error}); plug it in again"
