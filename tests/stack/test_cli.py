"""The command as users meet it: bad input, first steps, and an installed copy."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.stack.flight_rig import PATIENCE, mcbf, mcbf_json

ROOT = Path(__file__).parents[2]


def test_help_loads_nothing_heavy():
    script = "import sys, stack.cli.app; print({'numpy', 'numba', 'pydantic', 'cflib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("sim nothing.toml", "nothing.toml: no such file"),
        ("sim --set filter.raduis=1", "did you mean 'radius'"),
        ("sim --out notes.txt", "notes.txt: cannot write a log there"),
        ("run --lab notes.txt", "notes.txt: not valid TOML"),
        ("replay notes.txt", "notes.txt"),
        ("report missing.mcap", "missing.mcap"),
        ("export notes.txt --csv notes.txt", "that is the log itself"),
        ("drill", "name a drill"),
        ("drill natnet-4-2 --offline", "cannot run offline"),
        ("drill tumble --disable tumbeld", "did you mean 'tumbled'"),
        ("bench filter --drones 5,500", "from 2 to 100"),
        ("monitor", "no stack is running"),
        ("stop", "no stack is running"),
    ],
)
def test_bad_input_gives_status_2_and_a_message(tmp_path, words, message):
    (tmp_path / "notes.txt").write_text("precious")
    done = mcbf(*words.split(), cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert "Traceback" not in done.stderr
    assert (tmp_path / "notes.txt").read_text() == "precious"


def test_init_writes_a_mission_that_flies_and_overwrites_nothing(tmp_path):
    assert mcbf("init", cwd=tmp_path).returncode == 0
    status, summary = mcbf_json("sim", "mission.toml", cwd=tmp_path)
    assert (status, summary["ok"]) == (0, True)
    assert {"log", "ticks", "rate_hz", "min_lambda2", "min_distance", "fallbacks", "solve_us"} < set(summary)
    assert (tmp_path / summary["log"]).parent == tmp_path / "runs"
    assert mcbf("init", cwd=tmp_path).returncode == 2


def test_a_name_that_looks_like_markup_stays_text(tmp_path):
    done = mcbf("sim", "hover", "--physics", "ideal", "--set", "name='[/bold] ../x'", cwd=tmp_path)
    assert "[/bold] ../x" in done.stdout
    assert len(list(tmp_path.glob("runs/*.mcap"))) == 1


def test_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} → {target}"


@pytest.mark.realtime
@pytest.mark.slow
def test_a_wheel_flies_from_a_folder_that_shadows_our_package_names(tmp_path):
    source, venv, work = tmp_path / "source", tmp_path / "venv", tmp_path / "work"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "runs", "build", "*.egg-info")
    )
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True, capture_output=True
    )
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    (wheel,) = source.glob("dist/*.whl")
    pip = [sys.executable, "-m", "pip", "--python", venv / "bin" / "python"]
    subprocess.run([*pip, "install", "-q", "--no-deps", "--no-index", wheel], check=True)
    # The dependencies are borrowed from this environment; its editable install of the project is not.
    (packages,) = venv.glob("lib/python*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    # Root can write anywhere, so files stand where Numba would put its cache: as good as read-only.
    for folder in {path.parent for path in packages.rglob("*.py")}:
        shutil.rmtree(folder / "__pycache__", ignore_errors=True)
        (folder / "__pycache__").touch()
    (work / "logs").mkdir(parents=True)
    for decoy in ("sim.py", "filter.py", "logs/__init__.py"):
        (work / decoy).write_text("raise SystemExit('the decoy was imported')")
    command = [venv / "bin" / "mcbf", "run", "hover", "--set", "duration=1"]
    # Unoptimised kernels compile sooner, and are quick enough for one drone.
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "NUMBA_OPT": "0"}
    done = subprocess.run(
        command, cwd=work, env=environment, capture_output=True, text=True, timeout=PATIENCE
    )
    assert done.returncode == 0, done.stderr
    assert "Compiling the kernels" in done.stderr
    assert list((tmp_path / "cache").rglob("*.nbi"))


def test_every_kernel_loads_where_no_cache_can_be_written():
    # With no locator, Numba fails just as it does for a user with no home and a read-only install.
    script = (
        "from numba.core import caching\ncaching.CacheImpl._locator_classes = []\n"
        "import stack.runners.offline, stack.runners.replay, stack.trials.stress.search"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
