"""From a mission file's declaration to a barrier that can be flown."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import filter as mcbf
from filter.barriers.base import BaseBarrier
from filter.barriers.function import UndefinedBarrier
from filter.conditions.base import C_PERP, Condition
from filter.conditions.higher_order import SecondOrderFaces
from stack.arrays import Array, Ints
from stack.config.barriers import AnyOf, Declared, KeepIn, KeepOut, Localisation, Python
from stack.config.braking import tilt_accel
from stack.config.loader import suggestion
from stack.config.plugins import load_plugin, takes
from stack.config.references import Reference, at_height
from stack.config.setup import Setup
from stack.config.shapes import Box, Polytope, Shape
from stack.errors import InputError
from stack.flight.barriers.bodies import ESTIMATE_LAG, Following, Sightings, sightings_at_start
from stack.flight.barriers.margin import WithMargin
from stack.flight.barriers.mission import FunctionBarrier, JointBarrier, Level, MissionBarrier, Obstacle
from stack.flight.barriers.outline import ShapeOutline, markers

_CLASS_K = {"linear": mcbf.linear, "cubic": mcbf.cubic, "tanh": mcbf.tanh}
_PROBES = 5


@dataclass(frozen=True)
class BarrierSetting:
    """What a barrier needs to know of its mission."""

    names: tuple[str, ...]
    dim: int
    height: float  # m; where a planar mission flies, and the height of a point given by two numbers
    radius: float  # m
    margin: float  # m, added for the filter only
    order: int
    gain: float  # 1/s, order 1
    c1: float  # 1/s, order 2
    c2: float
    highest_c1: float = math.inf  # that leaves room to brake
    lead: float = 0.0  # s by which the filter looks ahead
    tilt_accel: float = math.inf  # m/s² that the filter may use
    sightings: Sightings = field(default_factory=Sightings)


def build_barriers(setup: Setup, declared: Sequence[Declared] | None = None) -> list[MissionBarrier]:
    """The mission's barriers, or only those `declared`."""
    mission, limits = setup.mission, setup.mission.filter
    setting = BarrierSetting(
        names=tuple(drone.name for drone in mission.drones),
        dim=mission.dimensions,
        height=mission.height,
        radius=limits.radius,
        margin=setup.margin,
        order=limits.order,
        gain=limits.collision_gain,
        c1=limits.c1,
        c2=limits.c2,
        highest_c1=setup.pace.highest_c1,
        lead=setup.lead,
        tilt_accel=tilt_accel(setup.lab),
        sightings=sightings_at_start(setup),
    )
    try:
        return [build(spec, setting) for spec in (mission.barriers if declared is None else declared)]
    except ValueError as error:
        raise InputError(f"mission {mission.name}: barriers: {error}") from None


def build(spec: Declared, setting: BarrierSetting) -> MissionBarrier:
    """Raises ValueError, naming the barrier, if it cannot be flown in this setting."""
    builders: dict[type, Callable[[Any, BarrierSetting], MissionBarrier]] = {
        KeepOut: _keep_out,
        KeepIn: _keep_in,
        AnyOf: _keep_in,
        Localisation: _localisation,
        Python: _python,
    }
    try:
        barrier = builders[type(spec)](spec, setting)
    except mcbf.BarrierError:
        raise
    except ValueError as error:
        raise mcbf.BarrierError(f"barrier {spec.name!r}: {error}") from None
    if spec.shapes and spec.shapes[0].body:
        barrier.follows = _following(spec, spec.shapes[0], setting)
    barrier.keeps_moving = spec.keeps_moving or barrier.reads_bodies or barrier.follows is not None
    barrier.sightings = setting.sightings
    return barrier


def _following(spec: Declared, shape: Shape, setting: BarrierSetting) -> Following:
    """The filter learns of a body's acceleration a only T later, and then trails it by about a / (c₁c₂).

    If the body goes from rest to its top speed v, a fleeing drone loses vT, and more if it is the less agile.
    """
    blind, speed, agility = setting.lead + ESTIMATE_LAG, shape.top_speed, shape.agility
    held_off = (
        1 / math.prod(_gains(spec, setting)) if setting.order == 2 else blind / (spec.gain or setting.gain)
    )
    outrun = speed * blind + speed**2 / 2 * max(1 / setting.tilt_accel - 1 / agility, 0.0)
    return Following(
        body=list(setting.sightings.names).index(str(shape.body)),
        anchor=at_height(shape.center, setting.height) - shape.offset,
        axes=(np.arange(3) < setting.dim).astype(float),
        margin=max(agility * (held_off + blind**2 / 2), outrun),
    )


def _drones(spec: Declared, setting: BarrierSetting) -> Ints:
    names = spec.drones or setting.names
    for name in names:
        if name not in setting.names:
            raise ValueError(f"drones: {name!r} is not in the mission{suggestion(name, setting.names)}")
        if names.count(name) > 1:
            raise ValueError(f"drones: {name!r} is listed twice")
    return np.array([setting.names.index(name) for name in names])


def _gains(spec: Declared, setting: BarrierSetting) -> tuple[float, float]:
    return min(spec.c1 or setting.c1, setting.highest_c1), spec.c2 or setting.c2


def _condition(spec: Declared, setting: BarrierSetting, indefinite: bool) -> Condition:
    for key in ("condition", "class_k", "gain") if setting.order == 2 else ("c1", "c2"):
        if getattr(spec, key) is not None:
            instead = "c1 and c2" if setting.order == 2 else "gain"
            raise ValueError(f"{key} does not apply with filter.order = {setting.order}; it takes {instead}")
    if indefinite and spec.condition:
        raise ValueError("condition does not apply: a keep-out or an OR always takes the indefinite one")
    if spec.c_perp is not None and not indefinite and spec.condition != "smallest-eigenvalue":
        raise ValueError('c_perp applies only to a keep-out, an OR and condition = "smallest-eigenvalue"')
    c_perp = C_PERP if spec.c_perp is None else spec.c_perp
    if setting.order == 2:
        c1, c2 = _gains(spec, setting)
        return mcbf.SecondOrderIndefinite(c1, c2, c_perp) if indefinite else mcbf.SecondOrder(c1, c2)
    gain = spec.gain or setting.gain
    alpha = _CLASS_K[spec.class_k or "linear"](gain)
    if indefinite:
        return mcbf.Indefinite(alpha, c_perp)
    if spec.condition == "smallest-eigenvalue":
        return mcbf.SmallestEigenvalue(alpha, c_perp)
    if spec.condition == "nested":
        return mcbf.Nested(alpha)
    return mcbf.Exponential(gain) if spec.class_k in (None, "linear") else mcbf.General(alpha)


def _path(shape: Shape, setting: BarrierSetting, dim: int) -> Reference | None:
    """The shape's displacement in `dim` coordinates. In a planar mission it stays level, as the drones do."""
    if shape.motion is None or shape.body:
        return None
    start = at_height(shape.center, setting.height)
    return shape.motion.build(start).displacement(start, setting.dim, dim)


def _flown(shape: mcbf.Spectrahedron, setting: BarrierSetting) -> tuple[mcbf.Spectrahedron | None, float]:
    """The part of a shape that steering can affect, and the drones' fixed depth in the rest."""
    return (shape, math.inf) if setting.dim == 3 else shape.section(setting.height)


def _keep_out(spec: KeepOut, setting: BarrierSetting) -> MissionBarrier:
    condition, reach = _condition(spec, setting, indefinite=True), setting.radius + setting.margin
    shape = spec.shape.placed(setting.height)
    if setting.order == 2 and isinstance(spec.shape, Box | Polytope):
        condition = SecondOrderFaces(*_gains(spec, setting), C_PERP if spec.c_perp is None else spec.c_perp)
    limit = mcbf.KeepOut(
        shape, condition, radius=setting.radius, path=_path(spec.shape, setting, 3), name=spec.name
    )
    flown, depth = _flown(shape, setting)
    shapes: dict[Level, BaseBarrier] = {}
    if setting.dim == 2 and depth > -reach:
        if flown is None:
            raise ValueError(f"it fills the whole plane at height = {setting.height:g}")
        path = _path(spec.shape, setting, 2)
        shapes[Level.ON] = mcbf.KeepOut(flown, condition, radius=setting.radius, path=path, name=spec.name)
    shapes[Level.OFF if setting.dim == 2 else Level.ANY] = limit
    outline = ShapeOutline(spec.shape, setting.dim, setting.height)
    return Obstacle(spec.name, False, _drones(spec, setting), setting.dim, limit, 3, outline, shapes)


def _keep_in(spec: KeepIn | AnyOf, setting: BarrierSetting) -> MissionBarrier:
    is_union = isinstance(spec, AnyOf)
    regions = spec.regions if isinstance(spec, AnyOf) else (spec.shape,)
    condition, reach = _condition(spec, setting, is_union), setting.radius + setting.margin
    limits, guards = [], []
    for region in regions:
        shape = region.placed(setting.height)
        limits.append(
            mcbf.KeepIn(shape, radius=setting.radius, path=_path(region, setting, 3), name=spec.name)
        )
        flown, depth = _flown(shape, setting)
        if depth < reach:
            raise ValueError(
                f"at height = {setting.height:g} a drone does not fit under its top and over its base"
            )
        if flown is not None:
            path = _path(region, setting, setting.dim)
            guards.append(
                mcbf.KeepIn(
                    flown, None if is_union else condition, radius=setting.radius, path=path, name=spec.name
                )
            )
    shapes: dict[Level, BaseBarrier] = {}
    if len(guards) == len(regions):  # otherwise one region is the whole plane
        shapes[Level.ANY] = mcbf.AnyOf(guards, condition, name=spec.name) if is_union else guards[0]
    outlines = [ShapeOutline(region, setting.dim, setting.height) for region in regions]
    return MissionBarrier(
        name=spec.name,
        mission_only=True,
        drones=_drones(spec, setting),
        dim=setting.dim,
        limit=mcbf.AnyOf(limits, name=spec.name),
        limit_dim=3,
        outline=lambda time: [line for outline in outlines for line in outline(time)],
        shapes=shapes,
    )


def _localisation(spec: Localisation, setting: BarrierSetting) -> MissionBarrier:
    positions = [at_height(beacon, setting.height) for beacon in spec.beacons]
    beacons = mcbf.Beacons(positions, setting.height if setting.dim == 2 else None)
    condition = _condition(spec, setting, indefinite=False)
    limit = mcbf.Localisation(beacons, spec.epsilon, condition, range_error=spec.range_error, name=spec.name)
    guard, dim = WithMargin(limit, setting.margin), setting.dim
    return FunctionBarrier(
        spec.name,
        True,
        _drones(spec, setting),
        dim,
        limit,
        dim,
        lambda time: markers(spec.beacons),
        guard=guard,
    )


def _python(spec: Python, setting: BarrierSetting) -> MissionBarrier:
    drones, dim, joint = _drones(spec, setting), setting.dim, spec.scope == "swarm"
    shape = (len(drones), dim) if joint else (dim,)
    function = load_plugin(spec.function)
    reads_bodies = takes(function, "bodies")

    def given_bodies(own: Callable[..., Any]) -> Callable[..., Any]:
        if not takes(own, "bodies"):
            return own
        return lambda x, time: own(x, time, bodies=setting.sightings.named(time))

    function = given_bodies(function)
    derivative = (
        _flat_derivative(given_bodies(load_plugin(spec.derivative)), shape) if spec.derivative else None
    )
    limit = mcbf.Barrier(
        lambda x, time: function(x.reshape(shape), time),
        _condition(spec, setting, spec.holds == "any"),
        derivative=derivative,
        name=spec.name,
        time_varying=True,
    )
    _try_out(limit.check_derivative if derivative else limit.value, shape, setting.height)
    # Each drone may be off by the margin, so their joint position by √n times that.
    guard = WithMargin(limit, setting.margin * math.sqrt(len(drones) if joint else 1))
    kind = JointBarrier if joint else FunctionBarrier
    return kind(
        spec.name,
        spec.mission_only,
        drones,
        dim,
        limit,
        dim,
        lambda time: [],
        guard=guard,
        reads_bodies=reads_bodies,
    )


def _flat_derivative(
    derivative: Callable[..., Any], shape: tuple[int, ...]
) -> Callable[[Array, float], Array]:
    def flat(x: Array, time: float) -> Array:
        slopes = np.asarray(derivative(x.reshape(shape), time))
        if slopes.shape[: len(shape)] != shape:
            raise ValueError(f"its shape must begin with {shape}, but is {slopes.shape}")
        return slopes.reshape(x.size, *slopes.shape[len(shape) :])

    return flat


def _try_out(probe: Callable[[Array], float], shape: tuple[int, ...], height: float) -> None:
    """Refuse, before the flight, a user's barrier that is at fault at each of a few places in the room."""
    middle = np.array([0, 0, height])[: shape[-1]]
    faults = []
    for offset in np.random.default_rng(0).uniform(-1, 1, (_PROBES, *shape)):
        try:
            with suppress(UndefinedBarrier), np.errstate(all="ignore"):
                probe((middle + offset * [1, 1, 0.1][: shape[-1]]).ravel())
        except mcbf.BarrierError as fault:
            faults.append(fault)
    if len(faults) == _PROBES:
        raise faults[0]
