"""Loading a user's function from a file."""

import sys

import pytest
from pydantic import TypeAdapter, ValidationError

from stack.config.plugins import PluginRef, load_plugin
from stack.errors import InputError


def resolve(ref, folder):
    return TypeAdapter(PluginRef).validate_python(ref, context={"folder": folder})


def test_a_file_may_share_a_name_with_our_packages(tmp_path):
    source = (
        "from __future__ import annotations\nimport dataclasses, filter\n"
        "@dataclasses.dataclass\nclass Gain:\n    value: float = 2.0\n"
        "def mine():\n    return Gain().value, filter.project\n"
    )
    (tmp_path / "filter.py").write_text(source, encoding="utf-16", newline="\r\n")
    path_before = list(sys.path)
    ref = resolve("filter.py:mine", tmp_path)
    assert resolve(ref, "elsewhere") == ref == f"{tmp_path.resolve()}/filter.py:mine"
    assert load_plugin(ref)() == (2.0, sys.modules["filter"].project)
    assert sys.path == path_before
    assert [path.name for path in tmp_path.iterdir()] == ["filter.py"]


def test_a_file_runs_once_and_again_when_it_changes(tmp_path):
    ref = resolve("mine.py:f", tmp_path)
    (tmp_path / "mine.py").write_text("def f(): return 1")
    assert load_plugin(ref) is load_plugin(ref)
    (tmp_path / "mine.py").write_text("def f(): return 2")
    assert load_plugin(ref)() == 2


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (None, "cannot read"),
        ("x = 1\ndef barrier(:\n", "line 2: SyntaxError"),
        ("x = 1\nx / 0\n", "line 2: ZeroDivisionError"),
        ("raise SystemExit(3)", "SystemExit"),
        ("import my_helper", "line 1: ModuleNotFoundError"),
        ("def barier(): pass", "did you mean 'barier'"),
        ("barrier = 3", "must be a function"),
    ],
)
def test_a_broken_file_is_named_with_its_cause(tmp_path, source, message):
    if source:
        (tmp_path / "mine.py").write_text(source)
    with pytest.raises(InputError, match=f"mine.py: .*{message}"):
        load_plugin(resolve("mine.py:barrier", tmp_path))


@pytest.mark.parametrize("ref", ["mine.py", "mine:f", "mine.py:", "mine.py:f()"])
def test_a_malformed_name_shows_the_right_form(ref):
    with pytest.raises(ValidationError, match=r"my_file\.py:my_function"):
        resolve(ref, ".")
