"""The lock-step simulation: the flight's own stages on a simulated clock, as fast as they will go."""

from pathlib import Path

from stack.analysis.score import Scorekeeper, Summary
from stack.config.setup import Setup
from stack.runners.offline.ideal import IdealFlight
from stack.runners.offline.lockstep import Operator
from stack.runners.offline.quadrotor import QuadrotorFlight
from stack.runners.recording import open_log


def simulate(setup: Setup, log: Path | None = None, operator: Operator | None = None) -> Summary:
    """Fly a setup offline. `operator` may answer each of the supervisor's steps with requests."""
    flight = IdealFlight(setup) if setup.physics == "ideal" else QuadrotorFlight(setup, operator)
    score = Scorekeeper(setup)
    writer = open_log(log, setup, "sim") if log else None
    for batch in flight.batches():
        score.add(batch)
        if writer:
            writer.write(batch)
    summary = score.summary(str(log) if log else None, real_time=False)
    if writer:
        writer.close(summary)
    return summary
