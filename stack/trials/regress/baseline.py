"""The stored figures of a suite's last accepted run."""

import json
from pathlib import Path
from typing import Any, Literal

from stack.config.loader import validate
from stack.config.schema import Table
from stack.config.suite import Tolerances
from stack.config.text import read_text
from stack.errors import InputError

Figures = dict[str, float | None]


class Baseline(Table):
    version: Literal[1]
    runs: dict[str, Figures]


def _key(run: dict[str, Any]) -> str:
    return f"{run['case']}, seed {run['seed']}"


def read_baseline(path: Path) -> dict[str, Figures]:
    if not path.exists():
        return {}
    try:
        return validate(Baseline, json.loads(read_text(path)), path).runs
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: not valid JSON: {error}; make it again with --accept") from None


def write_baseline(path: Path, runs: list[dict[str, Any]]) -> None:
    """A line per run, so that a change shows well in a diff."""
    rounded = ({k: round(v, 5) for k, v in run["figures"].items() if v is not None} for run in runs)
    lines = ",\n".join(
        f"{json.dumps(_key(run))}: {json.dumps(f)}" for run, f in zip(runs, rounded, strict=True)
    )
    draft = path.with_name(path.name + ".draft")
    draft.write_text(f'{{"version": 1, "runs": {{\n{lines}\n}}}}\n')
    draft.replace(path)


def compare(runs: list[dict[str, Any]], stored: dict[str, Figures], tolerances: Tolerances) -> int:
    """Add a failure for each figure that moved too far. Returns how many runs had a baseline."""
    known = [run for run in runs if _key(run) in stored]
    for run in known:
        for name, allowed in tolerances.model_dump().items():
            old, new = stored[_key(run)].get(name), run["figures"].get(name)
            if old is not None and (new is None or abs(new - old) > allowed):
                now = "nothing" if new is None else f"{new:.4g}"
                run["failures"].append(f"{name} moved from {old:.4g} to {now}, by more than {allowed:g}")
    return len(known)
