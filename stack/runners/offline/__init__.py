"""The lock-step simulation: the flight's own stages on a simulated clock, as fast as they will go."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from stack.analysis.score import Scorekeeper, Summary
from stack.arrays import Batch
from stack.config.setup import Setup
from stack.flight.controller_stage import Controller
from stack.runners.offline.ideal import IdealFlight
from stack.runners.offline.lockstep import LockStep, Operator
from stack.runners.offline.quadrotor import QuadrotorFlight
from stack.runners.offline.scripted import ScriptedFlight
from stack.runners.recording import open_log
from stack.runners.script_process import ScriptProcess


def simulate(
    setup: Setup,
    log: Path | None = None,
    operator: Operator | None = None,
    *,
    script: ScriptProcess | None = None,
    controller: Controller | None = None,
    keep: Callable[[Batch], None] | None = None,
) -> Summary:
    """Fly a setup offline. `operator` may answer each of the supervisor's steps with requests.

    `script` is the setup's, if it has been started already; otherwise it runs with its output hidden. `controller`
    takes the place of the mission's. `keep` is given every record.
    """
    with ExitStack() as resources:
        flight: LockStep
        if setup.script:
            flight = ScriptedFlight(
                setup, script or resources.enter_context(ScriptProcess(setup.script, "hidden"))
            )
        else:
            flight = (
                IdealFlight(setup)
                if setup.physics == "ideal"
                else QuadrotorFlight(setup, operator, controller)
            )
        score = Scorekeeper(setup)
        writer = open_log(log, setup, "sim") if log else None
        for batch in flight.batches():
            score.add(batch)
            if writer:
                writer.write(batch)
            if keep:
                keep(batch)
    summary = score.summary(str(log) if log else None, real_time=False)
    if writer:
        writer.close(summary)
    return summary
