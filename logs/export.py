"""A flight as CSV: a row per drone per frame."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from logs import join
from logs.errors import LogError
from logs.join import Array
from logs.layout import Records
from logs.output import replacing
from logs.reader import Flight, load

_FIELDS = (
    *("*.time", "*.state_seq", "*.u", "plan.phase", "plan.clock*", "truth.position"),
    *("state.seq", "state.frame", "state.arrival", "state.position", "state.velocity"),
    *("state.yaw", "state.age", "planar.owns_height", "planar.nominal", "planar.reference"),
)
_ROWS_AT_ONCE = 20_000
# Where a spreadsheet that splits on semicolons or tabs would start a cell, too.
_FORMULA = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=[\s"]*[=+\-@])""")


def export_csv(flight: Flight | str | Path, path: str | Path) -> None:
    """Write the columns that docs/logs.md lists. Given a log's path, it loads only the fields it needs."""
    if not isinstance(flight, Flight):
        flight = load(flight, _FIELDS)
    with replacing(Path(path)) as file:
        try:
            for text in _table(flight):
                file.write(text.encode(errors="replace"))
        except (KeyError, ValueError) as error:
            raise LogError(f"{flight.path}: the log lacks something that the table needs: {error}") from None


def _table(flight: Flight) -> Iterator[str]:
    states, plan = flight["state"], flight["plan"]
    names = [_cell(name) for name in flight.config["names"]]
    phases = {int(number): _cell(name) for number, name in flight.config["phases"].items()}
    kinds = _command_kinds(flight)
    origin = join.time_origin(flight)
    columns = list(_numbers(flight, states[:0]))
    yield ",".join(["t", "phase", "drone", *columns, "u_kind", "uz_kind", "frame", "mission_time"]) + "\n"
    row = "%s,%s" + ",%.6f" * len(columns) + ",%s\n"
    step = max(1, _ROWS_AT_ONCE // len(names))
    for start in range(0, len(states), step):
        block = states[start : start + step]
        times = block["time"]
        frames = zip(
            (times - origin).tolist(),
            join.pick(plan["phase"], join.latest(plan["time"], times), 0).tolist(),
            np.stack(list(_numbers(flight, block).values()), axis=-1).tolist(),
            _filter_owns_height(flight, block).tolist(),
            block["frame"].tolist(),
            join.mission_clock(flight, times).tolist(),
            strict=True,
        )
        for t, phase, drones, owns_height, frame, clock in frames:
            before, after = f"{t:.6f},{phases.get(phase, phase)}", f"{kinds[owns_height]},{frame},{clock:.6f}"
            yield "".join(
                [row % (before, name, *values, after) for name, values in zip(names, drones, strict=True)]
            )


def _command_kinds(flight: Flight) -> dict[bool, str]:
    """The cells `u_kind,uz_kind`, by whether uz is the filter's."""
    kind = "velocity" if flight.config["setup"]["mission"]["filter"]["order"] == 1 else "acceleration"
    return {True: f"{kind},{kind}", False: f"{kind},velocity"}


def _filter_owns_height(flight: Flight, states: Records) -> NDArray[np.bool_]:
    if not _has(flight, "vertical"):
        return np.ones(len(states), bool)
    return join.pick(flight["planar"]["owns_height"], join.answering(flight, "planar", states), 0).astype(
        bool
    )


def _numbers(flight: Flight, states: Records) -> dict[str, Array]:
    """Each per-drone column, of shape (frames, drones)."""
    planar, answers = flight["planar"], join.answering(flight, "planar", states)
    u = join.pick(planar["u"], answers)
    if _has(flight, "vertical"):
        climb = join.pick(flight["vertical"]["u"], join.answering(flight, "vertical", states))
        u[..., 2] = np.where(_filter_owns_height(flight, states)[:, None], u[..., 2], climb)
    vectors = {"": states["position"], "u": u}
    if _has(flight, "truth"):
        truth = flight["truth"]
        vectors["true_"] = join.interpolate(truth["time"], truth["position"], states["arrival"])
    vectors["v"] = states["velocity"]
    vectors["nominal_u"] = join.pick(planar["nominal"], answers)
    vectors["ref_"] = join.pick(planar["reference"], answers)
    columns = {prefix + axis: v[..., k] for prefix, v in vectors.items() for k, axis in enumerate("xyz")}
    return columns | {"yaw": states["yaw"], "age": states["age"]}


def _has(flight: Flight, topic: str) -> bool:
    return topic in flight and len(flight[topic]) > 0


def _cell(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    text = _FORMULA.sub("'", text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;"\s]', text) else text
