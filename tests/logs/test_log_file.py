import errno
import gc
import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from mcap.reader import make_reader
from mcap.records import Chunk, Message, MessageIndex
from mcap.stream_reader import StreamReader, get_chunk_data_stream
from mcap.writer import Writer
from mcap_ros2.decoder import DecoderFactory

import logs
from tests.logs.samples import DTYPES, batch, joined, write_log


@pytest.fixture
def path(tmp_path):
    return tmp_path / "flight.mcap"


def python(code, *arguments, **options):
    return subprocess.run([sys.executable, "-c", code, *map(str, arguments)], timeout=60, **options)


def decoded(path, **query):
    with path.open("rb") as file:
        reader = make_reader(file, validate_crcs=True, decoder_factories=[DecoderFactory()])
        return [(found.message, found.decoded_message) for found in reader.iter_decoded_messages(**query)]


def test_everything_comes_back_in_the_writers_shapes(path):
    write_log(path, summary={"ok": np.True_, "worst": np.arange(2)}, names=["α"])
    flight = logs.load(path)
    assert (flight.complete, flight.config) == (True, {"names": ["α"]})
    assert flight.summary == {"ok": True, "worst": [0, 1]}
    assert {topic: records.dtype for topic, records in flight.topics.items()} == DTYPES
    for topic in ("pose", "note"):
        assert flight[topic].tobytes() == joined(topic, range(3)).tobytes()
    assert len(flight["silent"]) == 0
    with pytest.raises(KeyError, match="it has pose, note, silent"):
        flight["poses"]


def test_only_the_fields_asked_for_are_kept(path):
    write_log(path)
    flight = logs.load(path, ["*.seq", "note.text", "silent"])
    assert flight["pose"].dtype.names == ("seq",)
    assert flight["silent"].dtype == DTYPES["silent"]
    assert flight["note"].tolist() == joined("note", range(3))[["seq", "text"]].tolist()
    assert list(logs.load(path, "pose.mode").topics) == ["pose"]


def test_a_third_party_reader_decodes_every_field(path):
    write_log(path, epoch=1.8e9)
    for topic in ("pose", "note"):
        found = decoded(path, topics=[f"/{topic}"])
        for (message, fields), record in zip(found, joined(topic, range(3)), strict=True):
            assert message.sequence == record["seq"]
            assert message.log_time == pytest.approx((1.8e9 + record["time"]) * 1e9, abs=1000)
            for name in record.dtype.names:
                value = record[name]
                expected = value.decode() if isinstance(value, bytes) else value.ravel()
                assert np.all(getattr(fields, name) == expected)


def test_the_indexes_lead_to_their_records(path):
    write_log(path, summary={"ok": True})
    window = decoded(path, topics=["/pose"], starting_at=10**9, ending_before=2 * 10**9)
    assert [fields.seq for _, fields in window] == list(range(8, 16))
    with path.open("rb") as file:
        reader = make_reader(file)
        totals = reader.get_summary().statistics
        assert (totals.message_count, totals.channel_message_counts) == (42, {1: 21, 2: 21, 3: 0})
        assert (totals.message_start_time, totals.message_end_time) == (10**9 // 8, 21 * 10**9 // 8)
        assert [record.name for record in reader.iter_metadata()] == ["mcbf.log", "mcbf.summary"]
        file.seek(0)
        followed = 0
        for record in StreamReader(file, emit_chunks=True).records:
            if isinstance(record, Chunk):
                chunk = record
            for stamp, offset in record.records if isinstance(record, MessageIndex) else ():
                stream, _ = get_chunk_data_stream(chunk)
                stream.read(offset + 1)
                message = Message.read(stream, stream.read8())
                followed += (message.channel_id, message.log_time) == (record.channel_id, stamp)
    assert followed == 42


def test_odd_values_neither_stop_the_writer_nor_other_readers(path):
    records = batch(0)["note"]
    records["time"][:4] = np.nan, -np.inf, np.inf, -5
    records["name"][0] = "abcdefgλ".encode()[:8]
    with logs.LogWriter(path, DTYPES, {}) as writer:
        writer.write({"note": records, "pose": batch(0)["pose"][:0]})
        writer.write({})
    assert {fields.seq: fields.name for _, fields in decoded(path)}[1] == "abcdefg"
    np.testing.assert_array_equal(logs.load(path)["note"]["time"], records["time"])


def test_a_log_cut_anywhere_gives_what_was_flushed(path, tmp_path):
    sizes = write_log(path, summary={"ok": True})
    whole, cut = path.read_bytes(), tmp_path / "cut.mcap"
    for size in [*range(0, len(whole), 7), *sizes, len(whole) - 1]:
        cut.write_bytes(whole[:size])
        try:
            flight = logs.load(cut)
        except logs.LogError:
            assert size < sizes[0]
            continue
        found = len(flight["pose"]) // 7
        assert found >= sum(size >= flushed for flushed in sizes[1:])
        assert flight["note"].tobytes() == joined("note", range(found)).tobytes()
        assert not flight.complete
        assert cut.read_bytes() == whole[:size]


def test_kill_9_loses_nothing_that_was_flushed(path):
    code = """
import os, sys, logs
from tests.logs.samples import DTYPES, batch
writer = logs.LogWriter(sys.argv[1], DTYPES, {})
for number in range(4):
    writer.write(batch(number))
    writer.flush()
os.kill(os.getpid(), 9)
"""
    assert python(code, path).returncode == -9
    flight = logs.load(path)
    assert (flight.complete, flight.summary) == (False, None)
    assert flight["pose"].tobytes() == joined("pose", range(4)).tobytes()


def test_a_damaged_chunk_is_skipped(path):
    sizes = write_log(path)
    data = bytearray(path.read_bytes())
    data[sizes[1] + 200] ^= 0xFF
    path.write_bytes(data)
    flight = logs.load(path)
    assert not flight.complete
    assert flight["pose"].tobytes() == joined("pose", [0, 2]).tobytes()


def test_zeros_after_a_power_cut_are_ignored(path):
    sizes = write_log(path)
    path.write_bytes(path.read_bytes()[: sizes[2] + 100] + bytes(100_000))
    assert logs.load(path)["pose"].tobytes() == joined("pose", range(2)).tobytes()


def test_random_damage_never_gives_a_wrong_number_or_a_traceback(path):
    sizes = write_log(path)
    whole, rng = path.read_bytes(), np.random.default_rng(0)
    genuine, opened = {record.tobytes() for record in joined("pose", range(3))}, 0
    for at in rng.integers(0, sizes[-1], 500):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << rng.integers(8)]) + whole[at + 1 :])
        try:
            flight = logs.load(path)
        except logs.LogError:
            continue
        opened += 1
        assert {record.tobytes() for record in flight.topics.get("pose", ())} <= genuine
    assert opened > 250


def test_repair_writes_an_indexed_copy(path, tmp_path):
    sizes = write_log(path, epoch=5.0)
    path.write_bytes(path.read_bytes()[: sizes[2] + 50])
    out = tmp_path / "repaired.mcap"
    logs.repair(path, out)
    assert [fields.seq for _, fields in decoded(out, topics=["/pose"])] == list(range(1, 15))
    copy = logs.load(out)
    assert (copy.complete, copy.summary, copy.config) == (True, None, {"epoch": 5.0})
    for target in (out, path):
        with pytest.raises(logs.LogError, match="never overwritten"):
            logs.repair(path, target)


def test_repair_keeps_the_summary(path, tmp_path):
    write_log(path, summary={"ok": False})
    logs.repair(path, tmp_path / "copy.mcap")
    assert logs.load(tmp_path / "copy.mcap").summary == {"ok": False}


def test_an_existing_file_is_left_alone(path):
    path.write_text("precious")
    with pytest.raises(FileExistsError):
        logs.LogWriter(path, DTYPES, {})
    assert path.read_text() == "precious"


def test_a_full_disk_raises_and_leaves_a_readable_log(path):
    code = """
import resource, sys, logs
from tests.logs.samples import DTYPES, batch
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
try:
    with logs.LogWriter(sys.argv[1], DTYPES, {}) as writer:
        for number in range(100):
            writer.write(batch(number))
            writer.flush()
except OSError as error:
    sys.exit(error.errno)
"""
    assert python(code, path).returncode == errno.EFBIG
    assert len(logs.load(path)["pose"]) > 50


def test_a_flush_costs_only_its_index_entry_in_memory(path):
    records = batch(0, size=24)
    with logs.LogWriter(path, DTYPES, {}) as writer:
        tracemalloc.start()
        held = []
        for _ in range(2):  # the first round fills the interpreter's own caches
            for _ in range(500):
                writer.write(records)
            gc.collect()
            held.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    assert held[1] - held[0] < 500 * 200


def foreign_mcap(path, name="other", **metadata):
    writer = Writer(str(path))
    writer.start()
    writer.add_metadata(name, metadata)
    writer.finish()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: None, "No such file"),
        (lambda path: path.mkdir(), "a folder"),
        (lambda path: path.touch(), "empty"),
        (lambda path: path.write_text("t,x,y\n0,1,2\n"), "not an MCAP file"),
        (foreign_mcap, "not a flight log of this program"),
        (lambda path: foreign_mcap(path, "mcbf.log", version="2"), "format 2 is newer"),
        (lambda path: foreign_mcap(path, "mcbf.log", version="1", topics="{"), "damaged"),
    ],
)
def test_what_is_not_a_log_is_refused_by_name_and_cause(path, make, cause):
    make(path)
    with pytest.raises(logs.LogError, match=cause) as refusal:
        logs.load(path)
    assert str(refusal.value).startswith(str(path))


def test_a_field_that_would_break_the_alignment_is_refused(path):
    with pytest.raises(ValueError, match="flag"):
        logs.LogWriter(path, {"odd": np.dtype([("seq", "<i8"), ("flag", "u1")])}, {})
    assert not path.exists()


def test_importing_logs_leaves_matplotlib_alone():
    assert python("import sys, logs; sys.exit('matplotlib' in sys.modules)").returncode == 0
