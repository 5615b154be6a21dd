"""A suite's results as table rows and as JUnit XML."""

from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median
from typing import Any
from xml.etree import ElementTree

_COLUMNS: dict[str, tuple[str, Callable[[list[float]], float]]] = {
    "worst λ₂": ("min_lambda2", min),
    "median λ₂": ("min_lambda2", median),
    "spacing": ("min_distance", min),
    "barrier": ("min_barrier", min),
    "tracking": ("tracking_rms", max),
    "reaction": ("reaction_s", max),
}
HEADERS = ("case", "result", "seeds", *_COLUMNS)


def case_rows(runs: list[dict[str, Any]]) -> Iterator[list[str]]:
    for case in dict.fromkeys(run["case"] for run in runs):
        group = [run for run in runs if run["case"] == case]
        passed = sum(not run["failures"] for run in group)
        row = [case, "pass" if passed == len(group) else "FAIL", f"{passed}/{len(group)}"]
        for figure, reduce in _COLUMNS.values():
            values = [value for run in group if (value := run["figures"].get(figure)) is not None]
            row.append(f"{reduce(values):.4f}" if values else "")
        yield row


def write_junit(document: dict[str, Any], path: Path) -> None:
    runs = document["runs"]
    failed = sum(bool(run["failures"]) for run in runs)
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(
        root, "testsuite", name=document["suite"], tests=str(len(runs)), failures=str(failed)
    )
    for run in runs:
        case = ElementTree.SubElement(suite, "testcase", classname=run["case"], name=f"seed {run['seed']}")
        if run["failures"]:
            ElementTree.SubElement(case, "failure", message="; ".join(run["failures"])).text = run[
                "reproduce"
            ]
    path.parent.mkdir(parents=True, exist_ok=True)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)
