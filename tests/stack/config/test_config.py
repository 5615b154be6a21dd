import codecs
from pathlib import Path

import pytest

from stack.config.lab import Lab
from stack.config.loader import bundled_names, load
from stack.config.setup import MISSIONS, Setup, load_mission, make_setup
from stack.errors import InputError
from stack.flight.barriers import build_barriers
from stack.flight.supervisor.preflight import start_problems

RELEASED = Path(__file__).parents[1] / "released"
MISSION = (RELEASED / "mission-1.toml").read_text(encoding="utf-8")
LAB = (RELEASED / "lab-1.toml").read_text(encoding="utf-8")


def saved(tmp_path, content, name="mission-1.toml"):
    path = tmp_path / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def test_version_1_files_open():
    setup = make_setup(load_mission(RELEASED / "mission-1.toml"), RELEASED / "lab-1.toml")
    assert setup.names == ("cf1", "cf2", "cf3")
    assert setup.starts.tolist() == [[0, 0, 0.5], [-0.6, 0.5, 0.5], [-0.6, -0.5, 0.5]]
    assert (setup.priority, setup.min_lambda2, setup.min_distance, setup.dongles) == (
        0,
        0.1,
        0.5,
        ((0, 1, 2),),
    )


@pytest.mark.parametrize("name", bundled_names(MISSIONS))
def test_bundled_missions_start_safe_and_survive_a_log(name):
    setup = make_setup(load_mission(name))
    assert list(start_problems(setup, build_barriers(setup))) == []
    assert Setup.model_validate(setup.model_dump(mode="json")).mission == setup.mission


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + MISSION.encode(),
        MISSION.encode("utf-16"),
        MISSION.encode("utf-16-be"),
        MISSION.encode("utf-32"),
        MISSION.replace("\n", "\r\n"),
        MISSION.replace("\n", "\r"),
        MISSION.replace("[filter]", "[Filter]").replace("duration", "DURATION").replace('"swing"', '"Swing"'),
    ],
    ids=["bom", "utf16", "utf16-no-mark", "utf32", "crlf", "cr", "letter-case"],
)
def test_files_as_people_save_them(tmp_path, content):
    assert load_mission(saved(tmp_path, content)) == load_mission(RELEASED / "mission-1.toml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("radius = 0.25", "raduis = 0.25", "filter.raduis: unknown key; did you mean 'radius'"),
        (
            "period = 10.0",
            "period = 10.0, perod = 1",
            r"drones\[1\].reference.perod: unknown key; did you mean 'period'",
        ),
        ("radius = 0.25", "radius = -1", r"filter.radius: must be greater than .* \(it is -1\)"),
        ("duration = 10.0", "duration = nan", "duration: must be a finite number"),
        ("duration = 10.0", "duration = true", "duration: .*number"),
        ("duration = 10.0", "", "duration: missing"),
        ("height = 0.5", "height = 0,5", "not valid TOML: .*line 5.*decimals take a point"),
        ("version = 1", "version = 2", "version: 2 is unknown"),
        ("version = 1", "", "version: missing"),
        ("version = 1", 'version = "1"', "version: '1' is not a whole number"),
        ("version = 1", "version =\xa01", "no-break spaces"),
        ('name = "cf2"', 'name = "cf1"', "two entries have the name 'cf1'"),
        ('priority = "cf1"', 'priority = "cf7"', "priority: 'cf7' is none of the drones"),
        ("[-0.6, 0.5]", "[-0.6]", r"drones\[2\].start: .*at least 2"),
        ("[-0.6, 0.5]", "[-0.6, 0.5, 1.5]", "cf2 starts at z = 1.5"),
    ],
)
def test_errors_name_the_file_the_key_and_the_cause(tmp_path, old, new, message):
    assert old in MISSION
    with pytest.raises(InputError, match=f"mission-1.toml: .*{message}"):
        load_mission(saved(tmp_path, MISSION.replace(old, new, 1)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"#" * 3_000_000, "larger than the limit"),
        ("version = 1\n# Größe".encode("cp1252"), "line 2 is not UTF-8"),
        ("version = 1\nx = " + "[" * 5000, "nested too deeply"),
        (MISSION + "".join(f'[[drones]]\nname = "d{i}"\nstart = [0, 0]\n' for i in range(98)), "at most 100"),
    ],
    ids=["oversized", "code-page", "nested", "too-many-drones"],
)
def test_impossible_files_are_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        load_mission(saved(tmp_path, content))


def test_a_near_miss_of_a_bundled_name_is_suggested():
    with pytest.raises(InputError, match="did you mean 'paper'"):
        load_mission("papre")


def test_overrides():
    mission = load_mission("paper", ["filter.order=2", "connectivity.weight=printed"])
    assert (mission.filter.order, mission.connectivity.weight) == (2, "printed")
    with pytest.raises(InputError, match="key=value"):
        load_mission("paper", ["filter.order"])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("E7E7E7E702", "E7E7E7E701", "two entries have the uri"),
        ("radio://0/80/2M/E7E7E7E702", "radio://0/300/2M/E7E7E7E702", r"drones\[2\].uri: "),
        ('uri = "radio://0/80/2M/E7E7E7E702"', "", "cf2 needs either a uri or virtual"),
        ("mass = 0.034", "mass = 34", "vehicle.mass: must be less than"),
        ("high = [2.0, 2.0, 2.0]", "high = [-2.0, 2.0, 2.0]", "room: high must exceed low"),
    ],
)
def test_bad_labs(tmp_path, old, new, message):
    with pytest.raises(InputError, match=f"lab.toml: .*{message}"):
        load(Lab, saved(tmp_path, LAB.replace(old, new), "lab.toml"))


def test_drones_match_by_name_or_else_in_order(tmp_path):
    mission = load_mission(RELEASED / "mission-1.toml")
    reordered = saved(tmp_path, LAB.replace('"cf1"', '"x"').replace('"cf3"', '"cf1"').replace('"x"', '"cf3"'))
    assert make_setup(mission, reordered).lab.drones[0].uri.endswith("03")
    assert make_setup(load_mission("trio"), RELEASED / "lab-1.toml").names == ("cf1", "cf2", "cf3")
    with pytest.raises(InputError, match="flies cf3, which this lab lacks"):
        make_setup(mission, saved(tmp_path, LAB.replace('"cf3"', '"cf4"')))
    with pytest.raises(InputError, match="needs 5 drones and this lab has 3"):
        make_setup(load_mission("paper"), RELEASED / "lab-1.toml")


def test_the_filter_cannot_be_switched_off_in_a_real_lab():
    with pytest.raises(InputError, match="simulation only"):
        make_setup(load_mission("trio"), RELEASED / "lab-1.toml", filter_on=False)


def test_the_margin_grows_with_the_labs_noise_and_delay(tmp_path):
    def margin(old, new):
        return make_setup(load_mission("trio"), saved(tmp_path, LAB.replace(old, new))).margin

    usual = margin("", "")
    assert margin("# noise = 0.0005", "noise = 0.0015") == pytest.approx(usual + 0.004)
    assert margin("# delay_spread = 0.015", "delay_spread = 0.03") > usual


def test_an_endless_dotted_key_is_refused_before_it_is_parsed(tmp_path):
    (tmp_path / "deep.toml").write_text("version = 1\n" + '"a,".' * 20_000 + "a = 1\n")
    with pytest.raises(InputError, match="a key is nested too deeply"):
        load_mission(tmp_path / "deep.toml")
