"""The record, called `s`, through which a swarm filter talks to its kernels."""

from filter.constraint import Tier
from filter.solver.kernels.jit import variable
from filter.solver.kernels.layout import record
from filter.solver.result import PRIORITY
from filter.swarm.limits import MAX_DRONES

NAMES = (PRIORITY, "connectivity", "collision", "walls", "speed", "acceleration", "downwash")


def _kind(tier: Tier, name: str) -> tuple[int, int]:
    return variable(tier), variable(NAMES.index(name))


PIN = _kind(Tier.PRIORITY, PRIORITY)
CONNECTIVITY = _kind(Tier.MISSION, "connectivity")
WAKE = _kind(Tier.MISSION, "downwash")
COLLISION = _kind(Tier.SAFETY, "collision")
WALL = _kind(Tier.SAFETY, "walls")
SPEED_BARRIER = _kind(Tier.SAFETY, "speed")
SPEED_BOUND = _kind(Tier.INPUT, "speed")
ACCELERATION_BOUND = _kind(Tier.INPUT, "acceleration")
LABELS = len(NAMES)

_POINTS = ("f8", (MAX_DRONES, 3))  # a planar swarm leaves z at zero
_EACH = ("f8", MAX_DRONES)

SWARM = record(
    count="i8",
    dim="i8",
    second_order="?",
    smooth="?",
    radius="f8",
    vertical_radius="f8",
    wake_clearance="f8",  # zero for none
    link_range="f8",  # zero for no connectivity
    link_scale="f8",  # m; gives the condition the inputs' units and size
    epsilon="f8",
    max_speed="f8",
    speed_gain="f8",
    margin="f8",
    # A barrier's condition is: its highest derivative + rate_gain·ḣ + its own gain·h ≥ 0.
    rate_gain="f8",
    link_gain="f8",
    collision_gain="f8",
    low=("f8", 3),
    high=("f8", 3),
    # What the caller edits.
    controlled=("u1", MAX_DRONES),
    linked=("u1", MAX_DRONES),
    deaf=("u1", MAX_DRONES),
    held=_POINTS,
    overflying=("u1", MAX_DRONES),
    wall_padding=_EACH,
    padding=_EACH,
    floor=_EACH,
    max_accel=_EACH,
    max_climb_accel=_EACH,
    max_sink_accel=_EACH,
    # One tick's inputs.
    position=_POINTS,
    nominal=_POINTS,
    velocity=_POINTS,
    # Scratch.
    drift=_POINTS,  # the velocity that does not come from the input
    reach=_EACH,  # the largest input that the bounds allow
    line=("i8", MAX_DRONES),  # a member's place in the Laplacian
    group=("i8", MAX_DRONES),  # by line: the first line of its connected component
)
