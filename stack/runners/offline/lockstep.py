"""What the offline flights share: a tape of records, and the user's controller on a simulated clock."""

from collections.abc import Callable, Iterator

from stack.arrays import Batch
from stack.config.setup import Setup
from stack.flight.controller_stage import Controller, ControllerStage
from stack.flight.planning import stage as planning
from stack.messages.record import Record
from stack.messages.topics import Plan, Planar, State, Truth, Wish, topics_for
from stack.messages.vocabulary import Request

Operator = Callable[[float, Plan], list[Request]]

_BATCH_TICKS = 480


class LockStep:
    def __init__(self, setup: Setup, controller: Controller | None = None) -> None:
        self._count, self._topics = setup.count, topics_for(1)
        self._tape = {name: bytearray() for name in self._topics}
        self.truth, self.wish = Truth(setup.count), Wish(setup.count)
        self._controller = ControllerStage(setup, controller) if setup.mission.control.nominal else None
        self._call_seconds = setup.mission.simulation.controller_seconds
        self._planner, self._next_guidance = planning.PlannerStage(setup), 0.0

    def tick(self) -> bool:
        """Advance one period. False when the flight is over."""
        raise NotImplementedError

    def batches(self) -> Iterator[Batch]:
        going = True
        while going:
            going = all(self.tick() for _ in range(_BATCH_TICKS))
            tape, self._tape = self._tape, {name: bytearray() for name in self._topics}
            yield {name: self._topics[name].record.table(data, self._count) for name, data in tape.items()}

    def _publish(self, topic: str, record: Record) -> None:
        record.done = record.time
        self._tape[topic] += record.buffer

    def _publish_truth(self, now: float) -> None:
        truth = self.truth
        truth.seq += 1
        truth.time = truth.arrival = now
        self._publish("truth", truth)

    def _consult_controller(self, now: float, plan: Plan, planar: Planar, state: State) -> None:
        """Each call's wish comes out `simulation.controller_seconds` after it began."""
        if (controller := self._controller) is None:
            return
        if controller.out.seq == self.wish.seq and controller.wanted(plan, planar):
            controller.step(now, plan, planar, state)
            for value in controller.values.take():
                self._publish("controller_value", value)
        if controller.out.seq != self.wish.seq and now >= controller.out.time + self._call_seconds:
            self.wish = controller.out.copy()
            self._publish("wish", self.wish)

    def _consult_planner(self, now: float, plan: Plan, state: State) -> None:
        """A plan takes no simulated time."""
        if now >= self._next_guidance:
            self._next_guidance = now + 1 / planning.RATE_HZ - 1e-3
            if self._planner.wanted(plan):
                self._publish("guidance", self._planner.step(now, plan, state))
