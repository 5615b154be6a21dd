"""Bytes to keys, and keys to requests, on a fake clock."""

import numpy as np
import pytest

from stack.dashboard.controls import Controls
from stack.dashboard.flight import Flight
from stack.dashboard.keys import STOP, Click, KeyDecoder
from stack.dashboard.screen import Screen
from stack.messages.vocabulary import Mode, Phase
from tests.stack.dashboard_rig import staged

NOT_KEYS = [
    b"\x1b[200~land the quad\x18 1\x1b[A\x1b[201~",
    b"\x1b[<0;12;7m",  # a release
    b"\x1b[<64;12;7M",  # the wheel
    b"\x1b[<2;12;7M",  # the right button
    b"\x1b[M lq",  # a click from a terminal without SGR reports
    b"\x1b[H",
    b"\x1b[15~",
    b"\x1b[[A",  # F1 on the Linux console
    b"\x1bOq",
    b"\x1bOR",
    b"\x1bl",  # Alt-L
    b"\x1b[?1;2c",
    b"\x1b]11;rgb:1111/2222/3333\x1b\\",
    b"\x1bP>|tmux 3.3\x1b\\",
]


def decode(*chunks, gap=0.01):
    decoder = KeyDecoder()
    return [key for index, chunk in enumerate(chunks) for key in decoder.feed(chunk, index * gap)]


def test_keys_arrows_and_clicks():
    keys = decode(b"L", b"2\x1b[A\x1bOD\x1b[5~", b"\x1b[<0;12;7M\t\x1b[Z\x18", b"+++++")
    assert keys == ["l", "2", "up", "left", "+", Click(11, 6), "\t", "backtab", STOP, *"+++++"]


@pytest.mark.parametrize("sequence", NOT_KEYS)
def test_sequences_and_pastes_are_no_keys_however_they_are_split(sequence):
    assert decode(sequence + b"h") == ["h"]
    assert decode(*(bytes([byte]) for byte in sequence + b"h")) == ["h"]
    for cut in range(1, len(sequence)):
        assert decode(sequence[:cut], sequence[cut:], b"h") == ["h"]


@pytest.mark.parametrize("sequence", NOT_KEYS[1:])
def test_no_half_received_sequence_swallows_the_stop(sequence):
    for cut in range(len(sequence) + 1):
        assert decode(sequence[:cut], b"\x18") == [STOP]


def test_an_unmarked_paste_is_no_keys():
    assert decode(b"tail -n 10 flight.log\n", b"l") == []


@pytest.mark.parametrize("stray", [b"\x1b", b"\x1b[", b"\x1b[200~never ended", b"some pasted text"])
def test_the_keys_come_back_after_stray_input(stray):
    assert decode(stray, b"l", b"\x18", gap=0.6) == ["l", STOP]


def test_nothing_but_ctrl_x_is_the_stop():
    rng = np.random.default_rng(0)
    alphabet = np.array([*(set(range(256)) - {0x18}), *b"\x1b\x1b\x1b[[<;M0O" * 20], np.uint8)
    keys = decode(*(rng.choice(alphabet, rng.integers(1, 9)).tobytes() for _ in range(5000)), gap=0.2)
    assert keys and STOP not in keys


def operate(stage, attached=False):
    stage.play()
    flight = Flight(stage.run)
    flight.update(stage.now)
    screen = Screen(flight, attached)
    screen.draw(80, 24)
    return flight, Controls(flight, screen, attached)


@pytest.mark.parametrize(
    ("key", "request_"),
    [
        ("l", {"command": "land", "wait": True}),
        ("h", {"command": "hold"}),
        ("r", {"command": "resume"}),
        ("t", {"command": "takeoff"}),
        ("q", {"command": "quit"}),
        ("3", {"command": "priority", "drone": 2}),
        ("0", {"command": "priority", "drone": -1}),
        ("\t", {"command": "priority", "drone": 1}),
        ("backtab", {"command": "priority", "drone": 4}),
    ],
)
def test_each_key_sends_its_request(key, request_):
    with staged() as stage:
        operate(stage)[1].press([key])
        assert stage.inbox.drain() == [request_]
        assert not stage.run.stopped


def test_quick_arrows_add_up_for_the_drone_just_picked_and_later_ones_start_from_the_plan():
    with staged(dimensions=3) as stage:
        flight, controls = operate(stage)
        controls.press(["2", "right", "right", "up", "+"])
        last = stage.inbox.drain()[-1]
        assert (last["drone"], last["position"]) == (1, pytest.approx([0.2, -0.7, 0.6]))
        stage.plan.priority, stage.plan.mode[1], stage.plan.goal[1] = 1, Mode.GOAL, (2.95, 1, 1)
        stage.play(240)
        flight.refresh(stage.now)
        controls.press(["down", "right"])
        assert stage.inbox.drain()[-1]["position"] == pytest.approx([3.0, 0.9, 1.0])


@pytest.mark.parametrize(
    ("plan", "key", "notice"),
    [
        ({"phase": Phase.TAKEOFF}, "up", "during the mission"),
        ({"phase": Phase.LAND}, "2", "during the mission"),
        ({"priority": -1}, Click(10, 8), "pick a drone first"),
        ({"priority": 4}, "up", "cf5 is not flying"),
        ({}, "7", "no drone 7"),
        ({}, "+", "planar"),
    ],
)
def test_a_key_that_cannot_work_says_why(plan, key, notice):
    with staged() as stage:
        stage.plan.mode[4] = Mode.LAND
        stage.publish("plan", **plan)
        flight, controls = operate(stage)
        controls.press([key])
        assert stage.inbox.drain() == [] and notice in controls.notice
        flight.refresh(stage.now + 5)
        assert not controls.notice


def test_the_stop_needs_no_supervisor():
    with staged() as stage:
        _, controls = operate(stage)
        stage.inbox.close()
        controls.press(["l", STOP])
        assert stage.run.stopped and "does not answer" in controls.notice
