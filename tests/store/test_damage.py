"""A file that is cut short or changed is refused or read correctly, never misread."""

import os
import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from released import program

from skenrich import TiltSampler, join_outcomes, load_design, read_log, read_manifest, save_design

DESIGN = load_design(program.HERE / "subgroups.json")
X, IDS = program.CANDIDATES[program.COLUMNS][:120], program.CANDIDATES["id"][:120]
# Where to change a byte, as a share of the bytes that are not zero, and the bits to flip there.
flips = st.lists(
    st.tuples(st.floats(0, 1, exclude_max=True), st.integers(1, 255)), min_size=1, max_size=3
)
cuts = st.floats(0, 1, exclude_max=True)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    program.start(DESIGN, folder / "log")
    save_design(DESIGN, folder / "subgroups")
    save_design(program.designs()["default_tilt"].fit(*program.STAGE1), folder / "tilt")
    return {path.name: path.read_bytes() for path in folder.iterdir()} | {
        "format 1 log": (program.HERE / "subgroups.sqlite").read_bytes(),
        "format 1 design": (program.HERE / "subgroups.json").read_bytes(),
    }


def spoil(content, harm):
    if isinstance(harm, float):
        return content[: int(harm * len(content))]
    changed = np.frombuffer(content, np.uint8).copy()
    used = np.flatnonzero(changed)
    for place, bits in harm:
        changed[used[int(place * len(used))]] ^= bits
    return changed.tobytes()


def join(path):
    log = read_log(path)
    trial = join_outcomes(path, log[log["accepted"]].assign(outcome=1.0), stage1=program.STAGE1)
    return trial.X.assign(arm=trial.y["treatment"], side=trial.alternative).to_csv()


LOG_USES = [
    lambda path: read_log(path).to_csv(),
    join,
    lambda path: TiltSampler(DESIGN, log=path).screen(X, ids=IDS).to_csv(),
]
DESIGN_USES = [
    lambda path: repr(read_manifest(path)),
    lambda path: load_design(path).acceptance_probability(X).tolist(),
]


def answers(content, uses):
    """What each use gives, or None where it refuses and leaves the file as it was."""
    found = []
    for use in uses:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "file")
            path.write_bytes(content)
            try:
                found.append(use(path))
            except (ValueError, OSError):
                found.append(None)
                assert path.read_bytes() == content
    return found


@pytest.mark.parametrize(
    ("name", "uses"),
    [
        ("log", LOG_USES),
        *((name, DESIGN_USES) for name in ("subgroups", "tilt", "format 1 design")),
    ],
)
def test_never_misread(files, name, uses):
    expected = answers(files[name], uses)
    assert None not in expected

    @settings(max_examples=150)
    @given(flips | cuts)
    def check(harm):
        for found, right in zip(answers(spoil(files[name], harm), uses), expected, strict=True):
            assert found in (None, right)

    check()


@pytest.mark.parametrize("name", ["log", "format 1 log"])
def test_a_log_cut_at_any_length_is_refused_by_all(files, name):
    size = len(files[name])
    for length in {0, 1, 15, 100, *range(4095, size, 4096), *range(4096, size, 2048), size - 1}:
        assert answers(files[name][:length], LOG_USES) == [None] * 3, length


def run_sql(path, statement):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(statement)


ANY_FORMAT = [
    "UPDATE decisions SET treatment = 1 - treatment WHERE n_enrolled = 7",
    "UPDATE decisions SET n_enrolled = 3 WHERE position = 40",
    "UPDATE decisions SET stratum_count = 1 WHERE stratum_count = 9",
    "DELETE FROM decisions WHERE position = 11",
    "UPDATE trial SET seed = '3'",
    "DELETE FROM trial",
    "DROP INDEX blocks",
]
NEEDS_CHECKSUMS = [
    "DELETE FROM decisions WHERE position > 70",
    "UPDATE decisions SET id = 'someone' WHERE position = 3",
    "UPDATE decisions SET propensity = propensity + 1e-9 WHERE position = 3",
    "UPDATE trial SET greater_is_better = 0",
    "PRAGMA user_version = 1",
]


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        *(("log", x) for x in ANY_FORMAT + NEEDS_CHECKSUMS),
        *(("format 1 log", x) for x in ANY_FORMAT),
    ],
)
def test_an_edited_log_is_refused(files, name, edit, tmp_path):
    (tmp_path / "log").write_bytes(files[name])
    run_sql(tmp_path / "log", edit)
    assert answers((tmp_path / "log").read_bytes(), LOG_USES) == [None] * 3


def test_format_1_checks_the_covariates_that_it_joins(files):
    assert b'"north"' in files["format 1 log"]
    assert answers(files["format 1 log"].replace(b'"north"', b'"south"'), [join]) == [None]


@pytest.mark.parametrize("harm", ["cut", "edit", "older copy"])
def test_damage_while_a_sampler_is_open(files, harm, tmp_path):
    path = tmp_path / "log"
    path.write_bytes(files["log"])
    sampler = TiltSampler(DESIGN, log=path)
    sampler.screen(X[80:90], ids=IDS[80:90])
    content = path.read_bytes()
    spoiled = {
        "cut": content[:-900],
        "edit": content.replace(b"P245", b"P999"),
        "older copy": files["log"],
    }
    path.write_bytes(spoiled[harm])
    os.utime(path, ns=(0, path.stat().st_mtime_ns + 1))  # the clock may not have ticked yet
    with pytest.raises(ValueError, match=r"damaged|older copy"):
        sampler.screen(X[90:], ids=IDS[90:])
    assert path.read_bytes() == spoiled[harm]


@pytest.mark.parametrize("content", [b"", b"\n", b"S", b"id,arm\n", None])
def test_no_other_file_is_adopted(content, tmp_path):
    path = tmp_path / "notes"
    if content is None:
        run_sql(path, "CREATE TABLE t (x); DROP TABLE t")
    else:
        path.write_bytes(content)
    assert answers(path.read_bytes(), LOG_USES) == [None] * 3


def test_a_format_1_log_gives_back_the_durations_that_it_kept_as_text(tmp_path):
    path = shutil.copy(program.HERE / "subgroups.sqlite", tmp_path)
    run_sql(path, "DELETE FROM decisions")
    early, late = (x.assign(age=pd.to_timedelta(x["age"], "D")) for x in (program.STAGE1[0], X))
    for _ in range(2):
        accepted = TiltSampler(DESIGN, log=path).screen(late, ids=IDS)["accepted"]
    outcomes = pd.DataFrame({"id": IDS[accepted], "outcome": 1.0})
    trial = join_outcomes(path, outcomes, stage1=(early, program.STAGE1[1]))
    pd.testing.assert_frame_equal(trial.X, pd.concat([early, late[accepted]], ignore_index=True))
    with closing(sqlite3.connect(path)) as connection:
        assert connection.execute("PRAGMA user_version").fetchone() == (1,)
