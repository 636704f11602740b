"""A plain design and its log move between the oldest libraries, the newest, and Python 3.13."""

import itertools
import re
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


def run(*command, cwd=None):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.fixture(scope="module")
def python_of(tmp_path_factory):
    """Give the interpreter of a named environment, which is built on first use."""
    root = tmp_path_factory.mktemp("environments")

    def call(name):
        (python, pins), own = ENVIRONMENTS[name], root / name / "bin" / "python"
        if not own.exists():
            if not shutil.which(python) or subprocess.run([python, "-V"]).returncode:
                pytest.skip(f"{python} is not on the path")
            run(python, "-m", "venv", root / name)
            run(own, "-m", "pip", "install", ROOT, *pins)
        return own

    return call


@pytest.mark.parametrize(("locked", "resumed"), list(itertools.permutations(ENVIRONMENTS, 2)))
def test_a_trial_locked_in_one_environment_resumes_in_another(locked, resumed, python_of, tmp_path):
    portable = Path(__file__).with_name("portable.py")
    run(python_of(locked), portable, "lock", tmp_path)
    run(python_of(resumed), portable, "resume", tmp_path)
    assert (tmp_path / "auto.sqlite").exists()


@pytest.mark.parametrize("name", ENVIRONMENTS)
def test_the_readme_and_the_quickstart_run_in_each_environment(name, python_of, tmp_path):
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", readme, re.DOTALL | re.MULTILINE))
    run(python_of(name), "-c", code, cwd=tmp_path)
    assert (tmp_path / "trial.sqlite").exists()
    run(python_of(name), ROOT / "examples" / "quickstart.py", cwd=tmp_path)
