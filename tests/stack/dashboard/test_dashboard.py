"""What the dashboard and the progress lines show, from made-up records."""

import io
import os
import re
from dataclasses import replace

import numpy as np
import pytest
from rich.cells import cell_len

from stack.dashboard.flight import Flight
from stack.dashboard.progress import ProgressLines
from stack.dashboard.scene import Scene
from stack.dashboard.screen import Screen
from stack.dashboard.text import ascii_cells
from stack.messages.ring import Tail
from stack.messages.vocabulary import Action, EventKind, Mode, Phase
from tests.stack.dashboard_rig import SCENE, staged

HOSTILE = ["[bold red]a[/]", "\x1b]0;owned\x07\x1b[2J", "b\nc\u202e\x9b", "无人机一号", "x" * 60 + "07"]
TWO_DRONE_LAMBDA2 = 2 * np.expm1((1 - 0.8**2 / 1.3**2) ** 2)  # twice the one edge's weight


def screen_of(stage, frames=12):
    stage.play(frames)
    flight = Flight(stage.run)
    flight.update(stage.now)
    return flight, Screen(flight, attached=False)


def lines_of(screen, width=160, height=48):
    return ["".join(segment.text for segment in line) for line in screen.draw(width, height)]


def text_of(screen, *size):
    return re.sub(" +", " ", "\n".join(lines_of(screen, *size)))


@pytest.mark.parametrize("size", [(80, 24), (160, 48)])
def test_both_usual_sizes_show_everything(size):
    with staged() as stage:
        stage.state.velocity[1] = 0.3, 0.4, 0
        stage.plan.action[1] = Action.BLIND_DESCENT
        stage.planar.active = 0b100000
        stage.announce(EventKind.FAULT, "its battery is low; change it", 1, Action.LAND_ONE)
        text = text_of(screen_of(stage)[1], *size)
    for expected in (
        *("MISSION", "t 4.2/10 s", "margin 25 mm", "spacing 0.800 ≥ 0.5 m", "ε 0.1", "active: pillar"),
        *("top view", "eigenvalues", "filter 300 300 300", "end to end 480 480 480", "4167"),
        "2 cf2 track 0.00 -0.80 0.50 0.50 3.87 20ms 0.93 1.12 blind descent",
        *("cf5", "fault (land one): cf2: its battery is low; change it", "Ctrl-X cut motors", "l land"),
    ):
        assert expected in text


def test_lambda2_leaves_out_drones_that_the_filter_does_not_fly():
    with staged(3) as stage:
        stage.plan.mode[2] = Mode.DESCEND
        assert f"λ₂ {TWO_DRONE_LAMBDA2:.3f} ≥ ε 0.1" in text_of(screen_of(stage)[1])


def test_broken_limits_and_what_gave_way_are_shown():
    with staged(3) as stage:
        stage.state.position[:, :2] = [0, 0], [0.4, 0], [2.5, 0]
        stage.planar.gave_way = 0b11
        stage.play()
        stage.planar.gave_way = 0
        flight, screen = screen_of(stage)
        assert "λ₂ 0.000 < ε 0.1 spacing 0.400 < 0.5 m" in text_of(screen)
        assert "gave way: priority connectivity" in text_of(screen, 80, 24)
        stage.play(480)
        flight.update(stage.now)
        assert "gave way" not in text_of(screen)


def test_rates_and_misses_with_two_dongles():
    with staged(dongles=2) as stage:
        flight, screen = screen_of(stage)
        stage.play(233)
        stage.play(7, filter_time=5e-3)
        flight.update(stage.now)
        text = text_of(screen)
    assert re.search(r"filter \d+ \d+ 5000 .* 3542 240 7 ", text)
    assert re.search(r"end to end \d+ \d+ 5180 .* 4167 240 14 ", text)


def test_stale_values_are_not_passed_off_as_current():
    with staged() as stage:
        flight, screen = screen_of(stage)
        flight.update(stage.now + 3)
        text = text_of(screen, 80, 24)
        assert "SUPERVISOR SILENT" in text and "λ₂ - " in text and " 3s " in text
        assert "≥" not in text
        stage.run.emergency_stop()
        assert "EMERGENCY STOP" in text_of(screen, 20, 3)


@pytest.mark.parametrize("count", [1, 5, 30])
def test_every_size_is_filled_exactly_whatever_the_records_hold(count):
    rng = np.random.default_rng(count)
    names = (HOSTILE * 6)[:count]
    with staged(names=names, mission=HOSTILE[1], constraints=HOSTILE, dimensions=2 + count % 2) as stage:
        flight = Flight(stage.run)
        screen = Screen(flight, attached=True)
        stage.run.post("outlines", [[[0, 0], [1e9, 1]], [[1, 1]], []])
        for width, height in [(80, 24), (1, 1), (160, 48), (400, 100), *rng.integers(1, (170, 55), (50, 2))]:
            for line in lines_of(screen, int(width), int(height)):
                assert cell_len(line) == len(ascii_cells(line)) == width
                assert line.isprintable() and ascii_cells(line).isascii()
            assert len(screen.draw(int(width), int(height))) == height
            for values in (stage.state.position, stage.state.velocity, stage.planar.reference):
                values[:] = rng.normal(size=values.shape)
                values.flat[rng.integers(values.size)] = rng.choice([np.nan, np.inf, 1e12, 0])
            stage.plan.phase, stage.planar.active = rng.integers(len(Phase)), 31
            stage.plan.mode[:] = rng.integers(len(Mode), size=count)
            stage.announce(rng.integers(len(EventKind)), " ".join(HOSTILE) * 3, 0, rng.integers(len(Action)))
            stage.play(13)
            flight.update(stage.now)


def test_markup_in_a_name_is_text():
    with staged(names=HOSTILE) as stage:
        assert "1 [bold red]a[/] " in text_of(screen_of(stage)[1], 100, 30)


def test_a_large_swarm_shows_trouble_first_and_every_drone_on_some_page():
    with staged(24) as stage:
        stage.plan.action[17] = Action.LAND_ONE
        _, screen = screen_of(stage)
        pages = []
        for screen.page in range(5):
            pages.append(re.findall(r"cf(\d+) ", text_of(screen, 80, 24)))
        assert pages[0][:2] == ["18", "1"]
        assert sorted(int(number) for page in pages for number in page) == list(range(1, 25))
        assert len(re.findall(r"cf\d+ ", text_of(screen, 160, 48))) == 24


def test_a_fault_keeps_its_fix_on_screen_among_routine_events():
    with staged() as stage:
        stage.announce(EventKind.FAULT, "cf3: " + "a long cause " * 20 + "; refit its markers", 2, Action.CUT)
        for _ in range(30):
            stage.announce(EventKind.OPERATOR, "operator: hold")
        text = text_of(screen_of(stage)[1], 80, 24)
    assert "fault (cut): cf3:" in text and "markers" in text


@pytest.mark.parametrize("whole_room", [False, True])
@pytest.mark.parametrize(("size", "cell"), [((80, 24), 0.6), ((160, 48), 0.2)])
def test_a_click_lands_where_the_picture_shows(size, cell, whole_room):
    with staged() as stage:
        stage.plan.mode[0], stage.plan.goal[0] = Mode.GOAL, (1.0, 0.7, 0.5)
        _, screen = screen_of(stage)
        screen.view.whole_room = whole_room
        picture = [line.partition("│")[0] if "│" in line else "" for line in lines_of(screen, *size)]
        cells = {c: (x, y) for y, line in enumerate(picture[3:], 3) for x, c in enumerate(line)}
        for mark, place in [("×", (1.0, 0.7)), *zip("12345", stage.state.position[:, :2], strict=True)]:
            assert screen.point_at(*cells[mark]) == pytest.approx(place, abs=cell / 2)
        assert cells["×"][0] > cells["1"][0] and cells["×"][1] < cells["1"][1]
        assert screen.point_at(size[0] - 5, 5) is None and screen.point_at(5, 1) is None
        screen.draw(30, 8)
        assert screen.point_at(5, 5) is None


def test_links_and_obstacles_are_drawn_where_they_are():
    def inked(point):
        picture = lines_of(screen)
        cells = [(x, y) for y in range(48) for x in range(80) if "⠀" < picture[y][x] <= "⣿"]
        return any(
            p is not None and np.abs(p - point).max() < 0.1 for p in (screen.point_at(*c) for c in cells)
        )

    with staged(3) as stage:
        stage.state.position[:, :2] = [0, 0], [1.2, 0], [0, 1.4]
        stage.run.post("outlines", [[[1, 1], [1.5, 1.5]]])
        _, screen = screen_of(stage)
        assert inked((0.6, 0)) and inked((1.25, 1.25)) and not inked((0, 0.7))


def print_progress(stage, file, seconds):
    lines = ProgressLines(stage.run.names, file, SCENE)
    tails = {name: Tail(ring) for name, ring in stage.run.rings.items()}
    lines.add({})
    for _ in range(4 * seconds):
        stage.play(60)
        lines.add({name: tail.drain() for name, tail in tails.items()})
    return lines


@pytest.mark.parametrize(("encoding", "symbol"), [("utf-8", "λ₂"), ("ascii", "lambda2")])
def test_progress_lines_give_events_at_once_and_the_status_every_two_seconds(encoding, symbol):
    file = io.TextIOWrapper(io.BytesIO(), encoding)
    with staged(2) as stage:
        stage.announce(EventKind.CHECK_PASSED, "all level")
        stage.announce(EventKind.CHECK_FAILED, "flat\x1b[2J\nbattery", 1)
        print_progress(stage, file, seconds=5)
    event, *status = (line.partition(" s  ")[2] for line in file.buffer.getvalue().decode().splitlines())
    assert event == "check failed: cf2: flat?[2J battery"
    assert status == [f"mission  t 4.2/10 s  {symbol} {TWO_DRONE_LAMBDA2:.3f}  spacing 0.800 m"] * 3


def test_progress_lines_outlive_their_reader():
    reader, writer = os.pipe()
    os.close(reader)
    with staged() as stage, io.TextIOWrapper(open(writer, "wb", buffering=0)) as file:
        assert print_progress(stage, file, seconds=3).unread


def test_spacing_in_three_dimensions_counts_height_as_the_summary_does():
    one_above_another = np.array([[0, 0, 0.5], [0, 0, 1.4]])
    assert Scene(dimensions=3, height_weight=0.25 / 0.45).spacing(one_above_another) == pytest.approx(0.5)


def test_a_3d_mission_shows_heights_from_the_side():
    with staged(2) as stage:
        stage.state.position[:] = [-1, 0, 0.4], [1, 0, 1.6]
        flight, screen = screen_of(stage)
        assert not any("side view" in line for line in lines_of(screen))
        flight.scene = replace(flight.scene, dimensions=3)
        picture = [line[:75] for line in lines_of(screen)]
        side = picture[next(k for k, line in enumerate(picture) if "side view" in line) + 1 :]
        low, high = (next(k for k, line in enumerate(side) if label in line) for label in "12")
        assert low > high + 3 and side[low].index("1") < side[high].index("2")


def test_it_says_who_has_arrived_and_what_holds_the_others():
    with staged(3) as stage:
        plan = stage.plan
        plan.clock_began, plan.off_goal[:], plan.arrived_at[:] = 1.0, (0.02, 1.53, 2.0), (4.5, np.nan, np.nan)
        plan.stuck[1], stage.planar.held_by[1] = 1, 0b100000
        text = text_of(screen_of(stage)[1], 80, 24)
    assert all(expected in text for expected in ("there 3.5 s", "1.5m pillar", "2.0 m to go"))
