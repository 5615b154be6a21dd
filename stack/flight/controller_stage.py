"""The user's nominal controller. It runs at its own pace, off the chain, and the filter takes its newest wish."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np

from stack.config.plugins import load_plugin, takes
from stack.config.setup import Setup
from stack.errors import InputError, describe
from stack.messages.topics import Plan, Planar, State, Wish
from stack.messages.values import Values, bodies_in

WISH_SECONDS = 0.5  # from the state that it was made from; then the drones stop

Controller = Callable[..., Any]


class ControllerStage:
    """`given` takes the place of the mission's file. The runner publishes what it takes from `values`.

    A `trial` stage may be stepped without leaving state for one that flies.
    """

    def __init__(self, setup: Setup, given: Controller | None = None, trial: bool = False) -> None:
        control = setup.mission.control
        assert control.nominal is not None
        self.out, self.values = Wish(setup.count), Values(setup.count)
        self._name, self._dim, self._returns = control.nominal, setup.mission.dimensions, control.returns
        self._bodies, self._lead = setup.bodies, setup.lead
        self._function, self._params = (
            given or load_plugin(self._name, afresh=not trial),
            deepcopy(control.params),
        )
        if isinstance(self._function, type):
            try:
                self._function, self._params = self._function(**self._params), {}
            except (Exception, SystemExit) as error:
                raise InputError(f"control.params: {self._name} cannot be made: {describe(error)}") from None
        self._reads_bodies = takes(self._function, "bodies")
        self._log = {"log": self._add_value} if takes(self._function, "log") else {}

    def wanted(self, plan: Plan, planar: Planar) -> bool:
        """It is called while the mission's clock runs, and never again once it has failed."""
        return plan.clock_rate != 0 and planar.seq != self.out.planar_seq and not self.out.error

    def step(self, now: float, plan: Plan, planar: Planar, state: State) -> Wish:
        out, dim = self.out, self._dim
        out.follow(planar, now)
        out.plan_seq, out.planar_seq, out.state_seq = plan.seq, planar.seq, state.seq
        arrays = (array[:, :dim].copy() for array in (planar.position, planar.velocity, planar.reference))
        bodies = {"bodies": bodies_in(state, self._bodies, self._lead)} if self._reads_bodies else {}
        try:
            wish = np.asarray(
                self._function(planar.clock, *arrays, **self._params, **self._log, **bodies), float
            )
        except (Exception, SystemExit) as error:
            out.error = f"nominal controller raised {describe(error)} ({self._name})"
            return out
        if wish.shape == (out.count, dim) and np.isfinite(wish).all():
            out.velocity[:, :dim] = wish
        else:
            kind = "velocities" if self._returns == "velocity" else "accelerations"
            out.error = (
                f"nominal controller must return finite {kind} of shape {(out.count, dim)}, "
                f"not {wish.shape} ({self._name})"
            )
        return out

    def _add_value(self, name: str, value: Any) -> None:
        self.values.add(self.out, self.out.time, name, value)
