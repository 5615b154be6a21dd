"""A Crazyradio on USB: one packet out, one acknowledgement back."""

import errno
import struct
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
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
_TIMEOUT_MS = 300  # longer than the dongle takes to restart a stuck radio
_SETTLE_MS = 10


class Unplugged(LinkError):
    pass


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
        try:
            self._device = find(name)
            if self._device is None:
                raise LinkError(
                    f"no Crazyradio {self._name} was found; plug it in, and note that dongles count from 0"
                )
            is_crazyradio2 = (self._device.product or "").startswith("Crazyradio 2")
            self._radio = Crazyradio(device=self._device)
            recent = is_crazyradio2 and self._radio.version >= SOUND_FIRMWARE
            self._inline = allow_inline and recent and self._go_inline()
        except (OSError, ValueError) as error:  # pyusb's own are among these
            raise LinkError(_trouble(self._name, error)) from None
        self.facts = DongleFacts(is_crazyradio2, self._radio.version, self._inline)

    def exchange(self, target: RadioUri, packet: bytes) -> bytes | None:
        """The acknowledgement's payload, or None without one."""
        try:
            if self._inline:
                packet = bytes((_INLINE_HEADER + len(packet),)) + _inline_settings(target) + packet
            else:  # each of these costs a control transfer, when it changes something
                self._radio.set_channel(target.channel)
                self._radio.set_data_rate(list(BIT_RATES).index(target.data_rate))
                self._radio.set_address(tuple(bytes.fromhex(target.address)))
            self._device.write(_OUT, packet, _TIMEOUT_MS)
            answer = bytes(self._device.read(_IN, 64, _TIMEOUT_MS))[self._inline :]
        except usb.core.USBError as error:
            if error.errno == errno.ENODEV:
                raise Unplugged(f"the Crazyradio {self._name} was pulled out") from None
            self._recover()
            return None
        return answer[1:] if answer and answer[0] & _ACKNOWLEDGED else None

    def close(self) -> None:
        with suppress(usb.core.USBError):
            self._radio.close()

    def _go_inline(self) -> bool:
        """A firmware without the mode stalls the request."""
        try:
            self._device.ctrl_transfer(_VENDOR_REQUEST, _SET_INLINE_MODE, 1, 0, (), _TIMEOUT_MS)
        except usb.core.USBError as error:
            if error.errno != errno.EPIPE:
                raise
            return False
        self._radio.set_arc(0)  # a retry costs the same from here, where it can wait for a free turn
        return True

    def _recover(self) -> None:
        """An answer that came late would be taken for the next drone's. The pause keeps errors from spinning."""
        with suppress(usb.core.USBError):
            self._device.read(_IN, 64, _SETTLE_MS)
        time.sleep(_SETTLE_MS / 1000)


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
