"""What a solve returns."""

from dataclasses import dataclass
from enum import IntEnum

from filter.constraint import Array

PRIORITY = "priority"  # the name under which pinned inputs are reported


class Route(IntEnum):
    """Where a command came from."""

    NOMINAL = 0  # the desired command was safe, and is unchanged
    COMPILED = 1  # the compiled solver
    FALLBACK = 2  # Clarabel or CVXPY, or a command certified as feasible but not as the nearest
    STOP = 3  # nothing could be certified: a safe stop


@dataclass(frozen=True, init=False)
class Result:
    """A command and its certificate. `ok` means that it is certified and that nothing gave way."""

    u: Array
    ok: bool
    route: Route
    active: tuple[str, ...] = ()  # the constraints that shape the command
    gave_way: tuple[str, ...] = ()  # the constraints that it does not meet
    violation: float = 0.0  # bound on the violation of all other constraints, in units of u
    gap: float = 0.0  # duality gap: ½‖u − u*‖² is at most this, with the constraints eased by `violation`
    iterations: int = 0  # steps of all the methods together
    # The rest come from Solver and SafetyFilter, unless something gave way.
    multipliers: tuple[Array, ...] = ()  # for each constraint: a vector for Rows, a matrix for an Lmi
    slack: dict[str, float] | None = None  # the largest δ of each soft constraint
    jacobian: Array | None = None  # ∂u/∂u_des, if it was asked for
    at_risk: tuple[str, ...] = ()  # with `dt`: the barriers whose safe sets this input is not shown to keep

    def __init__(
        self,
        u: Array,
        ok: bool,
        route: Route,
        active: tuple[str, ...] = (),
        gave_way: tuple[str, ...] = (),
        violation: float = 0.0,
        gap: float = 0.0,
        iterations: int = 0,
        multipliers: tuple[Array, ...] = (),
        slack: dict[str, float] | None = None,
        jacobian: Array | None = None,
        at_risk: tuple[str, ...] = (),
    ) -> None:
        # A frozen dataclass's own __init__ would be a tenth of a five-drone step.
        fields = self.__dict__
        fields["u"], fields["ok"], fields["route"] = u, ok, route
        fields["active"], fields["gave_way"] = active, gave_way
        fields["violation"], fields["gap"], fields["iterations"] = violation, gap, iterations
        if multipliers or at_risk or slack is not None or jacobian is not None:
            fields["multipliers"], fields["slack"], fields["jacobian"] = multipliers, slack, jacobian
            fields["at_risk"] = at_risk

    @property
    def reason(self) -> str:
        """Why it is not `ok`; empty if it is."""
        if self.ok:
            return ""
        if self.route == Route.STOP:
            return "no input could be certified, so this is a safe stop"
        if self.gave_way:
            return f"no input meets every constraint, so these gave way: {', '.join(self.gave_way)}"
        if self.at_risk:
            return f"the state is outside, or too fast to be kept inside, these safe sets: {', '.join(self.at_risk)}"
        return "the input meets every constraint, but is not certified as the best one"
