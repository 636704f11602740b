"""One log for every stage of a trial."""

import itertools
import multiprocessing
import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from faults import POSIX
from sklearn.base import clone
from store import portable
from trials import ROOT, exact_stage1

from skenrich import (
    AdaptiveATEEstimator,
    EnrichmentWarning,
    KLEnrichmentDesigner,
    TiltSampler,
    join_outcomes,
    load_design,
    read_log,
    trial_outcomes,
)

LOOKS = [0.25, 0.5, 0.75]
V1 = ROOT / "tests" / "formats" / "v1"


def outcomes_for(log):
    enrolled = read_log(log).query("accepted")
    return enrolled.assign(
        outcome=enrolled["treatment"].astype(float) * 0.3 + np.sin(enrolled.index)
    )


STAGE1 = exact_stage1([0.2, 0.6], [1, 1], [1, 1], size=10)
TEMPLATE = KLEnrichmentDesigner(subgroup="group", looks=LOOKS)
FIRST = clone(TEMPLATE).fit(*STAGE1)


def screen(sampler, ids):
    return sampler.screen(pd.DataFrame({"group": np.array(ids) % 2}), ids=ids)


def next_design(log, template=TEMPLATE, stage1=STAGE1):
    trial = join_outcomes(log, outcomes_for(log), stage1=stage1)
    return clone(template).fit(trial.X, trial.y)


@pytest.fixture
def log(tmp_path):
    screen(
        TiltSampler(FIRST, n_subjects=40, log=tmp_path / "log", block_size=4, random_state=0),
        range(100),
    )
    return tmp_path / "log"


def test_every_stage_is_recorded_joined_and_drawn_afresh(log, no_warning):
    designs = [FIRST]
    for start in (100, 200):
        designs.append(design := next_design(log))
        terms = {"n_subjects": 40, "block_size": 4}
        sampler = TiltSampler(design, log=log, **terms)
        assert (sampler.n_screened_, sampler.n_enrolled_) == (0, 0)
        decided = screen(sampler, range(start, start + 100))
        assert decided.equals(
            screen(TiltSampler(design, random_state=0, **terms), range(start, start + 100))
        )
    trial, frame = join_outcomes(log, outcomes_for(log), stage1=STAGE1), read_log(log)
    assert np.bincount(trial.y["stage"]).tolist() == [0, 40, 40, 40, 40]
    assert trial.fingerprints == {k: x.fingerprint_ for k, x in enumerate(designs, start=2)}
    assert (frame["stage"] == 2 + frame["id"] // 100).all()
    assert len({tuple(trial.y["treatment"][trial.y["stage"] == k]) for k in (2, 3, 4)}) == 3
    assert AdaptiveATEEstimator(designs[-1]).fit(trial.X, trial.y).estimand_ == "enrolled"


def test_an_id_is_decided_once_in_the_trial(log):
    before, sampler = read_log(log), TiltSampler(next_design(log), log=log)
    assert screen(sampler, before["id"].tolist())["treatment"].equals(before["treatment"])
    assert sampler.n_screened_ == 0
    with pytest.raises(ValueError, match="screened before with other covariates"):
        sampler.screen(pd.DataFrame({"group": [1]}), ids=[0])


def test_stages_open_once_and_in_order(log, tmp_path):
    old, second, copy = (
        TiltSampler(FIRST, log=log),
        next_design(log),
        shutil.copy(log, tmp_path / "copy"),
    )
    with pytest.raises(ValueError, match="other looks"):
        TiltSampler(next_design(log, clone(TEMPLATE).set_params(looks=[0.25, 0.5])), log=log)
    with pytest.raises(ValueError, match="no log at"):
        TiltSampler(second, log=tmp_path / "new")
    rival = next_design(log, clone(TEMPLATE).set_params(penalty=2))
    screen(TiltSampler(second, n_subjects=40, log=log), range(100, 200))
    for call, message in [
        (lambda: TiltSampler(FIRST, log=log), "moved on to Stage 3"),
        (lambda: screen(old, [999]), "moved on to Stage 3"),
        (lambda: TiltSampler(rival, log=log), "belongs to the design"),
        (lambda: TiltSampler(second, n_subjects=41, log=log), "cannot change"),
        (lambda: TiltSampler(next_design(log), log=copy), "none can be skipped"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert old.n_enrolled_ == 40
    assert not (tmp_path / "new").exists()


def test_closing_a_stage_that_is_not_full_warns_first(tmp_path, no_warning):
    screen(
        sampler := TiltSampler(FIRST, n_subjects=60, log=tmp_path / "log", random_state=0),
        range(60),
    )
    with pytest.raises(EnrichmentWarning, match="of its 60 subjects"):
        TiltSampler(next_design(tmp_path / "log"), log=tmp_path / "log")
    assert len(screen(sampler, [60])) == 1


@pytest.mark.parametrize(
    "edit",
    [
        "DROP TABLE stages",
        "DELETE FROM stages WHERE stage = 3",
        "UPDATE stages SET first_position = 1",
    ],
)
def test_an_edited_table_of_stages_is_refused(log, edit):
    TiltSampler(next_design(log), log=log)
    with closing(sqlite3.connect(log)) as connection, connection:
        connection.execute(edit)
    with pytest.raises(ValueError, match="damaged"):
        read_log(log)


@pytest.fixture
def old_log(tmp_path):
    """A log of format 1 that has filled Stage 2, and the design of a third stage."""
    subjects, log = pd.read_csv(V1 / "subjects.csv"), Path(shutil.copy(V1 / "log.sqlite", tmp_path))
    X = subjects[["marker", "site"]]
    TiltSampler(load_design(V1 / "subgroups.json"), log=log).screen(
        X[160:], ids=subjects["id"][160:]
    )
    stage1 = X[:160], trial_outcomes(subjects["outcome"][:160], subjects["arm"][:160])
    return (
        log,
        next_design(log, KLEnrichmentDesigner(subgroup="site", looks=[0.6, 0.8]), stage1),
        subjects[160:],
    )


def test_a_format_1_log_migrates_when_it_opens_a_third_stage(old_log):
    log, design, subjects = old_log
    before, sampler = read_log(log), TiltSampler(design, log=log)
    assert read_log(log).equals(before.assign(stage=2))
    X = subjects[["marker", "site"]][: len(before)]
    assert (
        sampler.screen(X, ids=subjects["id"][: len(before)])["accepted"].tolist()
        == before["accepted"].tolist()
    )
    sampler.screen(X, ids=[f"new {k}" for k in range(len(X))])
    assert read_log(log)["stage"].value_counts().to_dict() == {2: len(before), 3: len(before)}


def open_until_killed(design, log, n_statements):
    """Die just before the given SQL statement, with every change so far spilled to the file."""
    connect, count = sqlite3.connect, itertools.count()

    def doomed(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.execute("PRAGMA cache_size = 1")
        connection.set_trace_callback(
            lambda sql: (
                next(count) == n_statements and os.kill(os.getpid(), 9)
                if connection.in_transaction and not sql.startswith(("SELECT", "--"))
                else None
            )
        )
        return connection

    sqlite3.connect = doomed
    TiltSampler(design, log=log)


@pytest.mark.thorough
@POSIX
@pytest.mark.parametrize("migrating", [False, True])
def test_a_kill_at_any_point_of_a_change_of_stage_loses_nothing(migrating, log, old_log, tmp_path):
    source, design = old_log[:2] if migrating else (log, next_design(log))
    before, context, n_kills = (
        read_log(source).drop(columns="stage", errors="ignore"),
        multiprocessing.get_context("fork"),
        0,
    )
    for step in itertools.count(0, 3 if migrating else 1):
        path = shutil.copy(source, tmp_path / f"killed {step}")
        process = context.Process(target=open_until_killed, args=(design, path, step))
        process.start()
        process.join()
        assert read_log(path).drop(columns="stage", errors="ignore").equals(before)
        assert TiltSampler(design, log=path).n_screened_ == 0
        assert read_log(path).equals(before.assign(stage=2))
        if process.exitcode == 0:
            break
        assert process.exitcode == -9
        n_kills += 1
    assert n_kills > 10


def race(design, log, first):
    screen(TiltSampler(design, n_subjects=40, log=log), range(first, first + 100))


@POSIX
def test_sites_that_race_to_open_a_stage_open_it_once(log):
    design, context = next_design(log), multiprocessing.get_context("fork")
    sites = [context.Process(target=race, args=(design, log, first)) for first in (100, 150, 200)]
    for action in ("start", "join"):
        for site in sites:
            getattr(site, action)()
    assert [site.exitcode for site in sites] == [0, 0, 0]
    assert read_log(log).groupby("stage")["accepted"].sum().to_dict() == {2: 40, 3: 40}


@pytest.mark.parametrize("kind", ["claims", "tilt"])
def test_a_saved_trial_with_several_looks_goes_on_to_the_same_values(kind):
    portable.resume_looks(V1.with_name("v2"), kind)
