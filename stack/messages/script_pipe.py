"""What `mcbf script` and its script's process tell each other, over a pipe.

The script sends `Opening`, and gets the flight's facts. Offline it then sends a `Turn` each time that it waits, and
gets a `Moment` when its wait is over. Its last word is an `Ending`.
"""

from collections.abc import Sequence
from typing import NamedTuple

from stack.messages.topics import Plan, State, Telemetry, Value
from stack.messages.vocabulary import Request


class Opening(NamedTuple):
    drones: Sequence[tuple[str, Sequence[float]]] = ()  # the names and pads that the script expects
    insists: bool = False  # a lab must have them


class Turn(NamedTuple):
    requests: list[Request]
    until: float  # on the script's clock; inf to wait for the next plan
    stop: bool  # the emergency stop


class Moment(NamedTuple):
    now: float
    over: bool
    plan: bytes
    state: bytes
    telemetry: bytes
    values: bytes  # the firmware's since the last, end to end


class Ending(NamedTuple):
    error: str


def describe_flight(
    now: float, over: bool, plan: Plan, state: State, telemetry: Telemetry, values: Sequence[Value]
) -> Moment:
    news = b"".join(value.buffer for value in values)
    return Moment(now, over, bytes(plan.buffer), bytes(state.buffer), bytes(telemetry.buffer), news)
