"""The code in the README, the manual and the examples runs."""

import pkgutil
import re
import shutil
import subprocess
import sys
import time
import venv

import pyreadstat
import pytest
from trials import ROOT

from skenrich.datasets import load_opt

CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PATHS = ["for-analysts.md", "for-statisticians.md"]
SLOW_PAGES = [*PATHS, "simulation.md"]


def python(*arguments, cwd, executable=sys.executable):
    done = subprocess.run(
        [executable, *arguments], cwd=cwd, capture_output=True, text=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stderr
    return " ".join(done.stdout.split())


def code_of(page):
    strict = "import warnings, skenrich; warnings.simplefilter('error', skenrich.EnrichmentWarning)"
    return "\n".join([strict, *CODE.findall(page.read_text(encoding="utf-8")), "print('finished')"])


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW_PAGES))
        for page in PAGES
        if CODE.search(page.read_text(encoding="utf-8"))
    ],
)
def test_pages(page, tmp_path, monkeypatch, capsys):
    export = load_opt()[["id", "arm", "age"]]
    export.to_csv(tmp_path / "export.csv", sep=";", decimal=",", index=False)
    export.to_excel(tmp_path / "export.xlsx", index=False)
    pyreadstat.write_xport(export, tmp_path / "export.xpt", file_format_version=5)
    monkeypatch.chdir(tmp_path)
    exec(code_of(page), {"__name__": "__main__"})
    assert capsys.readouterr().out.endswith("finished\n")


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        pytest.param("three_looks", "Look 3: go on", marks=pytest.mark.slow),
        pytest.param(
            "three_processes", "300 Stage 1 and 300 Stage 2 subjects", marks=pytest.mark.slow
        ),
        # Building the manual runs these too.
        pytest.param("choose_a_learner", "The winner is", marks=pytest.mark.slow),
        pytest.param("plan_a_trial", "subjects give a power of 0.9", marks=pytest.mark.slow),
        pytest.param("stated_rule", "path_S & F", marks=pytest.mark.slow),
        pytest.param("borrow_and_write_criteria", "Whom to enrol", marks=pytest.mark.slow),
        pytest.param("survival", "Benefit is shown in", marks=pytest.mark.slow),
        pytest.param("from_a_finished_trial", "Who is enrolled", marks=pytest.mark.slow),
        pytest.param("reproduce_paper", "Table 2", marks=pytest.mark.slow),
    ],
)
def test_examples(name, expected, tmp_path):
    assert expected in python(ROOT / "examples" / f"{name}.py", cwd=tmp_path)


def check_quickstart(output):
    assert output.startswith("An illustration")
    assert output.count("200 Stage 1 and 200 Stage 2") == output.count("Whom to enrol") == 2


def test_the_quickstart_needs_no_extra(tmp_path):
    hide = "import runpy, sys; sys.modules.update(econml=None, matplotlib=None); runpy.run_path(sys.argv[1])"
    check_quickstart(python("-c", hide, ROOT / "examples" / "quickstart.py", cwd=tmp_path))


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_quickstart_and_both_paths_run_from_an_installed_copy(source, tmp_path):
    venv.create(tmp_path / "env", with_pip=True)
    where = {"cwd": tmp_path, "executable": tmp_path / "env" / "bin" / "python"}
    package = f"git+{ROOT.as_uri()}"
    if source == "wheel":
        python("-m", "pip", "wheel", "--no-deps", ROOT, **where)
        (package,) = tmp_path.glob("*.whl")
    python("-m", "pip", "install", package, **where)
    check_quickstart(python(shutil.copy(ROOT / "examples" / "quickstart.py", tmp_path), **where))
    if source == "wheel":
        python("-m", "pip", "install", f"{package}[plot]", **where)
        for name in PATHS:
            (folder := tmp_path / name).mkdir()
            start, code = time.monotonic(), code_of(ROOT / "docs" / name)
            assert python("-c", code, **where | {"cwd": folder}).endswith("finished")
            print(f"{name}: {time.monotonic() - start:.0f} s")


def test_the_method_page_names_code_that_exists():
    page = (ROOT / "docs" / "method.md").read_text(encoding="utf-8")
    names = re.findall(r"`((?:_[a-z]+|learners)\.[\w.]+)`", page)
    assert len(names) > 30
    for name in names:
        assert pkgutil.resolve_name(f"skenrich.{name}")
