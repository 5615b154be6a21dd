"""The user's nominal controller. It runs at its own pace, off the chain, and the filter takes its newest wish."""

import numpy as np

from stack.config.plugins import load_plugin
from stack.config.setup import Setup
from stack.messages.topics import Plan, Planar, Wish

WISH_SECONDS = 0.5  # from the state that it was made from; then the drones stop


class ControllerStage:
    def __init__(self, setup: Setup) -> None:
        assert setup.mission.control.nominal is not None
        self.out = Wish(setup.count)
        self._name, self._dim = setup.mission.control.nominal, setup.mission.dimensions
        self._function = load_plugin(self._name)

    def wanted(self, plan: Plan, planar: Planar) -> bool:
        """It is called while the mission's clock runs, and never again once it has failed."""
        return plan.clock_rate != 0 and planar.seq != self.out.planar_seq and not self.out.error

    def step(self, now: float, plan: Plan, planar: Planar) -> Wish:
        out, dim = self.out, self._dim
        out.follow(planar, now)
        out.plan_seq, out.planar_seq = plan.seq, planar.seq
        arrays = (array[:, :dim].copy() for array in (planar.position, planar.velocity, planar.reference))
        try:
            wish = np.asarray(self._function(planar.clock, *arrays), float)
        except (Exception, SystemExit) as error:
            out.error = f"nominal controller raised {error!r} ({self._name})"
            return out
        if wish.shape == (out.count, dim) and np.isfinite(wish).all():
            out.velocity[:, :dim] = wish
        else:
            out.error = (
                f"nominal controller must return finite velocities of shape {(out.count, dim)}, "
                f"not {wish.shape} ({self._name})"
            )
        return out
