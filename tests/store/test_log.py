"""The enrolment log under crashes, contention and bad disks, and the path to the final analysis."""

import json
import multiprocessing
import os
import sqlite3
import time
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from faults import POSIX, as_another_user, in_child, with_disk_limit
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from trials import exact_stage1, messy_covariates, messy_trial

from skenrich import (
    AdaptiveATEEstimator,
    EnrichmentWarning,
    KLEnrichmentDesigner,
    TiltSampler,
    join_outcomes,
    load_design,
    read_log,
    save_design,
    trial_outcomes,
)

STAGE1 = exact_stage1([0.2, 0.6], [1, 1], [1, 1])
DESIGN = KLEnrichmentDesigner(subgroup="group").fit(*STAGE1)


def screen(sampler, ids):
    return sampler.screen(pd.DataFrame({"group": np.array(ids) % 2}), ids=ids)


def site(path, answers, first, target):
    """Screen one candidate at a time, noting each answer, until the trial is full."""
    sampler, notes = (
        TiltSampler(DESIGN, n_subjects=target, log=path, block_size=4),
        os.open(answers, os.O_WRONLY | os.O_APPEND),
    )
    for id_ in range(first, 10**6):
        arm = int(screen(sampler, [id_])["treatment"].fillna(-1).iloc[0])
        os.write(notes, f"{json.dumps([id_, arm])}\n".encode())
        if sampler.n_enrolled_ == target:
            return


@pytest.mark.thorough
@POSIX
@pytest.mark.parametrize(
    ("n_kills", "target"), [(8, 320), pytest.param(50, 2000, marks=pytest.mark.slow)]
)
def test_killed_processes_lose_nothing(n_kills, target, tmp_path):
    path, answers = tmp_path / "log.sqlite", tmp_path / "answers"
    answers.touch()
    rng, context = np.random.default_rng(0), multiprocessing.get_context("fork")

    def start_sites():
        # Both sites go back a little, so they race for the same ids and repeat answered ones.
        lines = answers.read_text().splitlines()
        first = max(json.loads(lines[-1])[0] - 3, 0) if lines else 0
        sites = [
            context.Process(target=site, args=(path, answers, first + k, target)) for k in (0, 1)
        ]
        for process in sites:
            process.start()
        return sites

    for _ in range(n_kills):
        size, sites, deadline = answers.stat().st_size, start_sites(), time.monotonic() + 60
        while answers.stat().st_size == size and time.monotonic() < deadline:
            time.sleep(0.002)
        for process in rng.permutation(sites):
            time.sleep(rng.uniform(0, 0.015))
            process.kill()
            process.join()
        assert [process.exitcode for process in sites] == [-9, -9]
    for process in start_sites():
        process.join()
        assert process.exitcode == 0

    log = read_log(path)
    logged = dict(zip(log["id"], log["treatment"].fillna(-1), strict=True))
    for id_, arm in map(json.loads, answers.read_text().splitlines()):
        assert logged.get(id_) == arm or (
            arm == -1 and id_ not in logged and id_ > log["id"].max() - 3
        )
    assert log["id"].is_unique
    assert log["accepted"].sum() == target
    assert log["accepted"].iloc[-1]
    with closing(sqlite3.connect(path)) as connection:
        assert connection.execute("PRAGMA integrity_check").fetchone() == ("ok",)
        seed = int(connection.execute("SELECT seed FROM trial").fetchone()[0])
    replay = screen(TiltSampler(DESIGN, block_size=4, random_state=seed), log["id"].tolist())
    assert replay["treatment"].equals(log["treatment"])


@pytest.fixture
def path(tmp_path):
    screen(TiltSampler(DESIGN, n_subjects=5000, log=tmp_path / "log.sqlite"), range(20))
    return tmp_path / "log.sqlite"


@POSIX
def test_a_full_disk(path):
    before = read_log(path)
    error = in_child(
        with_disk_limit(path.stat().st_size),
        lambda: screen(TiltSampler(DESIGN, log=path), range(3000)),
    )
    assert error.startswith("OSError: Could not use the enrolment log")
    pd.testing.assert_frame_equal(read_log(path), before)
    assert len(screen(TiltSampler(DESIGN, log=path), range(3000))) == 3000


@POSIX
def test_a_read_only_path(read_only_copy, path):
    locked = read_only_copy(path)
    for target in (locked, locked.with_name("new")):
        error = in_child(
            as_another_user, lambda target=target: screen(TiltSampler(DESIGN, log=target), [99])
        )
        assert error.startswith("OSError: Could not use the enrolment log")
    assert in_child(as_another_user, lambda: read_log(locked)) is None
    assert locked.read_bytes() == path.read_bytes()


def run_sql(path, statement):
    with closing(sqlite3.connect(path)) as connection:
        connection.execute(statement)
        connection.commit()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: run_sql(path, "PRAGMA user_version = 3"), "format version 3, which is newer"),
        (lambda path: run_sql(path, "PRAGMA application_id = 0"), "not a skenrich enrolment log"),
        (lambda path: path.write_text("id,arm\n" * 50), "not an enrolment log"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "damaged"),
    ],
)
def test_other_files_are_refused_and_left_alone(path, spoil, message):
    spoil(path)
    before = path.read_bytes()
    for call in (read_log, lambda path: TiltSampler(DESIGN, log=path)):
        with pytest.raises(ValueError, match=message):
            call(path)
    assert path.read_bytes() == before


def test_the_terms_of_a_log_cannot_change(path):
    other = KLEnrichmentDesigner(subgroup="group", penalty=0.6).fit(*STAGE1)
    with pytest.raises(ValueError, match=f"{DESIGN.fingerprint_}, not {other.fingerprint_}"):
        TiltSampler(other, log=path)
    for setting, message in [
        ("n_subjects", "n_subjects=5000"),
        ("block_size", "block_size=None"),
        ("random_state", "another seed"),
    ]:
        with pytest.raises(ValueError, match=message):
            TiltSampler(DESIGN, log=path, **{setting: 4})
    sampler = TiltSampler(DESIGN, log=path)
    with pytest.raises(ValueError, match="needs ids"):
        sampler.screen(STAGE1[0])
    path.unlink()
    with pytest.raises(FileNotFoundError, match="no enrolment log"):
        screen(sampler, [1])
    assert not path.exists()


def test_the_seed_is_the_logs_own_and_is_never_shown(path, tmp_path):
    other, seeds = TiltSampler(DESIGN, log=tmp_path / "other"), []
    for name in (path, tmp_path / "other"):
        with closing(sqlite3.connect(name)) as connection:
            seeds += connection.execute("SELECT seed FROM trial").fetchone()
    assert seeds[0] != seeds[1]
    assert seeds[1] not in repr(other) + repr(vars(other)) + other.log_.to_csv()


def test_only_the_enrolled_leave_their_covariates(path):
    with closing(sqlite3.connect(path)) as connection:
        kept = [
            text is not None for (text,) in connection.execute("SELECT covariates FROM decisions")
        ]
    assert kept == read_log(path)["accepted"].tolist()


@pytest.mark.parametrize("wrapped", [False, True])
def test_the_log_leads_to_the_same_analysis(tmp_path, wrapped, no_warning):
    X, y = messy_trial()
    X["site"] += " "
    design = KLEnrichmentDesigner(
        allocation="neyman", greater_is_better=False, penalty=2, random_state=0
    )
    if wrapped:
        design = make_pipeline(
            make_column_transformer((OneHotEncoder(), ["site"]), ("passthrough", [0])), design
        )
    rng = np.random.default_rng(1)
    late = messy_covariates(400, rng).assign(site=lambda X: X["site"] + " ")
    with pytest.warns(EnrichmentWarning, match="harm"):  # these data favour higher outcomes
        design.fit(X, y)
    sampler = TiltSampler(design, log=tmp_path / "log", random_state=0)
    decisions = sampler.screen(late, ids=late.index).dropna()
    table = pd.DataFrame(
        {"patient": decisions.index.astype(str), "change": rng.normal(size=len(decisions))}
    )
    trial = join_outcomes(
        tmp_path / "log", table[::-1], stage1=(X, y), id="patient", outcome="change"
    )

    X_all = pd.concat([X, late.loc[decisions.index]], ignore_index=True)
    y_late = trial_outcomes(
        table["change"].to_numpy(),
        decisions["treatment"],
        stage=2,
        propensity=decisions["propensity"],
    )
    pd.testing.assert_frame_equal(trial.X.fillna({"site": "?"}), X_all.fillna({"site": "?"}))
    assert trial.y[300:].tolist() == y_late.tolist()
    assert (trial.alternative, trial.ids) == ("less", decisions.index.tolist())
    expected = AdaptiveATEEstimator(design, random_state=0).fit(X_all, np.concatenate([y, y_late]))
    found = AdaptiveATEEstimator(
        design if wrapped else None, alternative=trial.alternative, random_state=0
    )
    assert found.fit(trial.X, trial.y).pvalue_ == pytest.approx(expected.pvalue_)


def test_ids_that_do_not_match_are_reported(path):
    log = read_log(path)
    enrolled = log["id"][log["accepted"]].tolist()
    table = pd.DataFrame({"id": [*enrolled[1:], "ghost"], "outcome": 1.0})
    message = (
        f"no row in outcomes: {enrolled[0]}; 1 in outcomes but not enrolled after Stage 1: 'ghost'"
    )
    with pytest.raises(ValueError, match=message):
        join_outcomes(path, table, stage1=STAGE1)
    with pytest.warns(EnrichmentWarning, match=message):
        trial = join_outcomes(path, table, stage1=STAGE1, unmatched="warn")
    assert (trial.without_outcome, trial.not_enrolled) == (enrolled[:1], ["ghost"])
    assert np.flatnonzero(np.isnan(trial.y["outcome"])).tolist() == [80]
    with pytest.raises(ValueError, match="more than one row"):
        join_outcomes(path, pd.concat([table, table]), stage1=STAGE1)


@pytest.mark.parametrize("subgroup", [0, None])
@pytest.mark.parametrize(
    "names",
    [
        pd.MultiIndex.from_tuples([("visit", "smoker"), ("visit", "marker")]),
        pd.to_datetime(["2020-01-01", "2020-02-01"]),
        ["smoker", ("visit", 1)],
    ],
)
def test_column_names_stored_as_text_still_match(tmp_path, names, subgroup, no_warning):
    X, y = messy_trial(400)
    X = X[["smoker", "marker"]].set_axis(names, axis=1)
    design = KLEnrichmentDesigner(subgroup=subgroup, random_state=0).fit(X, y)
    save_design(design, tmp_path / "design.json")
    loaded = load_design(tmp_path / "design.json", trusted=True)
    sampler = TiltSampler(loaded, log=tmp_path / "log", random_state=0)
    decisions = sampler.screen(X, ids=X.index)
    expected = TiltSampler(design, random_state=0).screen(X, ids=X.index)
    pd.testing.assert_frame_equal(decisions, expected)

    enrolled = X.index[decisions["accepted"]]
    table = pd.DataFrame({"id": enrolled, "outcome": 1.0})
    trial = join_outcomes(tmp_path / "log", table, stage1=(X, y))
    pd.testing.assert_frame_equal(trial.X, pd.concat([X, X.loc[enrolled]], ignore_index=True))
    with pytest.raises(ValueError, match="feature names should match"):
        sampler.screen(X.iloc[:, ::-1], ids=X.index)
