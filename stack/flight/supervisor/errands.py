"""Passes on what a script logs, and what it wants of the drones' firmware."""

from radio.settings import is_harmless
from stack.flight.supervisor.steering import drones_of, numbers
from stack.messages.topics import Errand, Plan
from stack.messages.values import Values
from stack.messages.vocabulary import ErrandKind, Request

COMMANDS = ("value", *(kind.label for kind in ErrandKind))


class Errands:
    """The runner publishes what it takes from `values`, and publishes and clears `pending`."""

    def __init__(self, count: int) -> None:
        self.values, self._count, self._seq = Values(count), count, 0
        self.pending: list[Errand] = []

    def add(self, request: Request, plan: Plan) -> None:
        """Take one of COMMANDS. Raises ValueError."""
        if request["command"] == "value":
            self.values.add(plan, plan.time, request.get("name"), request.get("value"))
            return
        errand, names = Errand(self._count), str(request.get("names"))
        errand.follow(plan, plan.time)
        errand.kind, errand.names = ErrandKind[request["command"].upper()], names
        errand.value, errand.chosen[drones_of(request, self._count)] = float(numbers(request, "value")), 1
        if errand.kind == ErrandKind.WRITE and not is_harmless(names):
            raise ValueError(f"{names:.64} could change how the drone flies")
        errand.seq = self._seq = self._seq + 1
        self.pending.append(errand)
