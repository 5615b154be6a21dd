"""Our whole filter step beside general solvers' solve alone, on the same problems in the same run."""

import gc
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from rich import box
from rich.table import Table

from filter import Result, Route, SwarmFilter
from stack.messages.topics import PERIOD
from stack.trials.bench import peers
from stack.trials.bench.scenarios import SCENARIOS, SECONDS, Scenario, Tick, timed_step

Row = dict[str, Any]
Samples = dict[str, list[float]]

_SERIES = {
    "ours": "ours",
    "cold": "ours, cold",
    "accurate_cutting": "cuts on DAQP",
    "cutting": "  until feasible",
    "clarabel": "Clarabel",
    "scs": "SCS, warm",
    "cvxpy": "CVXPY",
    "parametrised": "CVXPY, parametrised",
    "eigh": "one eigh",
}
_PEERS = ("accurate_cutting", "scs", "parametrised", "clarabel", "cvxpy")
_STYLES: dict[str, Row] = {
    "ours": {"color": "black", "linewidth": 2.5},
    "eigh": {"color": "grey", "linestyle": ":"},
}
_COLD_SAMPLES, _MOST_COLD_TICKS = 20, 240
_REPEATS = (
    3  # every run takes the same steps, so the least of their times leaves out the machine's own stalls
)
_PEER_SAMPLES = {10: 40, 20: 12, 50: 3, 100: 1}  # for each case, up to this many drones


def run(sizes: Iterable[int], say: Callable[[str], None], quick: bool) -> list[Row]:
    """A row for each size, which pools its `cases`: every scenario, in first and second order."""
    rows = []
    gc.freeze()  # as in flight, where a collection does not walk the compiler's objects
    for count in sizes:
        pooled: Samples = defaultdict(list)
        cases = []
        for name, make in SCENARIOS.items():
            for order in (1, 2):
                say(f"{count} drones, {name}, order {order}")
                samples = _measure(make(count), order, quick)
                cases.append({"scenario": name, "order": order} | _summary(samples))
                for key, values in samples.items():
                    pooled[key] += values
        rows.append({"drones": count} | _summary(pooled) | {"cases": cases})
    return rows


def _measure(scenario: Scenario, order: int, quick: bool) -> Samples:
    samples: Samples = defaultdict(list)
    changed = _fly(scenario, order, SECONDS / 3 if quick else SECONDS, samples)
    count = len(scenario.start)
    wanted = next(number for size, number in _PEER_SAMPLES.items() if count <= size)

    swarm = scenario.make_filter(order)
    swarm.step(*changed[0][0])
    for index in _spread(len(changed), _COLD_SAMPLES):
        starts = np.array([_cold_start(swarm, changed[index][0]) for _ in range(_REPEATS)])
        samples["cold"].append(starts[0, 0])
        samples["cold_fallback"].append(starts.shape[1] > 1)
        samples["cold_ticks"].append(starts.shape[1])
        samples["worst"].append(starts.min(axis=0).max())

    for index in _spread(len(changed), max(wanted // 4, 1) if quick else wanted):
        tick, result = changed[index]
        before = changed[max(index - 1, 0)][0]
        figures, reference = peers.measure(swarm, before, tick)
        for name, value in figures.items():
            samples[name].append(value)
        samples["error"].append(float(np.abs(result.u - reference).max()))
    return samples


def _cold_start(swarm: SwarmFilter, tick: Tick) -> list[float]:
    """The seconds of each step until one gives the nearest command."""
    swarm.reset()
    steps = [timed_step(swarm, tick)]
    while steps[-1][0].route >= Route.FALLBACK and len(steps) < _MOST_COLD_TICKS:
        steps.append(timed_step(swarm, tick))
    return [elapsed for _, elapsed in steps]


def _fly(scenario: Scenario, order: int, seconds: float, samples: Samples) -> list[tuple[Tick, Result]]:
    """Time the closed loop. Returns the ticks on which the filter changed the command."""
    changed, flights = [], [list(scenario.fly(order, seconds)) for _ in range(_REPEATS)]
    samples["worst"].append(np.min([[elapsed for *_, elapsed in flight] for flight in flights], axis=0).max())
    for tick, result, elapsed in flights[0]:
        if result.route != Route.NOMINAL:
            changed.append((tick, result))
            samples["ours"].append(elapsed)
            samples["fallback"].append(result.route >= Route.FALLBACK)
            samples["linked"].append("connectivity" in result.active)
    return changed


def _spread(length: int, count: int) -> list[int]:
    """The middles of `count` equal stretches."""
    return sorted({int((k + 0.5) * length / count) for k in range(count)})


def _summary(samples: Samples) -> Row:
    row: Row = {f"{name}_us": _quantiles(samples[name]) for name in _SERIES}
    fastest = min(_PEERS, key=lambda name: row[f"{name}_us"]["p50"])
    return row | {
        "fastest_peer": fastest,
        "times_faster_than_fastest_peer": round(row[f"{fastest}_us"]["p50"] / row["ours_us"]["p50"], 1),
        "times_faster_than_feasible_cuts": round(row["cutting_us"]["p50"] / row["ours_us"]["p50"], 1),
        "worst_tick_us": round(1e6 * max(samples["worst"]), 1),
        "most_cold_ticks": int(max(samples["cold_ticks"])),
        "accurate_cutting_max_error": float(np.max(samples["accurate_cutting_error"])),
        "cutting_max_error": float(np.max(samples["cutting_error"])),
        "times_faster_than_clarabel": round(row["clarabel_us"]["p50"] / row["ours_us"]["p50"], 1),
        "max_error": float(np.max(samples["error"])),
        "ticks": len(samples["ours"]),
        "connectivity_active": int(sum(samples["linked"])),
        "fallbacks": int(sum(samples["fallback"])),
        "cold_starts": len(samples["cold"]),
        "cold_fallbacks": int(sum(samples["cold_fallback"])),
        "peer_samples": len(samples["error"]),
    }


def _quantiles(seconds: Sequence[float]) -> dict[str, float]:
    micros = np.percentile(seconds, [50, 99, 100]) * 1e6
    return {key: round(float(value), 1) for key, value in zip(("p50", "p99", "max"), micros, strict=True)}


def table(rows: Sequence[Row]) -> Table:
    """A column for each size, so that it fits a terminal."""
    result = Table("µs; medians unless named", box=box.SIMPLE_HEAD, pad_edge=False)
    for row in rows:
        result.add_column(f"{row['drones']} drones", justify="right")

    def add(label: str, value: Callable[[Row], str]) -> None:
        result.add_row(label, *map(value, rows))

    def add_time(label: str, name: str, key: str) -> None:
        add(label, lambda row: f"{row[name + '_us'][key]:,.0f}")

    for name, label in _SERIES.items():
        add_time(label, name, "p50")
        for key in {"ours": ("p99", "max"), "cold": ("max",)}.get(name, ()):
            add_time(f"  {key}", name, key)
    result.add_section()
    add("fastest peer / ours", lambda row: f"{row['times_faster_than_fastest_peer']:,.0f}×")
    add("feasible cuts / ours", lambda row: f"{row['times_faster_than_feasible_cuts']:,.0f}×")
    add("Clarabel / ours", lambda row: f"{row['times_faster_than_clarabel']:,.0f}×")
    add("largest error", lambda row: f"{row['max_error']:.0e}")
    add("  of the cuts", lambda row: f"{row['accurate_cutting_max_error']:.0e}")
    add("  until feasible", lambda row: f"{row['cutting_max_error']:.0e}")
    add("our worst tick", lambda row: f"{row['worst_tick_us']:,.0f}")
    add("fallbacks", lambda row: f"{row['fallbacks']}/{row['ticks']}")
    add("  when cold", lambda row: f"{row['cold_fallbacks']}/{row['cold_starts']}")
    add("  most ticks to answer", lambda row: str(row["most_cold_ticks"]))
    result.add_section()
    for k, case in enumerate(rows[0]["cases"]):
        times = (row["cases"][k]["ours_us"] for row in rows)
        label = f"{case['scenario']}, order {case['order']}"
        result.add_row(label, *(f"{each['p50']:.0f}/{each['p99']:.0f}" for each in times))
    result.caption = "The last rows give our p50/p99 in each case."
    return result


def plot(rows: Sequence[Row], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 4.0), layout="constrained")
    axes, sizes = figure.subplots(), [row["drones"] for row in rows]
    for name in ("cvxpy", "clarabel", "scs", "accurate_cutting", "ours", "eigh"):
        medians = [row[f"{name}_us"]["p50"] / 1e3 for row in rows]
        axes.loglog(sizes, medians, marker="o", markersize=4, label=_SERIES[name], **_STYLES.get(name, {}))
    lower, upper = ([row["ours_us"][key] / 1e3 for row in rows] for key in ("p50", "p99"))
    axes.fill_between(sizes, lower, upper, color="black", alpha=0.12, linewidth=0, label="ours, up to p99")
    axes.axhline(1e3 * PERIOD, color="crimson", linestyle="--", linewidth=1, label="one 240 Hz period")
    axes.set_xticks(sizes, [str(size) for size in sizes])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="drones", ylabel="median time per tick (ms)")
    axes.grid(alpha=0.25)
    axes.legend(fontsize=8, ncols=2)
    figure.savefig(path, dpi=130)
