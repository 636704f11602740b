"""A plain design and its log move between the oldest libraries, the newest, and Python 3.13."""

import itertools
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest
from trials import ROOT

pytestmark = pytest.mark.slow
REQUIRED = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
ENVIRONMENTS = {
    "oldest": ("python3.11", [line.replace(">=", "==") for line in REQUIRED]),
    "newest": ("python3.11", []),
    "3.13": ("python3.13", []),
}


def run(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.fixture(scope="module")
def portable(tmp_path_factory):
    """Run one half of the trials in a named environment, which is built on first use."""
    root = tmp_path_factory.mktemp("environments")

    def call(name, step, folder):
        (python, pins), own = ENVIRONMENTS[name], root / name / "bin" / "python"
        if not own.exists():
            if not shutil.which(python) or subprocess.run([python, "-V"]).returncode:
                pytest.skip(f"{python} is not on the path")
            run(python, "-m", "venv", root / name)
            run(own, "-m", "pip", "install", ROOT, *pins)
        run(own, Path(__file__).with_name("portable.py"), step, folder)

    return call


@pytest.mark.parametrize(("locked", "resumed"), list(itertools.permutations(ENVIRONMENTS, 2)))
def test_a_trial_locked_in_one_environment_resumes_in_another(locked, resumed, portable, tmp_path):
    portable(locked, "lock", tmp_path)
    portable(resumed, "resume", tmp_path)
    assert (tmp_path / "auto.sqlite").exists()
