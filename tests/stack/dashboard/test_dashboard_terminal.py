"""The dashboard as a process on a real pseudo-terminal, over made-up records."""

import signal
import subprocess
import sys
import termios

import pytest

from stack.messages.vocabulary import EventKind
from tests.stack.dashboard_rig import PATIENCE, Pty, staged, until

IMPORTS = "from stack.dashboard import show\nfrom stack.messages.live_run import LiveRun\n"
MONITOR = IMPORTS + "show(LiveRun.attach(), attached=True)"
OWN = IMPORTS + "show(LiveRun.attach())"


@pytest.fixture
def stage():
    with staged() as stage:
        stage.play(24)
        yield stage


def given_back(pty):
    switches = (b"\x1b[?1049", b"\x1b[?1000", b"\x1b[?1006", b"\x1b[?2004")
    off = all(pty.output.rfind(switch + b"l") > pty.output.rfind(switch + b"h") >= 0 for switch in switches)
    return off and not pty.screen.cursor.hidden and termios.tcgetattr(pty.slave) == pty.settings


def test_keys_clicks_and_resizing(stage):
    with Pty(OWN) as pty:
        pty.see("l land")
        pty.type("\x1b[200~l\x18\x1b[201~\x1a\x1c\x13")  # a paste, Ctrl-Z, Ctrl-\ and Ctrl-S: all harmless
        pty.type("\x1b[C")
        assert pty.until(stage.inbox.drain) == [
            {"command": "goal", "drone": 0, "position": pytest.approx([-0.7, -0.8])}
        ]
        pty.resize(160, 48)
        pty.until(lambda: "l land" in pty.screen.display[47])
        row = next(y for y in range(3, 40) if "5" in pty.screen.display[y].partition("│")[0])
        column = pty.screen.display[row].index("5")
        pty.type(f"\x1b[<0;{column + 1};{row + 1}M\x1b[<0;{column + 1};{row + 1}m")
        assert pty.until(stage.inbox.drain)[0]["position"] == pytest.approx([0, 0], abs=0.05)
        assert not stage.run.stopped
        pty.type("\x18")
        pty.see("EMERGENCY STOP")
        assert stage.run.stopped
        stage.run.finish()
        assert pty.status() == 0 and given_back(pty)


@pytest.mark.parametrize("way_out", ["q", "\x03", signal.SIGTERM])
def test_a_monitor_leaves_without_touching_the_flight(stage, way_out):
    with Pty(MONITOR) as pty:
        pty.see("q leave")
        pty.type(way_out) if isinstance(way_out, str) else pty.process.send_signal(way_out)
        assert pty.status() == 0 and given_back(pty)
    assert stage.inbox.drain() == [] and stage.run.alive and not stage.run.stopped and not stage.run.finished


def test_the_stop_works_while_the_display_is_stalled_and_a_closed_terminal_ends_it_quietly(stage):
    with Pty(OWN, 160, 48) as pty:
        pty.see("l land")
        termios.tcflow(pty.slave, termios.TCOOFF)
        for _ in range(3):  # each request takes a turn of the loop, and the new picture cannot be written
            stage.announce(EventKind.OPERATOR, "news")
            pty.type("h")
            until(stage.inbox.drain)
            with pytest.raises(subprocess.TimeoutExpired):
                pty.process.wait(0.1)
        pty.type("\x18")
        until(lambda: stage.run.stopped)
        pty.hang_up()
        assert pty.status() == 0


def test_the_keys_outlive_a_fault_in_the_picture(stage):
    stage.run.post("outlines", "nonsense")
    with Pty(OWN) as pty:
        pty.see("The keys still work")
        pty.type("l")
        assert pty.until(stage.inbox.drain) == [{"command": "land", "wait": True}]


def test_keys_work_when_standard_input_is_redirected(stage):
    with Pty("import os; os.dup2(os.open(os.devnull, os.O_RDONLY), 0)\n" + OWN) as pty:
        pty.see("l land")
        pty.type("\x18")
        pty.until(lambda: stage.run.stopped)


def test_a_terminal_without_utf8_gets_ascii(stage):
    with Pty(MONITOR, LC_ALL="C", NO_COLOR="1") as pty:
        pty.see("l land")
        assert "eigenvalues L2" in pty.text and pty.output.isascii()
        assert {cell.fg for line in pty.screen.buffer.values() for cell in line.values()} == {"default"}


def test_a_background_job_prints_lines_and_leaves_the_terminal_alone(stage):
    with Pty(
        f"import subprocess, sys; subprocess.run([sys.executable, '-c', {OWN!r}], process_group=0)"
    ) as pty:
        pty.see("mission  t 4.2/10 s")
        stage.run.finish()
        assert pty.status() == 0 and b"\x1b" not in pty.output


def test_a_pipe_gets_plain_lines_up_to_the_last_event(stage):
    with subprocess.Popen([sys.executable, "-c", MONITOR], stdout=subprocess.PIPE, text=True) as process:
        first = process.stdout.readline()
        stage.announce(EventKind.PHASE, "done")
        stage.run.finish()
        rest = process.communicate(timeout=PATIENCE)[0]
    assert "spacing 0.800 m" in first and process.returncode == 0
    assert rest.endswith("phase: done\n")
