"""Nothing is lost or decided twice: after any calls, a kill, a race, or a later release."""

import itertools
import multiprocessing
import os
import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from running.small_trial import PROTOCOL, STAGE_SIZE, at_stage, candidates, fill, outcomes, screen
from sklearn.base import clone
from sklearn.linear_model import Ridge
from trials import ROOT

from skenrich import KLEnrichmentDesigner, Trial, TrialProtocol, read_log

pytestmark = pytest.mark.filterwarnings("ignore::skenrich.EnrichmentWarning")
POSIX = pytest.mark.skipif(os.name != "posix", reason="needs fork and SIGKILL")
SAVED = ROOT / "tests" / "formats" / "trial_v1"


class Calls(RuleBasedStateMachine):
    """The plain model is a dict of first answers, a count for each stage, and the looks on record."""

    @initialize()
    def start(self):
        self.folder = tempfile.TemporaryDirectory()
        self.path = Path(self.folder.name, "trial")
        self.handles = [Trial.start(PROTOCOL, self.path, random_state=0) for _ in range(2)]
        self.answers = {}
        self.counts = [0]
        self.committed = []
        self.result = None

    def teardown(self):
        self.folder.cleanup()

    @rule(handle=st.integers(0, 1), again=st.booleans())
    def reopen(self, handle, again):
        self.handles[handle] = Trial.start(PROTOCOL, self.path) if again else Trial.open(self.path)

    @rule(handle=st.integers(0, 1), n_old=st.integers(0, 5), n_new=st.sampled_from([60, 13, 0]))
    def screen(self, handle, n_old, n_new):
        first = len(self.answers)
        ids = range(max(first - n_old, 0), first + n_new)
        if self.result is not None and n_new:
            with pytest.raises(ValueError, match="has finished"):
                screen(self.handles[handle], ids)
            return
        arms = screen(self.handles[handle], ids)["treatment"].fillna(-1)
        for number, arm in zip(ids, arms, strict=True):
            if number in self.answers:
                assert arm == self.answers[number]
            elif self.counts[-1] < STAGE_SIZE:
                self.answers[number] = arm
                self.counts[-1] += arm >= 0
            else:
                assert arm == -1

    @rule(handle=st.integers(0, 1), commits=st.sampled_from([True, True, False]))
    def look(self, handle, commits):
        trial = self.handles[handle]
        if self.counts[-1] < STAGE_SIZE or len(self.counts) == 3:
            with pytest.raises(ValueError, match=r"No look is due|no subjects|has finished"):
                trial.look(outcomes(trial))
            return
        look = trial.look(outcomes(trial))
        if commits:
            self.handles[1 - handle].advance(look)
            self.committed.append(look)
            self.counts.append(0)

    @precondition(lambda self: self.committed)
    @rule(handle=st.integers(0, 1), which=st.integers(0, 1))
    def advance_again(self, handle, which):
        look = self.committed[which % len(self.committed)]
        self.handles[handle].advance(look)
        with pytest.raises(ValueError, match="That stands"):
            self.handles[handle].advance(look, enrol="negative", reason="second thoughts")

    @rule(handle=st.integers(0, 1))
    def finish(self, handle):
        trial = self.handles[handle]
        if self.counts != [STAGE_SIZE] * 3:
            with pytest.raises(ValueError, match=r"no look has stopped|no subjects|cannot finish"):
                trial.finish(outcomes(trial))
            return
        summary = trial.finish(outcomes(trial)).summary()
        assert self.result is None or summary.equals(self.result)
        self.result = summary

    @invariant()
    def the_file_agrees(self):
        for trial in self.handles:
            assert trial.stage == len(self.counts)
        log = self.handles[0].log
        assert dict(zip(log["id"], log["treatment"].fillna(-1), strict=True)) == self.answers
        assert len(log) == len(self.answers)
        assert ("has finished" in repr(self.handles[1])) == (self.result is not None)


TestCalls = Calls.TestCase
TestCalls.settings = settings(max_examples=12, stateful_step_count=40)


def commit(path):
    trial = Trial.open(path)
    if trial.stage == 3:
        trial.finish(outcomes(trial))
    else:
        trial.advance(trial.look(outcomes(trial)))


def commit_until_killed(path, n_statements):
    """Die just before the given SQL statement, with every change so far spilled to the file."""
    connect = sqlite3.connect
    count = itertools.count()

    def doomed(*arguments, **options):
        connection = connect(*arguments, **options)

        def trace(sql):
            changes = sql.startswith(("INSERT", "UPDATE")) or (
                sql == "COMMIT" and connection.total_changes
            )
            if changes and next(count) == n_statements:
                os.kill(os.getpid(), 9)

        connection.execute("PRAGMA cache_size = 1")
        connection.set_trace_callback(trace)
        return connection

    sqlite3.connect = doomed
    commit(path)


def kinds_in(path):
    with closing(sqlite3.connect(path)) as connection:
        return [kind for (kind,) in connection.execute("SELECT kind FROM entries")]


@POSIX
@pytest.mark.parametrize(("stage", "kind"), [(1, "look"), (2, "look"), (3, "end")])
def test_a_kill_at_any_point_of_advance_or_finish(stage, kind, tmp_path):
    source = tmp_path / "source"
    log = at_stage(source, stage).log
    before = kinds_in(source)
    for step in itertools.count():
        path = shutil.copy(source, tmp_path / f"killed {step}")
        process = multiprocessing.get_context("fork").Process(
            target=commit_until_killed, args=(path, step)
        )
        process.start()
        process.join()
        assert Trial.open(path).log.equals(log)
        if process.exitcode != 0:
            assert process.exitcode == -9
            assert kinds_in(path) == before
            assert Trial.open(path).stage == stage
            commit(path)
        assert kinds_in(path) == [*before, kind]
        assert Trial.open(path).stage == min(stage + 1, 3)
        if process.exitcode == 0:
            break
    assert step >= 3


def race(path, look, first):
    screen(Trial.open(path).advance(look), range(first, first + 40))


@POSIX
def test_sites_that_race_open_a_stage_once_and_never_overfill_it(tmp_path):
    path = tmp_path / "trial"
    trial = at_stage(path, 1)
    look = trial.look(outcomes(trial))
    context = multiprocessing.get_context("fork")
    sites = [context.Process(target=race, args=(path, look, first)) for first in (100, 120, 200)]
    for site in sites:
        site.start()
    for site in sites:
        site.join()
        assert site.exitcode == 0
    assert kinds_in(path).count("look") == 1
    assert trial.log.groupby("stage")["accepted"].sum().tolist() == [STAGE_SIZE] * 2


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE entries SET body = replace(body, 'continue', 'futility') WHERE kind = 'look'",
        "DELETE FROM entries WHERE kind = 'look'",
        "UPDATE entries SET time = 'noon'",
        "UPDATE decisions SET treatment = 1 - treatment WHERE position = 3",
        "DELETE FROM decisions WHERE position = (SELECT max(position) FROM decisions)",
        "UPDATE stages SET n_subjects = 30",
        "UPDATE trial SET seed = '1'",
        "PRAGMA user_version = 3",
    ],
)
def test_a_damaged_or_newer_file_is_refused_and_left_alone(statement, tmp_path):
    path = tmp_path / "trial"
    at_stage(path, 2)
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute(statement)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"damaged|newer|later"):
        Trial.open(path)
    assert path.read_bytes() == before


def test_a_log_and_a_trial_are_not_taken_for_each_other(tmp_path):
    at_stage(tmp_path / "trial", 1)
    with pytest.raises(ValueError, match="is not"):
        read_log(tmp_path / "trial")
    with pytest.raises(ValueError, match="is not"):
        Trial.open(ROOT / "tests" / "formats" / "v2" / "tilt.sqlite")


def test_a_changed_protocol_is_refused(tmp_path):
    at_stage(tmp_path / "trial", 1)
    for change in ({"alpha": 0.05}, {"design__penalty": 1.0}, {"block_size": 6}):
        with pytest.raises(ValueError, match="another protocol"):
            Trial.start(clone(PROTOCOL).set_params(**change), tmp_path / "trial")


def test_only_a_learner_of_the_users_needs_trust(tmp_path):
    Trial.start(TrialProtocol(KLEnrichmentDesigner(), n_subjects=100), tmp_path / "ours")
    assert Trial.open(tmp_path / "ours").protocol.n_subjects == 100
    Trial.start(TrialProtocol(KLEnrichmentDesigner(Ridge()), n_subjects=100), tmp_path / "theirs")
    with pytest.raises(ValueError, match="trusted=True"):
        Trial.open(tmp_path / "theirs")
    assert isinstance(
        Trial.open(tmp_path / "theirs", trusted=True).protocol.design.cate_learner, Ridge
    )


def test_a_corrected_covariate_is_on_record(tmp_path):
    trial = at_stage(tmp_path / "trial", 1)
    trial.correct(candidates([1]), [0], reason="The assay was misread")
    look = trial.look(outcomes(trial))
    assert look.design.prevalence_.tolist() == pytest.approx([11 / 24, 13 / 24])
    assert "The assay was misread" in look.departures[0]


def test_a_saved_trial_opens_and_goes_on_as_it_would_have(tmp_path):
    """It was saved in Stage 2, after a correction and a committee's own choice."""
    trial = fill(Trial.open(shutil.copy(SAVED / "running.sqlite", tmp_path)))
    fill(trial.advance(trial.look(outcomes(trial))))
    ended = Trial.open(shutil.copy(SAVED / "finished.sqlite", tmp_path))
    assert trial.log.drop(columns="time").equals(ended.log.drop(columns="time"))
    for result in (trial.finish(outcomes(trial)), ended.finish(outcomes(ended))):
        assert result.corrected is None
        assert len(result.departures) == 2
        pvalue = result.summary().loc["positive", "pvalue_adjusted"]
        assert pvalue == pytest.approx(float((SAVED / "pvalue.txt").read_text("utf-8")))
