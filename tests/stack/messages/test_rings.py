import multiprocessing
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

from stack.analysis.timing import DeadlineMonitor, Histogram
from stack.errors import InputError
from stack.messages.live_run import LiveRun, new_run
from stack.messages.operator import Inbox, send_request
from stack.messages.registry import emergency_stop_all
from stack.messages.ring import Tail
from stack.messages.segment import SHM
from stack.messages.topics import Command, Event, Planar, State, Vertical

COUNT = 40
MANIFEST = {"names": [f"cf{i}" for i in range(COUNT)], "processes": ["filter"], "dongles": 1}
fork = multiprocessing.get_context("fork")


@pytest.fixture
def run():
    with new_run(MANIFEST, {"radio://0/80/2M/E7": "cf0"}) as created:
        yield created


def write(ring, records):
    """Every number in record k is k, so any mixture of two records shows."""
    state = State(COUNT)
    numbers = np.frombuffer(state.buffer, np.float64)
    for seq in range(ring.head + 1, ring.head + 1 + records):
        numbers[:] = seq
        state.seq = seq
        ring.write(state)


def is_whole(data):
    return (np.frombuffer(data, np.float64)[1:] == np.frombuffer(data, np.int64)[0]).all()


def segments(run_id):
    return list(SHM.glob(f"mcbf-{run_id}-*"))


def test_no_torn_read_from_a_writer_that_runs_flat_out_and_is_killed(run):
    ring, state, reads = run.rings["state"], State(COUNT), 0
    for _ in range(8):
        writer = fork.Process(target=write, args=(ring, 10**8))
        writer.start()
        goal = ring.head + 3 * ring.slots
        while ring.head < goal:
            # The oldest slot is the one being overwritten.
            oldest = ring.read(max(ring.head - ring.slots + 1, 1))
            assert oldest is None or is_whole(oldest)
            reads += ring.refresh(state)
            assert is_whole(state.buffer)
        writer.kill()
        writer.join()
        ring.refresh(state)
        assert state.seq == ring.head
        assert all(is_whole(record.tobytes()) for record in Tail(ring).drain())
    assert reads > 0


def test_a_writer_killed_in_the_middle_of_a_slot_leaves_the_last_record_readable(run):
    ring = run.rings["state"]
    write(ring, ring.slots)

    def die_halfway():
        start = 8 + (ring.head + 1) % ring.slots * (len(State(COUNT).buffer) + 8)
        ring._bytes[start + 8 : start + 808] = np.full(100, ring.head + 1.0).tobytes()
        os.kill(os.getpid(), signal.SIGKILL)

    writer = fork.Process(target=die_halfway)
    writer.start()
    writer.join()
    tail, state = Tail(ring), State(COUNT)
    assert tail.drain()["seq"].tolist() == list(range(2, ring.slots + 1))
    assert tail.missed == 1
    assert ring.refresh(state)
    assert state.seq == ring.slots


def test_a_lapped_reader_counts_what_it_missed(run):
    ring = run.rings["state"]
    tail = Tail(ring)
    write(ring, 5)
    assert tail.drain()["seq"].tolist() == [1, 2, 3, 4, 5]
    write(ring, ring.slots + 7)
    assert len(tail.drain()) == ring.slots
    assert tail.missed == 7
    assert len(tail.drain()) == 0


def test_a_monitor_that_attaches_and_leaves_does_no_harm(run):
    write(run.rings["state"], 3)
    before = segments(run.id)
    script = "from stack.messages.live_run import LiveRun; print(LiveRun.attach().rings['state'].head)"
    monitor = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (monitor.stdout, monitor.stderr) == ("3\n", "")
    assert segments(run.id) == before
    assert LiveRun.attach().rings["state"].head == 3


def test_a_run_removes_its_segments():
    with new_run(MANIFEST, {}) as run:
        assert segments(run.id)
    assert not segments(run.id)
    with pytest.raises(InputError, match="no stack is running"):
        LiveRun.attach()


def test_the_next_start_sweeps_a_killed_run_but_not_a_live_one(run, runtime_dir):
    def die():
        with new_run(MANIFEST, {"other": "cf9"}):
            os.kill(os.getpid(), signal.SIGKILL)

    victim = fork.Process(target=die)
    victim.start()
    victim.join()
    (dead,) = {folder.name.removeprefix("run-") for folder in runtime_dir.glob("run-*")} - {run.id}
    assert segments(dead)
    with new_run(MANIFEST, {"other": "cf9"}):
        assert not segments(dead)
        assert segments(run.id)


def test_a_second_stack_on_the_same_drone_is_refused(run):
    with pytest.raises(InputError, match="cf0 is in use"), new_run(MANIFEST, {"radio://0/80/2M/E7": "cf0"}):
        pass


def test_the_emergency_stop_reaches_every_run(run):
    with new_run(MANIFEST, {}) as other:
        assert not run.stopped
        assert emergency_stop_all() == 2
        assert run.stopped
        assert other.stopped


def test_requests_arrive_in_order_and_a_dead_supervisor_is_noticed(run):
    inbox = Inbox(run.operator_socket)
    assert send_request(run.operator_socket, "goal", drone=1)
    assert send_request(run.operator_socket, "land")
    assert inbox.drain() == [{"command": "goal", "drone": 1}, {"command": "land"}]
    inbox.close()
    assert not send_request(run.operator_socket, "land")


def test_text_is_cut_on_a_character_boundary():
    event = Event(1)
    event.name = "a" + "λ" * 40
    assert event.name == "a" + "λ" * 15


def test_histogram_agrees_with_numpy():
    seconds = np.random.default_rng(0).lognormal(-8, 0.7, 20000)
    histogram = Histogram()
    for part in np.split(seconds, 10):
        histogram.add(part)
    expected = np.percentile(seconds * 1e6, [50, 99, 100])
    assert list(histogram.summary().values()) == pytest.approx(expected, rel=0.012)


def test_deadline_monitor_times_each_stage_from_its_last_input():
    def one(kind, done, **fields):
        record = kind(1)
        record.seq, record.arrival, record.done = 1, 100.0, 100.0 + done
        for name, value in fields.items():
            setattr(record, name, value)
        return kind.table(record.buffer, 1)

    monitor = DeadlineMonitor()
    monitor.add(
        {
            "command0": one(Command, 0.005, fresh=1, planar_seq=1, vertical_seq=1),
            "planar": one(Planar, 0.003, state_seq=1),
            "vertical": one(Vertical, 0.001, state_seq=1),
            "state": one(State, 0.0002),
        }
    )
    own = {name: stage.own.summary()["max"] for name, stage in monitor.stages.items()}
    assert own == {"mocap": 200, "filter": 2800, "altitude": 800, "radio": 2000}
    assert [stage.misses for stage in monitor.stages.values()] == [0, 0, 0, 1]


def test_a_state_that_is_never_answered_is_a_miss():
    def rows(kind, state_seqs, **fields):
        records = np.zeros(len(state_seqs), kind.dtype(1))
        records["seq"], records["state_seq"] = np.arange(len(records)) + 1, state_seqs
        for name, values in fields.items():
            records[name] = values
        return records

    planar, command = rows(Planar, [7, 8, 11, 12]), rows(Command, [7, 8, 10, 11, 12], fresh=[1, 1, 0, 1, 1])
    monitor = DeadlineMonitor()
    monitor.add({"planar": planar[:2], "command0": command[:3]})
    monitor.add({"planar": planar[2:], "command0": command[3:]})
    assert [stage.misses for stage in monitor.stages.values()] == [0, 2, 0, 2]


def test_the_sweep_leaves_a_users_folders_alone(runtime_dir):
    kept = [runtime_dir / name / "data.csv" for name in ("run-1", "run-20261219", "run-results")]
    for path in kept:
        path.parent.mkdir()
        path.write_text("precious")
    (runtime_dir / "run-20261219" / "manifest.json").write_text('{"names": []}')
    with new_run(MANIFEST, {}):
        assert all(path.exists() for path in kept)
