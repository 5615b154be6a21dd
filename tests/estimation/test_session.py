"""The conversation, on a fake clock."""

import math
from collections import Counter

import pytest

from estimation import natnet
from estimation.session import Session
from tests.estimation import motive_mock as mock


class Talk:
    def __init__(self, motive):
        self.motive, self.session, self.now, self.asked = motive, Session(["a", "b"], "z"), 100.0, Counter()
        self.echo_delay = 0.0

    def run(self, seconds, streaming=True, **options):
        frames = []
        for _ in range(round(240 * seconds)):
            self.now += 1 / 240
            if streaming and (
                frame := self.session.accept(self.motive.next_frame(self.now, **options), self.now)
            ):
                frames.append(frame)
            for request in self.session.requests(self.now) if self.now >= self.session.next_due else ():
                self.asked[request[0]] += 1
                if reply := self.motive.answer(request, self.now):
                    self.session.accept(reply, self.now + self.echo_delay * (request[0] == natnet.ECHO))
        return frames


@pytest.fixture
def talk():
    motive = mock.Motive([("b", 8), ("a", 2016)])
    yield Talk(motive)
    motive.command.close()
    motive.data.close()


def ids(frames):
    return {tuple(frame.position[:, 0]) for frame in frames}


@pytest.mark.parametrize("version", mock.VERSIONS)
def test_frames_come_by_name_with_motives_time(talk, version):
    talk.motive.version = version
    frames = talk.run(0.1)
    assert ids(frames) == {(2016, 8)}
    assert [frame.stamp for frame in frames] == [frame.number / 240 for frame in frames]
    assert frames[-1].latency == pytest.approx(
        0.004 if version >= (3, 0) else math.nan, abs=1e-6, nan_ok=True
    )
    assert (talk.session.frame_rate, talk.session.rejected) == (240, 0)


def test_a_steady_stream_needs_only_the_heartbeat(talk):
    assert len(talk.run(10)) >= 2397
    assert talk.asked[natnet.KEEP_ALIVE] >= 10
    assert talk.asked[natnet.CONNECT] == talk.asked[natnet.ASK_MODELS] == 1


def test_slow_echoes_do_not_spoil_the_latency(talk):
    talk.run(1)
    talk.echo_delay = 0.03
    assert talk.run(2)[-1].latency == pytest.approx(0.004, abs=1e-6)


def test_lost_requests_are_repeated(talk):
    for deaf_to in ({0}, {4}):
        talk.motive.deaf_to = deaf_to
        assert not talk.run(0.3)
    talk.motive.deaf_to = set()
    assert talk.run(0.2)


def test_an_old_server_without_a_rate_gives_its_own_clock(talk):
    talk.motive.version, talk.motive.deaf_to = (2, 5), {2}
    frame = talk.run(1)[-1]
    assert frame.stamp == pytest.approx(frame.number / 240)
    assert talk.session.frame_rate is None


@pytest.mark.parametrize(("pause", "number"), [(1.0, 9000), (0.0, 0)])
@pytest.mark.parametrize("version", [(4, 1), (3, 1)])
def test_a_restart_with_swapped_ids_never_swaps_the_drones(talk, pause, number, version):
    talk.run(0.5)
    talk.motive.deaf_to = {0, 2, 4, 12}
    talk.run(pause, streaming=False)
    talk.motive.bodies, talk.motive.number, talk.motive.version = [("a", 8), ("b", 2016)], number, version
    assert not talk.run(0.2)
    talk.motive.deaf_to = set()
    assert ids(talk.run(0.6)) == {(8, 2016)}


def test_a_short_gap_loses_no_frame(talk):
    talk.run(0.5)
    talk.run(0.4, streaming=False)
    assert len(talk.run(0.1)) == 24


def test_the_model_list_is_refreshed_on_the_flag_or_a_new_id(talk):
    talk.run(0.1)
    talk.motive.bodies = [("c", 8), ("a", 2016)]
    talk.run(1 / 240, flags=natnet.MODELS_CHANGED)
    assert talk.run(0.1)[-1].status.tolist() == [2, 0]
    talk.motive.bodies = [("b", 3), ("a", 2016)]
    assert ids(talk.run(0.1)[-1:]) == {(2016, 3)}


def test_an_id_in_no_list_is_asked_about_once(talk):
    talk.run(0.1)
    for number in range(2000, 2050):
        talk.session.accept(mock.frame((4, 1), number, [(77, (0, 0, 0), mock.LEVEL, True)]), talk.now)
        talk.run(1 / 240, streaming=False)
    assert talk.asked[natnet.ASK_MODELS] == 2


def test_a_namesake_does_not_take_over_and_a_shared_id_is_not_trusted(talk):
    talk.run(0.1)
    talk.motive.bodies = [("a", 1), ("a", 2016), ("b", 8), ("wand", 8)]
    frame = talk.run(0.1)[-1]
    assert (frame.position[0, 0], frame.status.tolist()) == (2016, [2, 0])
    assert talk.session.shared_ids() == ["b"]


def test_playback_is_not_live(talk):
    assert {frame.live for frame in talk.run(0.1)} == {True}
    assert {frame.live for frame in talk.run(0.1, flags=natnet.EDIT_MODE)} == {False}


def test_a_server_that_falls_quiet_is_greeted_again_before_a_failsafe_is_due(talk):
    talk.run(0.3)
    greetings = talk.asked[natnet.CONNECT]
    talk.run(0.1)
    assert talk.asked[natnet.CONNECT] == greetings
    talk.run(0.09, streaming=False)
    assert talk.asked[natnet.CONNECT] == greetings + 1
    assert len(talk.run(0.05)) == 12


@pytest.mark.parametrize("length", [4, 8])
def test_a_motive_that_answers_only_one_form_of_the_model_request_is_understood(talk, length):
    answer = talk.motive.answer
    talk.motive.answer = lambda ask, now: (
        None if ask[0] == natnet.ASK_MODELS and len(ask) != length else answer(ask, now)
    )
    assert ids(talk.run(1.0)) == {(2016, 8)}
