"""The filter, altitude and controller processes: each sleeps until its input comes, and steps."""

from collections.abc import Iterator
from time import monotonic, perf_counter

from stack.flight.altitude_stage import AltitudeStage
from stack.flight.controller_stage import ControllerStage
from stack.flight.filter_stage import FilterStage
from stack.messages.record import Record
from stack.messages.topics import Plan, Planar, State, Vertical, Wish
from stack.runners.realtime.context import Context, publish

_IDLE_SECONDS = 0.05


def run_filter(context: Context) -> None:
    stage, rings, count = (
        FilterStage(context.setup, perf_counter),
        context.rings_of("filter"),
        context.setup.count,
    )
    stage.rehearse()
    vertical, wish, controller = Vertical(count), Wish(count), context.bells.get("controller")
    for state, plan in _states(context, "filter", "vertical", vertical):
        if controller:
            rings["wish"].refresh(wish)
        publish(rings["planar"], stage.step(monotonic(), state, plan, vertical, wish))
        if controller:
            controller.ring()


def run_altitude(context: Context) -> None:
    stage, planar = AltitudeStage(context.setup), Planar(context.setup.count)
    verticals = context.rings_of("altitude")["vertical"]
    for state, plan in _states(context, "altitude", "planar", planar):
        publish(verticals, stage.step(monotonic(), state, plan, planar))


def run_controller(context: Context) -> None:
    stage, rings, count = ControllerStage(context.setup), context.rings_of("controller"), context.setup.count
    plan, planar, state = Plan(count), Planar(count), State(count)
    for _ in context.ticks("controller"):
        context.bells["controller"].wait(_IDLE_SECONDS)
        rings["plan"].refresh(plan)
        if rings["planar"].refresh(planar) and stage.wanted(plan, planar):
            rings["state"].refresh(state)
            publish(rings["wish"], stage.step(monotonic(), plan, planar, state))
            for value in stage.values.take():
                publish(rings["controller_value"], value)


def _states(context: Context, name: str, peer_topic: str, peer: Record) -> Iterator[tuple[State, Plan]]:
    """Each new state, with the plan and `peer` brought up to date."""
    rings, count = context.rings_of(name), context.setup.count
    state, plan = State(count), Plan(count)
    states, plans, peers = rings["state"], rings["plan"], rings[peer_topic]
    bell, radios = context.bells[name], [context.bells[radio] for radio in context.radios]
    for _ in context.ticks(name):
        bell.wait(_IDLE_SECONDS)
        if not states.refresh(state):
            continue
        plans.refresh(plan)
        peers.refresh(peer)
        yield state, plan
        # Whichever of the two finishes last wakes the radios, which need both.
        peers.refresh(peer)
        if peer.arrival >= state.arrival:
            for radio in radios:
                radio.ring()
