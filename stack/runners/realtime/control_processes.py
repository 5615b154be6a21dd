"""The filter and altitude processes: each sleeps until a state comes, steps, and wakes the radios."""

from time import monotonic, perf_counter

from stack.flight.altitude_stage import AltitudeStage
from stack.flight.filter_stage import FilterStage
from stack.messages.record import Record
from stack.messages.topics import Plan, Planar, State, Vertical
from stack.runners.realtime.context import Context, publish

_IDLE_SECONDS = 0.05


def run_filter(context: Context) -> None:
    stage = FilterStage(context.setup, perf_counter)
    _serve(context, "filter", stage, "planar", "vertical", Vertical(context.setup.count))


def run_altitude(context: Context) -> None:
    stage = AltitudeStage(context.setup)
    _serve(context, "altitude", stage, "vertical", "planar", Planar(context.setup.count))


def _serve(
    context: Context, name: str, stage: FilterStage | AltitudeStage, topic: str, peer_topic: str, peer: Record
) -> None:
    rings, count = context.rings_of(name), context.setup.count
    state, plan = State(count), Plan(count)
    states, plans, peers, outputs = rings["state"], rings["plan"], rings[peer_topic], rings[topic]
    bell, radios = context.bells[name], [context.bells[radio] for radio in context.radios]
    for _ in context.ticks(name):
        bell.wait(_IDLE_SECONDS)
        if not states.refresh(state):
            continue
        plans.refresh(plan)
        peers.refresh(peer)
        publish(outputs, stage.step(monotonic(), state, plan, peer))  # type: ignore[arg-type]
        # Whichever of the two finishes last wakes the radios, which need both.
        peers.refresh(peer)
        if peer.arrival >= state.arrival:
            for radio in radios:
                radio.ring()
