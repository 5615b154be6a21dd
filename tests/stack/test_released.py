"""What was released keeps working: each `released/interface-N.json` describes a release, and is never edited."""

import json
from pathlib import Path

import pytest

from sim.faults import KINDS
from stack.config.drill import DRILLS
from stack.config.faults import OPERATOR_KINDS, PROCESS_KINDS
from stack.config.loader import bundled_names
from stack.config.setup import MISSIONS
from stack.flight.supervisor.failsafes import FAILSAFES
from stack.messages.topics import TOPICS
from tests.stack import interface
from tests.stack.flight_rig import mcbf_json

FOLDER = Path(__file__).parent / "released"
RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(FOLDER.glob("interface-*.json"))}
JSON_KEYS = {words: keys for release in RELEASES.values() for words, keys in release["json"].items()}


@pytest.fixture(params=RELEASES)
def release(request):
    return RELEASES[request.param]


def test_every_python_name_takes_the_arguments_that_it_took(release):
    today = interface.python_names()
    for name, parameters in release["python"].items():
        assert name in today
        kept = [p for p in today[name] if p in parameters]
        assert kept == parameters, name
        positional = [p for p in parameters if "positional" in p]
        assert today[name][: len(positional)] == positional, name
        assert all(p.endswith("optional") for p in today[name] if p not in parameters), name


def test_every_command_takes_its_flags(release):
    today = interface.commands()
    for command, flags in release["commands"].items():
        assert set(flags) <= set(today[command]), command


@pytest.mark.parametrize("words", JSON_KEYS)
def test_every_json_key_is_still_there(tmp_path, words):
    _, document = mcbf_json(*(word.replace("RELEASED", str(FOLDER)) for word in words.split()), cwd=tmp_path)
    assert set(JSON_KEYS[words]) <= interface.keys(document)


def test_every_name_that_a_file_may_use_is_still_known(release):
    today = {
        "failsafes": [failsafe.name for failsafe in FAILSAFES],
        "faults": [*KINDS, *PROCESS_KINDS, *OPERATOR_KINDS],
        "missions": bundled_names(MISSIONS),
        "drills": bundled_names(DRILLS),
        "fields": [
            f"{name}.{field}" for name, topic in TOPICS.items() for field in topic.record.dtype(1).names
        ],
    }
    for kind, names in release["names"].items():
        assert set(names) <= set(today[kind]), kind
