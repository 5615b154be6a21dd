"""A Crazyradio on USB: one packet out, one acknowledgement back."""

import errno
import struct
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from time import monotonic, sleep
from typing import Any

import libusb_package
import usb.core
from cflib.drivers.crazyradio import CRADIO_PID, CRADIO_VID, Crazyradio

from radio.budget import SOUND_FIRMWARE, DongleFacts
from radio.errors import LinkError
from radio.uri import BIT_RATES, RadioUri

# The pyusb device of a dongle's number or serial number, or None.
FindDevice = Callable[[str], Any]

# From crazyradio2-firmware's docs/development/compatible-usb-protocol.md.
_OUT, _IN, _VENDOR_REQUEST, _SET_INLINE_MODE = 0x01, 0x81, 0x40, 0x23
_INLINE_HEADER, _WANTS_ACK = 8, 0x10
_ACKNOWLEDGED = 1
_SET_CHANNEL, _SET_ADDRESS, _SET_DATA_RATE = 1, 2, 3

HUNG_SECONDS = 1.0  # of nothing but failures; by then its drones' watchdogs have stopped them
_HUNG_FAILURES = 4  # so that a stall of our own is not taken for the dongle's
_REQUEST_MS = 50  # twenty times what a control transfer takes
_ANSWER_MS = 220  # the dongle takes 200 ms to restart a stuck radio (its esb.c)
_QUIET_MS = 10  # longer than a packet with all of its repeats
_MOST_STALE = 16  # answers; the dongle queues ten packets


class DongleLost(LinkError):
    """It was pulled out, or it hangs."""


def on_usb(dongle: str) -> Any:
    """Numbers count as cflib's do."""
    backend = libusb_package.get_libusb1_backend()
    found = usb.core.find(idVendor=CRADIO_VID, idProduct=CRADIO_PID, find_all=True, backend=backend)
    for number, device in enumerate(found):
        if dongle == (str(number) if len(dongle) < 10 else device.serial_number.upper()):
            return device
    return None


class Dongle:
    """Uses inline mode if it is allowed to and the firmware has it. Raises LinkError if it cannot be opened."""

    def __init__(self, name: str, find: FindDevice, allow_inline: bool) -> None:
        self._name = f"radio://{name}"
        self._tuning: dict[int, tuple[int, bytes]] = {}  # the requests that are known to be in force
        self._failures, self._failing_since = 0, 0.0
        try:
            self._device = find(name)
            if self._device is None:
                raise LinkError(
                    f"no Crazyradio {self._name} was found; plug it in, and note that dongles count from 0"
                )
            try:
                self._open(allow_inline)
            except usb.core.USBError:  # one failed transfer says little
                self._open(allow_inline)
        except (OSError, ValueError) as error:  # pyusb's own are among these
            raise LinkError(_trouble(self._name, error)) from None

    def exchange(self, target: RadioUri, packet: bytes) -> bytes | None:
        """The acknowledgement's payload, or None without one. Raises DongleLost if it is gone or hangs."""
        try:
            if self._inline:
                packet = bytes((_INLINE_HEADER + len(packet),)) + _inline_settings(target) + packet
            else:
                self._tune(target)
            self._device.write(_OUT, packet, _REQUEST_MS)
            answer = bytes(self._device.read(_IN, 64, _ANSWER_MS))[self._inline :]
            if self._failures:  # an answer does not say whose it is, and this may be the late one
                self._drain()
                self._failures = 0
                return None
        except usb.core.USBError as error:
            self._recover(error)
            return None
        return answer[1:] if answer and answer[0] & _ACKNOWLEDGED else None

    def close(self) -> None:
        with suppress(usb.core.USBError):
            self._radio.close()

    def _open(self, allow_inline: bool) -> None:
        is_crazyradio2 = (self._device.product or "").startswith("Crazyradio 2")
        self._radio = Crazyradio(device=self._device)
        recent = is_crazyradio2 and self._radio.version >= SOUND_FIRMWARE
        # A firmware without the mode stalls the request. Asking twice tells that from a chance stall.
        self._inline = allow_inline and recent and (self._go_inline() or self._go_inline())
        self._drain()  # a program that was killed may have left an answer
        self.facts = DongleFacts(is_crazyradio2, self._radio.version, self._inline)

    def _go_inline(self) -> bool:
        try:
            self._request(_SET_INLINE_MODE, 1)
        except usb.core.USBError as error:
            if error.errno != errno.EPIPE:
                raise
            return False
        self._radio.set_arc(0)  # a retry costs the same from here, where it can wait for a free turn
        return True

    def _tune(self, target: RadioUri) -> None:
        """cflib's setters wait 1 s for a transfer, which is as long as a drone's watchdog does."""
        for request, setting in _old_mode_settings(target):
            if self._tuning.get(request) != setting:
                self._request(request, *setting)
                self._tuning[request] = setting

    def _request(self, request: int, value: int, data: bytes = b"") -> None:
        self._device.ctrl_transfer(_VENDOR_REQUEST, request, value, 0, data, timeout=_REQUEST_MS)

    def _drain(self) -> None:
        """Read until no answer is left. Raises USBError if that cannot be made sure of."""
        for _ in range(_MOST_STALE):
            try:
                self._device.read(_IN, 64, _QUIET_MS)
            except usb.core.USBError as error:
                if error.errno == errno.ETIMEDOUT:
                    return
                raise
        raise usb.core.USBError("it answers without being asked", errno=errno.EIO)

    def _recover(self, error: usb.core.USBError) -> None:
        if error.errno == errno.ENODEV:
            raise DongleLost(f"the Crazyradio {self._name} was pulled out") from None
        if not self._failures:
            self._failing_since = monotonic()
        self._failures += 1
        if self._failures >= _HUNG_FAILURES and monotonic() - self._failing_since > HUNG_SECONDS:
            raise DongleLost(
                f"the Crazyradio {self._name} does not answer on USB; pull it out and plug it in again"
            ) from None
        self._tuning.clear()  # a request that failed may still have been carried out
        try:
            if error.errno == errno.EPIPE:  # a stalled bulk endpoint stays so until it is cleared
                self._device.clear_halt(_OUT)
                self._device.clear_halt(_IN)
            self._drain()
        except usb.core.USBError:
            sleep(_QUIET_MS / 1000)  # errors that come at once must not spin


@cache
def _old_mode_settings(target: RadioUri) -> tuple[tuple[int, tuple[int, bytes]], ...]:
    """Each request, with its value and data."""
    return (
        (_SET_CHANNEL, (target.channel, b"")),
        (_SET_DATA_RATE, (list(BIT_RATES).index(target.data_rate), b"")),
        (_SET_ADDRESS, (0, bytes.fromhex(target.address))),
    )


@cache
def _inline_settings(target: RadioUri) -> bytes:
    rate = list(BIT_RATES).index(target.data_rate)
    return struct.pack("BB5s", rate | _WANTS_ACK, target.channel, bytes.fromhex(target.address))


def _trouble(name: str, error: Exception) -> str:
    code = getattr(error, "errno", None)
    # Without permission pyusb cannot read a name or a serial number, and blames the device's "langid".
    if code in (errno.EACCES, errno.EPERM) or "langid" in str(error):
        return (
            f"no permission to use the Crazyradio {name}; add a udev rule for USB device 1915:7777 "
            "(see docs/radio.md) and plug it in again"
        )
    if code == errno.EBUSY:
        return f"the Crazyradio {name} is in use; close cfclient or whichever program holds it"
    return f"the Crazyradio {name} cannot be opened ({error}); plug it in again"
