"""Preflight's checks of the dongles. `found` holds each drone's dongle, or None where none could be opened."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from radio.budget import INLINE_FIRMWARE, SOUND_FIRMWARE, DongleFacts, max_rate_hz, overlaps, unsendable
from radio.uri import dongle_of
from stack.config.setup import Setup

Found = Sequence[DongleFacts | None]


class _Dongle(NamedTuple):
    name: str
    facts: DongleFacts | None
    uris: dict[str, str]  # by drone


def _dongles(setup: Setup, found: Found) -> Iterator[_Dongle]:
    for members in setup.dongles:
        uris = {setup.names[index]: setup.uris[index] or "" for index in members}
        if (first := setup.uris[members[0]] or "").startswith("radio://"):
            yield _Dongle(dongle_of(first), found[members[0]], uris)


def describe_dongles(setup: Setup, found: Found) -> str:
    mock = "mock " * bool(setup.mock or setup.lab.radio.mock_port)
    return "; ".join(
        f"{mock}{dongle.name}: {dongle.facts or 'not found'}" for dongle in _dongles(setup, found)
    )


def dongle_problems(setup: Setup, found: Found) -> Iterator[str]:
    yield from overlaps([uri for uri in setup.uris if uri])
    for name, facts, uris in _dongles(setup, found):
        if facts is None or facts.is_crazyradio2:
            yield from (f"{drone}: {why}" for drone, uri in uris.items() if (why := unsendable(uri)))
        if facts and facts.is_crazyradio2 and facts.firmware < SOUND_FIRMWARE and len(uris) > 1:
            yield (
                f"{name} has firmware from before {SOUND_FIRMWARE}, which can send one drone's packet to another; "
                f"flash {INLINE_FIRMWARE} or newer"
            )


def budget_problems(setup: Setup, found: Found) -> Iterator[str]:
    """A dongle that was not found is given the benefit of the doubt."""
    radio = setup.lab.radio
    for name, facts, uris in _dongles(setup, found):
        inline, links = facts.inline if facts else radio.inline, list(uris.values())
        if radio.rate_hz > (most := max_rate_hz(links, inline)):
            fixes = ["lower radio.rate_hz", "add a dongle"]
            if not inline and radio.rate_hz <= max_rate_hz(links, inline=True):
                newer = f"use a Crazyradio 2.0 with firmware {INLINE_FIRMWARE} or newer"
                fixes.insert(0, newer if radio.inline else "set radio.inline = true")
            mode = "inline" if inline else "the old"
            yield (
                f"{name} carries {int(most)} Hz for each of its {len(uris)} drones in {mode} "
                f"mode, not {radio.rate_hz:g}; {', or '.join(fixes)}"
            )
