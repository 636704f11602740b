"""Trial files of every version open and go on, even those that an earlier release left stuck."""

import json
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from running.clinic import (
    ENTRY,
    KEEP_POSITIVES,
    PEOPLE,
    SIZE,
    follow_up,
    in_stage_two,
    numbers_of,
    outcomes,
    screen,
    start,
)
from trials import ROOT

from skenrich import Trial
from skenrich.confirmatory import ClosedTest

FORMATS = ROOT / "tests" / "formats"
END = "2028-06-01"


def saved(name, folder):
    return Trial.open(shutil.copy(FORMATS / f"{name}.sqlite", folder / "saved"))


def version_of(path):
    with closing(sqlite3.connect(path)) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0]


@pytest.fixture
def tidy(tmp_path):
    """The result of the same trial, had its rows been tidy."""
    trial = in_stage_two(tmp_path)
    screen(trial, SIZE, 2 * SIZE)
    return numbers_of(trial.finish(outcomes(trial)))


def test_a_label_in_the_wrong_case_can_now_be_mended(tidy, tmp_path):
    trial = saved("trial_v1/wrong_case", tmp_path)
    with pytest.raises(ValueError, match="only by case"):
        trial.finish(outcomes(trial))
    assert version_of(tmp_path / "saved") == 1
    log, title = trial.log, repr(trial).splitlines()[0]
    trial.correct(PEOPLE[SIZE - 1 : SIZE], [SIZE - 1], reason="A slip")
    assert version_of(tmp_path / "saved") == 2
    trial = Trial.open(tmp_path / "saved")
    assert trial.log.equals(log)
    assert repr(trial).splitlines()[0] == title
    np.testing.assert_allclose(numbers_of(trial.finish(outcomes(trial))), tidy)


def test_arrow_types_no_longer_stop_a_trial(tidy, tmp_path):
    trial = saved("trial_v1/arrow_types", tmp_path)
    screen(trial, 10, SIZE)
    screen(trial.advance(trial.look(outcomes(trial))), SIZE, 2 * SIZE)
    np.testing.assert_allclose(numbers_of(trial.finish(outcomes(trial))), tidy)


def test_a_candidate_declined_for_a_gap_is_screened_again(tmp_path):
    trial = saved("trial_v1/declined", tmp_path)
    assert trial.screen({"marker": "pos", "site": "North", "crp": 3000.0}, "A")["accepted"].all()
    assert trial.log.query("id == 'A'")["accepted"].tolist() == [False, True]


def run_to_the_second_look(folder):
    """Make the trial that is saved as trial_v2/running. It has an entry of every kind but the end."""
    test = ClosedTest(efficacy=[1e-9, 0.025])
    trial = start(folder, KEEP_POSITIVES, test, endpoint="survival", events=0.5)
    trial.screen(PEOPLE[:SIZE], range(SIZE), date=ENTRY[:SIZE].dt.tz_localize("Asia/Tokyo"))
    trial.advance(trial.look(follow_up(trial, ENTRY[SIZE]), date=ENTRY[SIZE]))
    trial.record(PEOPLE[301:302], [301], treatment=[1], date=ENTRY[SIZE], reason="In error")
    screen(trial, SIZE, 200, dated=True)
    trial.correct(PEOPLE[:1].assign(marker="neg"), [0], reason="Read again")
    return trial.advance(trial.look(follow_up(trial, END), date=END))


def finished(trial):
    result = trial.finish(follow_up(trial, END), date=END)
    values = [*result.analysis.pvalues_adjusted_, *result.corrected.effects_]
    return [*values, len(result.departures), len(trial.log)]


@pytest.mark.parametrize("name", ["running", "finished", None])
def test_a_trial_of_version_2_gives_its_stored_result(name, tmp_path):
    trial = saved(f"trial_v2/{name}", tmp_path) if name else run_to_the_second_look(tmp_path)
    expected = json.loads((FORMATS / "trial_v2" / "expected.json").read_text("utf-8"))
    np.testing.assert_allclose(finished(trial), expected, 1e-6)
