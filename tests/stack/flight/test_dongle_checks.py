import pytest
import tomli_w

from radio.budget import DongleFacts
from stack.config.mock_dongles import MockDongles
from stack.config.setup import load_mission, make_setup, through_dongles
from stack.errors import InputError
from stack.flight.supervisor.dongle_checks import budget_problems, dongle_problems

INLINE, OLD_MODE = DongleFacts(True, 5.4, True), DongleFacts(True, 5.0, False)
ANCIENT, PA = DongleFacts(True, 3.2, False), DongleFacts(False, 0.53, False)
SHARED = ["0/80/2M"] * 3


@pytest.mark.parametrize(
    ("links", "radio", "found", "expected"),
    [
        (SHARED, {"rate_hz": 240}, INLINE, []),
        (
            SHARED,
            {"rate_hz": 240},
            OLD_MODE,
            ["88 Hz for each of its 3 drones in the old mode, not 240; use a Crazyradio 2.0"],
        ),
        (SHARED, {"rate_hz": 240, "inline": False}, None, ["set radio.inline = true"]),
        (SHARED, {"rate_hz": 500}, INLINE, ["in inline mode, not 500; lower radio.rate_hz"]),
        (SHARED, {}, ANCIENT, ["one drone's packet to another"]),
        (["0/80/2M", "1/90/2M", "2/70/2M"], {}, ANCIENT, []),
        (["0/110/250K"] * 3, {}, PA, []),
        (
            ["0/80/2M", "1/80/2M", "2/110/250K"],
            {},
            None,
            [
                "radio://0 and radio://1 overlap on channel 80",
                "uav3: a Crazyradio 2.0 sends nothing above channel 100 or at 250K",
            ],
        ),
    ],
)
def test_the_checks_follow_the_dongle_that_is_found(tmp_path, links, radio, found, expected):
    setup = lab_of(tmp_path, [f"radio://{link}/E7E7E7E70{n}" for n, link in enumerate(links, 1)], **radio)
    problems = [*dongle_problems(setup, [found] * 3), *budget_problems(setup, [found] * 3)]
    assert len(problems) == len(expected) and all(map(str.__contains__, problems, expected)), problems
    with pytest.raises(InputError, match="simulation only"):
        through_dongles(setup, MockDongles())


@pytest.mark.parametrize(
    ("mission", "dongles", "sizes", "rate"),
    [
        ("connectivity", {}, [5], 160),
        ("connectivity", {"firmware": 5.0}, [5], 50),
        ("scatter-20", {}, [20], 35),
        ("trio", {"count": 4}, [1, 1, 1], 240),
        ("scatter-50", {"count": 3}, [17, 17, 16], 40),
    ],
)
def test_mock_dongles_share_the_drones_out_at_a_rate_that_fits(mission, dongles, sizes, rate):
    setup = through_dongles(make_setup(load_mission(mission)), MockDongles(**dongles))
    assert (list(map(len, setup.dongles)), setup.lab.radio.rate_hz) == (sizes, rate)
    assert not list(dongle_problems(setup, [None] * setup.count))


def test_too_few_mock_dongles_are_refused():
    with pytest.raises(InputError, match="add some"):
        through_dongles(make_setup(load_mission("scatter-50")), MockDongles())


def lab_of(tmp_path, uris, **radio):
    drones = [{"name": f"uav{n}", "uri": uri} for n, uri in enumerate(uris, 1)]
    lab = {"version": 1, "mocap": {"host": "127.0.0.1"}, "room": {"low": [-2, -2, 0], "high": [2, 2, 2]}}
    (tmp_path / "lab.toml").write_text(tomli_w.dumps(lab | {"radio": radio, "drones": drones}))
    return make_setup(load_mission("trio"), tmp_path / "lab.toml")


@pytest.mark.parametrize("other", ["0/82", "1/90"])
def test_one_address_on_two_channels_opens_but_does_not_fly(tmp_path, other):
    setup = lab_of(tmp_path, ["radio://0/80", "radio://0/80/2M/E7E7E7E702", f"radio://{other}/2M/e7e7e7e7e7"])
    (problem,) = dongle_problems(setup, [INLINE] * 3)
    assert problem.startswith("uav1 shares the address E7E7E7E7E7 with uav3")


@pytest.mark.parametrize("found", [None, DongleFacts(True, 5.4, False)])
def test_1m_has_the_old_modes_budget(tmp_path, found):
    setup = lab_of(tmp_path, [f"radio://0/80/1M/0{n}" for n in range(3)], rate_hz=200)
    (problem,) = budget_problems(setup, [found] * 3)
    assert "in the old mode, not 200; set its drones to 2M" in problem
