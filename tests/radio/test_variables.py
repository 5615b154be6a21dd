"""Parameters and variables in flight, on a link that loses answers."""

import math
import struct
from types import SimpleNamespace

from radio import packets
from radio.variables import Variables

ELEMENTS = {
    ("ring", "effect"): SimpleNamespace(ident=7, pytype="<B", access=0),
    ("stabilizer", "controller"): SimpleNamespace(ident=9, pytype="<B", access=0),
}
TABLE = SimpleNamespace(get_element=lambda *name: ELEMENTS.get(name))


def test_writes_go_one_at_a_time_and_the_last_one_wins_though_answers_are_lost():
    sent = []
    variables = Variables(TABLE, TABLE, 2, sent.append)
    for now, value in enumerate((1, 2, 3, 1)):
        variables.write("ring.effect", value)
        variables.pump(now / 10)
    assert sent == [packets.write_parameter(7, b"\1")] * 2
    variables.hear(sent[-1])
    variables.pump(0.4)
    assert len(sent) == 3 and sent[-1] == sent[0] and list(variables.news) == [("ring.effect", 1.0)]


def test_what_is_harmful_unknown_or_out_of_range_is_never_sent():
    sent = []
    variables = Variables(TABLE, TABLE, 2, sent.append)
    for name, value in (("stabilizer.controller", 2), ("ring.none", 1), ("ring.effect", 300)):
        variables.write(name, value)
    variables.pump(0.0)
    assert not sent and [math.isnan(value) for _, value in variables.news] == [True] * 3


def test_a_sample_counts_only_once_its_own_block_has_started():
    sent, sample = [], b"\x52\x02\0\0\0" + struct.pack("<f", 4.5)
    variables = Variables(TABLE, TABLE, 2, sent.append)
    variables.log(["ring.effect"], 10)
    for now in range(3):
        variables.hear(sample)
        variables.pump(now)
        variables.hear(sent[-1][:3] + b"\0")
    variables.hear(sample)
    assert sent[-1] == packets.start_log(2, 100) and list(variables.news) == [("ring.effect", 4.5)]
