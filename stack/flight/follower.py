"""How the stages carry on when the supervisor is gone."""

from stack.messages.topics import Plan, State
from stack.messages.vocabulary import Mode, Phase, is_coming_down, is_staying_up

SUPERVISOR_TIMEOUT = 0.5


class PlanFollower:
    """Passes the supervisor's plan on, and replaces it with "land" for as long as it is stale.

    A fresh plan is always obeyed. It cannot undo the landing, since a supervisor that has stalled for this long
    orders one itself.
    """

    def __init__(self) -> None:
        self._own: Plan | None = None

    @property
    def orphaned(self) -> bool:
        return self._own is not None

    def current(self, now: float, plan: Plan, state: State) -> Plan:
        if not plan.armed or now - plan.time < SUPERVISOR_TIMEOUT:
            self._own = None
            return plan
        if self._own is None or self._own.time != plan.time:
            self._own = own = plan.copy()
            own.seq, own.phase, own.on_mission, own.priority = -1, Phase.LAND, 0, -1
            own.clock_rate, own.clock_slip = 0.0, plan.clock_rate + plan.clock_slip
            own.mode[is_staying_up(own.mode)] = Mode.LAND
            own.goal[:] = state.position
            own.probe_start[:] = float("inf")
            self._since = now
        elif now - self._since > landing_time(float(self._own.goal[:, 2].max())) and self._own.seq == -1:
            self._own.mode[is_coming_down(self._own.mode)] = Mode.DESCEND
            self._own.seq = -2
        return self._own


def landing_time(height: float) -> float:
    """Seconds after which a landing counts as blocked (by an obstacle below, say) and is forced."""
    return 12.0 + height / 0.25
