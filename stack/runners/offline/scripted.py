"""An offline flight in lock step with a script: the simulation stands still while the script computes."""

import math

from stack.config.setup import Setup
from stack.messages.script_pipe import Turn, describe_flight
from stack.messages.topics import Errand, Value
from stack.messages.vocabulary import Phase, is_powered
from stack.runners.firmware_errands import FirmwareErrands, SimulatedFirmware
from stack.runners.offline.quadrotor import QuadrotorFlight
from stack.runners.script_process import ScriptProcess, facts_for


class ScriptedFlight(QuadrotorFlight):
    def __init__(self, setup: Setup, script: ScriptProcess) -> None:
        super().__init__(setup)
        self._script, self._running = script, True
        self._errands = FirmwareErrands(setup.count)
        self._firmware = {index: SimulatedFirmware(drone) for index, drone in enumerate(self.world.drones)}
        self._news: list[Value] = []
        self._turn = Turn([], math.inf, False)
        self._plan_seq = 0
        script.open(facts_for(setup))
        self._await_script()

    def tick(self) -> bool:
        going, plan, now = super().tick(), self.supervisor.plan, self.world.time
        clock = plan.script_clock + plan.script_rate * (now - plan.time)
        # Without a time to wake at, it waits for the next plan. A lost supervisor makes none.
        due = clock >= self._turn.until - 1e-9 or (
            self._turn.until == math.inf and plan.seq != self._plan_seq
        )
        if self._running and (due or not going):
            over = not going or plan.phase == Phase.DONE
            self._script.answer(
                describe_flight(now, over, plan, self.inputs.state, self.inputs.telemetry, self._news)
            )
            self._news, self._running = [], not over
            if self._running:
                self._await_script()
        return going

    def _await_script(self) -> None:
        plan = self.supervisor.plan
        turn = self._script.next_turn(patient=not is_powered(plan.mode).any())
        self._plan_seq = plan.seq
        if turn is None:
            self._running = False
            self._unread_requests.append({"command": "finish", "error": self._script.error, "script": True})
            return
        self._turn = turn
        self._unread_requests += turn.requests
        self.inputs.stopped |= turn.stop

    def _supervise(self, now: float) -> None:
        super()._supervise(now)
        errands = self.supervisor.errands
        for value in errands.values.take():
            self._publish("script_value", value)
        while errands.pending:
            self._publish("errand", errand := errands.pending.pop(0))
            self._errands.hand_over(Errand.table(errand.buffer, errand.count)[0], self._firmware)
        for value in (
            self._errands.answers(self.supervisor.plan, now, self._firmware) if self._errands.used else ()
        ):
            self._publish("firmware_value0", value)
            self._news.append(value)
        if self._running and "supervisor" not in self._lost:
            self._unread_requests.append({"command": "heartbeat", "script": True})
