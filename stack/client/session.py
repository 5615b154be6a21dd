"""The one flight of a process that `mcbf script` has started."""

import math
from multiprocessing.connection import Connection as Pipe

from stack.client.connection import Connection, LockStep, SwarmError
from stack.messages.script_pipe import Opening
from stack.messages.vocabulary import Phase


class Session:
    def __init__(self, pipe: Pipe) -> None:
        self.pipe = pipe
        self.connection: Connection | None = None

    def open(self, opening: Opening | None = None) -> Connection:
        """Have the stack started, if it has not been, and wait until the drones may take off."""
        if self.connection is None:
            self.pipe.send(opening or Opening())
            facts = self.pipe.recv()
            if "run" in facts:
                from stack.client.live import Live  # it needs Linux, and an offline script does not

                self.connection = Live(facts["run"], 0.0, facts["patience"])
            else:
                self.connection = LockStep(facts, self.pipe)
            while self.connection.plan.phase < Phase.LANDED and not self.connection.over:
                self.connection.wait(math.inf)
                self.connection.refresh()
        if self.connection.over or self.connection.closed:
            raise SwarmError("the flight is over; the summary says why")
        return self.connection


current: Session | None = None
