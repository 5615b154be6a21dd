"""The examples in the docs run as written."""

import re
from pathlib import Path

import pytest

import filter as mcbf
from stack.config.setup import load_mission, make_setup
from stack.runners.offline import simulate

DOCS = Path(__file__).parents[3] / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)


def test_the_library_examples_run():
    examples = blocks("library.md", "python")
    assert len(examples) >= 5
    exec("\n".join(examples), {})
    exec(blocks("solver.md", "python")[0], {})


@pytest.mark.jax
def test_the_examples_without_drones_run():
    examples = blocks("examples.md", "python")
    assert len(examples) == 3
    exec("\n".join(examples), {})


def test_everything_public_is_in_the_docs():
    text = "".join(page.read_text(encoding="utf-8") for page in DOCS.glob("*.md"))
    assert [name for name in mcbf.__all__ if not re.search(rf"\b{name}\b", text)] == []


@pytest.mark.parametrize("index", range(len(blocks("barriers.md", "toml"))))
def test_the_mission_examples_fly_up_to_their_barriers(tmp_path, index):
    (tmp_path / "mine.py").write_text(blocks("barriers.md", "python")[0], encoding="utf-8")
    (tmp_path / "example.toml").write_text(blocks("barriers.md", "toml")[index], encoding="utf-8")
    summary = simulate(make_setup(load_mission(tmp_path / "example.toml"), physics="ideal"))
    assert summary["ok"], summary["failures"]
    assert 0 <= min(summary["barriers"].values()) < 0.15
