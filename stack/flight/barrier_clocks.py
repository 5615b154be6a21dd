"""The two clocks on which a mission's barriers move.

A barrier follows the mission's clock, but cannot stop dead as that does: a drone behind it could not brake in time.
So its clock slows to rest, and after a hold it speeds up again to rejoin the mission's. A barrier that `keeps_moving`
runs on the time since the mission began. Both are functions of the last plan, so every process and the verdict agree.
"""

from typing import NamedTuple

import numpy as np

from stack.arrays import Array, Records
from stack.flight.follower import SUPERVISOR_TIMEOUT
from stack.messages.topics import Plan

EASE_SECONDS = 2.0  # from full speed to rest: at 2.5 m/s, half of the braking that the filter may use

NOTICE_SECONDS = (
    0.3  # of the mission's start, so that the filter, which looks one lag ahead, sees a barrier set off
)

_IN_STEP = 0.02  # s; the supervisor's period does not let the two clocks rejoin more exactly
_FIELDS = ("time", "clock", "clock_rate", "clock_lead", "clock_slip", "clock_accel", "clock_began")


class Clock(NamedTuple):
    time: float  # s
    rate: float = 0.0
    accel: float = 0.0  # 1/s


Clocks = tuple[Clock, Clock]  # indexed by a barrier's `keeps_moving`

AT_START: Clocks = Clock(0.0), Clock(0.0)


def clocks_at(plan: Plan, now: float) -> Clocks:
    time, rate = plan.clock + plan.clock_lead, plan.clock_rate + plan.clock_slip
    began = plan.clock_began
    if 0 < plan.clock_due < now:
        return Clock(now - plan.clock_due, 1.0), Clock(now - min(began, plan.clock_due), 1.0)
    own = Clock(now - began, 1.0) if now >= began else Clock(0.0)
    return _following(time, rate, plan.clock_accel, now - plan.time), own


def times_of(plans: Records, times: Array) -> Array:
    """(2, T) s on both clocks, from the plan that was in force at each of `times`."""
    made, clock, rate, lead, slip, accel, began = (
        plans[name] if name in (plans.dtype.names or ()) else np.zeros(len(plans)) for name in _FIELDS
    )
    rows = np.column_stack([clock + lead, rate + slip, accel, times - made]).tolist()
    return np.array([[_following(*row).time for row in rows], np.maximum(times - began, 0.0)])


def ahead(clocks: Clocks, seconds: float) -> Clocks:
    """Where they will be if nothing changes."""
    return _ramped(clocks[0], seconds), _ramped(clocks[1], seconds)


def steer(plan: Plan, clock: Clock) -> None:
    """Write into a new plan how the following clock goes on from `clock`."""
    plan.clock_lead, plan.clock_slip = clock.time - plan.clock, clock.rate - plan.clock_rate
    rate, lead = clock.rate, plan.clock_lead
    if plan.clock_rate:
        too_far_ahead = lead > EASE_SECONDS * (1 - rate) ** 2 / 2 + _IN_STEP
        direction = -(rate > 0) if too_far_ahead else rate < 1
    else:  # it comes to rest as far ahead as it will fall back in speeding up again
        direction = -(rate > 0 and lead + EASE_SECONDS * rate**2 / 2 > EASE_SECONDS / 2 - 2 * _IN_STEP)
    plan.clock_accel = direction / EASE_SECONDS


def _following(time: float, rate: float, accel: float, since: float) -> Clock:
    """Once the stages have given the supervisor up, it comes to rest."""
    clock = _ramped(Clock(time, rate, accel), min(since, SUPERVISOR_TIMEOUT))
    if since <= SUPERVISOR_TIMEOUT:
        return clock
    return _ramped(clock._replace(accel=-1 / EASE_SECONDS), since - SUPERVISOR_TIMEOUT)


def _ramped(clock: Clock, seconds: float) -> Clock:
    """Its rate stays between 0 and 1."""
    time, rate, accel = clock
    final = float(accel > 0)
    ramp = (final - rate) / accel if accel else seconds
    if seconds <= ramp:
        return Clock(time + seconds * (rate + accel * seconds / 2), rate + accel * seconds, accel)
    return Clock(time + ramp * (rate + final) / 2 + (seconds - ramp) * final, final)
