"""Link URIs, as cflib writes them."""

import re
from dataclasses import dataclass

BIT_RATES = {"250K": 250e3, "1M": 1e6, "2M": 2e6}  # in the order of the dongle's codes
_RADIO_FORM = "radio://DONGLE/CHANNEL/RATE/ADDRESS, such as radio://0/80/2M/E7E7E7E701"


@dataclass(frozen=True)
class RadioUri:
    dongle: str
    channel: int
    data_rate: str
    address: str
    rate_limit: int | None


@dataclass(frozen=True)
class UdpUri:
    host: str
    port: int


def parse_uri(uri: str) -> RadioUri | UdpUri:
    """Split a URI as cflib does. ValueError names the cause, also where cflib would guess."""
    scheme, _, rest = uri.partition("://")
    try:
        if scheme == "radio":
            return _parse_radio(rest)
        if scheme == "udp":
            return _parse_udp(rest)
    except ValueError as error:
        raise ValueError(f"{uri!r:.80}: {error}") from None
    raise ValueError(f"{uri!r:.80}: write {_RADIO_FORM}, or udp://HOST:PORT")


def validate_uri(uri: str) -> None:
    parse_uri(uri)


def dongle_of(uri: str) -> str:
    """A name shared by the links that one process must own: `radio://0` or `udp://HOST`."""
    link = parse_uri(uri)
    return f"radio://{link.dongle}" if isinstance(link, RadioUri) else f"udp://{link.host}"


def drone_of(uri: str) -> str:
    """A name shared by all URIs that reach the same drone, through whichever dongle."""
    link = parse_uri(uri)
    if isinstance(link, RadioUri):
        return f"{link.channel}/{link.data_rate}/{link.address}"
    return f"{link.host}:{link.port}"


def _parse_radio(rest: str) -> RadioUri:
    path, _, query = rest.partition("?")
    parts = path.rstrip("/").split("/")
    if not 2 <= len(parts) <= 4:
        raise ValueError(f"write {_RADIO_FORM}")
    dongle, channel, data_rate, address = parts + ["2M", "E7E7E7E7E7"][len(parts) - 2 :]
    if re.fullmatch("[0-9]{1,2}", dongle):
        dongle = str(int(dongle))
    elif not re.fullmatch("[0-9A-Fa-f]{10,32}", dongle):
        raise ValueError("the dongle must be its number, counting from 0, or its serial number")
    if not re.fullmatch("[0-9]{1,3}", channel) or int(channel) > 125:
        raise ValueError("the channel must be a number from 0 to 125")
    if data_rate not in BIT_RATES:
        raise ValueError("the data rate must be 2M, 1M or 250K")
    if not re.fullmatch("[0-9A-Fa-f]{1,10}", address):
        raise ValueError("the address must be up to 10 hexadecimal digits, such as E7E7E7E701")
    limit = re.fullmatch("rate_limit=([1-9][0-9]{0,4})", query)
    if query and not limit:
        raise ValueError("the only option that cflib reads is ?rate_limit=PACKETS_PER_SECOND")
    return RadioUri(
        dongle.upper(), int(channel), data_rate, address.upper().zfill(10), int(limit[1]) if limit else None
    )


def _parse_udp(rest: str) -> UdpUri:
    match = re.fullmatch("([A-Za-z0-9_.-]+):([0-9]{1,5})/?", rest)
    if not match or not 1 <= int(match[2]) <= 65535:
        raise ValueError("write udp://HOST:PORT, with a port from 1 to 65535")
    host = match[1].lower()
    return UdpUri("127.0.0.1" if host == "localhost" else host, int(match[2]))
