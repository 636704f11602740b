"""Corrections at any time, subjects randomised in error, and second screenings."""

import shutil

import numpy as np
import pandas as pd
import pytest
from running.clinic import (
    ENTRY,
    KEEP_ALL,
    KEEP_POSITIVES,
    NOISE,
    PEOPLE,
    SIZE,
    WAIT,
    at_first_look,
    follow_up,
    in_stage_two,
    numbers_of,
    outcomes,
    screen,
    start,
)
from sklearn.base import clone

from skenrich import EnrichmentWarning, KLEnrichmentDesigner, Trial
from skenrich.confirmatory import ClosedTest, CriteriaDesigner
from skenrich.report import final_report

END = "2028-06-01"


@pytest.mark.parametrize("is_finished", [False, True])
@pytest.mark.parametrize("change", [{"marker": "neg"}, {"crp": 9000.0}])
@pytest.mark.parametrize("efficacy", [None, [1e-12, 0.025]])
def test_a_late_correction_leaves_the_test_and_shows_the_other_result(
    efficacy, change, is_finished, tmp_path
):
    test = ClosedTest(efficacy=efficacy, outcome_learner="ridge")
    trial = in_stage_two(tmp_path, KEEP_ALL, test)
    screen(trial, SIZE, 2 * SIZE)
    table = outcomes(trial)
    untouched = Trial.open(shutil.copy(tmp_path / "trial", tmp_path / "copy")).finish(table)
    if is_finished:
        trial.finish(table)
    trial.correct(PEOPLE[:1].assign(**change), [0], reason="Misread")
    result = trial.finish(table)
    np.testing.assert_equal(numbers_of(result), numbers_of(untouched))
    assert "Misread" in result.departures[0]

    X, y = trial.data(table)
    X.loc[0, list(change)] = list(change.values())
    by_hand = clone(result.analysis).set_params(design=result.analysis.design).fit(X, y)
    np.testing.assert_allclose(result.corrected.effects_, by_hand.effects_)
    assert "not the trial's primary" in " ".join(str(result.corrected.summary()).split())
    assert "not the trial's primary" not in " ".join(str(result).split())
    assert not np.allclose(result.corrected.effects_, result.analysis.effects_)


def test_a_correction_to_a_subgroup_that_the_design_never_saw_still_finishes(tmp_path):
    trial = in_stage_two(tmp_path)
    screen(trial, SIZE, 2 * SIZE)
    trial.correct(PEOPLE[:1].assign(marker="equivocal"), [0], reason="Read again")
    result = trial.finish(outcomes(trial))
    assert result.corrected is None
    assert "equivocal" in result.departures[-1]
    assert result.analysis.rejected_.any()


@pytest.mark.parametrize("marker", ["neg", "equivocal"])
def test_a_correction_never_takes_a_randomised_subject_out_of_the_test(marker, tmp_path):
    trial = in_stage_two(tmp_path, KEEP_POSITIVES)
    screen(trial, SIZE, 200)
    other = Trial.open(shutil.copy(tmp_path / "trial", tmp_path / "copy"))
    ids = range(SIZE, SIZE + 20, 2)
    trial.correct(PEOPLE.iloc[ids].assign(marker=marker), ids, reason="Read again")
    result = trial.finish(outcomes(trial))
    np.testing.assert_equal(numbers_of(result), numbers_of(other.finish(outcomes(other))))
    assert all(word in result.departures[0] for word in ("'marker'", *map(str, ids)))


def test_the_first_spelling_can_be_the_wrong_one(tmp_path):
    trial = start(tmp_path)
    trial.screen(PEOPLE[:1].assign(site="north"), [0])
    with pytest.raises(ValueError, match="case"):
        trial.screen(PEOPLE[1:2].assign(site="North"), [1])
    mended = PEOPLE[:1].assign(site="North")
    trial.correct(mended, [0], reason="A slip")
    assert trial.screen(mended, [0])["accepted"].all()
    assert screen(trial, 1, SIZE)["accepted"].all()
    with pytest.raises(ValueError, match="case"):
        trial.correct(mended.assign(site="NORTH"), [0], reason="Another slip")
    with pytest.raises(ValueError, match="has the id 7"):
        trial.correct(mended, ["007"], reason="Whose?")


@pytest.mark.parametrize("settings", [{"events": 0.6}, {"horizon": 20}])
def test_an_entry_date_can_be_mended_after_the_look(settings, tmp_path):
    early = int(WAIT[:10].argmin())  # whose event comes before the mistyped entry
    found = []
    for name, day in {"right": ENTRY[early], "wrong": ENTRY[SIZE - 1]}.items():
        trial = start(tmp_path, name=name, endpoint="survival", **settings)
        trial.screen(
            PEOPLE[:SIZE], range(SIZE), date=ENTRY[:SIZE].mask(ENTRY.index[:SIZE] == early, day)
        )
        trial.advance(trial.look(follow_up(trial, ENTRY[SIZE]).drop(early), date=ENTRY[SIZE]))
        screen(trial, SIZE, 2 * SIZE, dated=True)
        trial.correct(PEOPLE.iloc[[early]], [early], date=ENTRY[early], reason="Mistyped")
        found.append(numbers_of(trial.finish(follow_up(trial, END), date=END)))
    np.testing.assert_equal(*found)


@pytest.mark.parametrize(
    ("number", "marker"),
    [(301, "neg"), (SIZE + 1, "neg"), (301, "equivocal")],
    ids=["a closed subgroup", "declined before", "an unknown subgroup"],
)
def test_a_subject_from_outside_is_on_file_and_in_no_test(number, marker, tmp_path, no_figures):
    trial = in_stage_two(tmp_path, KEEP_POSITIVES)
    screen(trial, SIZE, SIZE + 10)
    other = Trial.open(shutil.copy(tmp_path / "trial", tmp_path / "copy"))
    X = PEOPLE.iloc[[number]].assign(marker=marker)
    with pytest.raises(ValueError, match=r"reason=|no plan"):
        trial.record(X, [number], treatment=[1])
    for _ in range(2):
        trial.record(X, [number], treatment=[1], reason="The site missed the notice")
    assert trial.screen(X, [number])["treatment"].tolist() == [1]
    with pytest.raises(ValueError, match="another arm"):
        trial.record(X, [number], treatment=[0], reason="Again")
    assert trial.log.query("id == @number and accepted")["treatment"].tolist() == [1]
    results = []
    for own in (trial, other):
        screen(own, SIZE + 10, 200)
        results.append(own.finish(outcomes(own)))
    np.testing.assert_equal(*map(numbers_of, results))
    page = final_report(results[0], tmp_path / "final.html").read_text("utf-8")
    assert "randomised in error: 1" in page
    (departure,) = results[0].departures
    assert "missed the notice" in departure


def test_a_subject_in_error_whom_the_design_allows_is_analysed(tmp_path):
    trial = in_stage_two(tmp_path, KEEP_POSITIVES)
    trial.record(PEOPLE[300:302], [300, 301], treatment=[1, 0], reason="Too young")
    screen(trial, SIZE, 200)
    X, _ = trial.data(outcomes(trial))
    assert (300 in X.index, 301 in X.index, len(X)) == (True, False, 2 * SIZE)
    first = trial.finish(outcomes(trial))
    trial.record(PEOPLE[302:303], [302], treatment=[1], reason="After the end")
    second = trial.finish(outcomes(trial))
    np.testing.assert_equal(numbers_of(first), numbers_of(second))
    assert len(second.departures) == 3


def benefit_at_high_crp(folder, design):
    trial = start(folder, design, n_subjects=600, block_size=None)
    arm = screen(trial, 0, 300)["treatment"].to_numpy(float)
    gain = np.where(PEOPLE["crp"][:300] > 1800, 3, -1)
    return trial.advance(
        trial.look(pd.DataFrame({"id": range(300), "outcome": NOISE[:300] + arm * gain}))
    )


@pytest.mark.parametrize("gaps", [{"crp": None}, {"crp": np.nan, "site": ""}])
def test_only_a_missing_value_earns_a_second_screening(gaps, tmp_path):
    trial = benefit_at_high_crp(tmp_path, CriteriaDesigner(columns=["crp"]))
    person = {"marker": "pos", "site": "North", "crp": 3000.0}
    assert not trial.screen(person | gaps, "A")["accepted"].any()
    assert not trial.screen(person | {"crp": 100.0}, "B")["accepted"].any()
    for id_, again in {"A": person | {"marker": "neg"}, "B": person}.items():
        with pytest.raises(ValueError, match="other covariates"):
            trial.screen(again, id_)
    second = trial.screen(person, "A")
    assert second["accepted"].all()
    assert trial.screen(person, "A").equals(second)
    assert trial.log.query("id == 'A'")["accepted"].tolist() == [False, True]
    export = pd.DataFrame({"id": ["A"], "outcome": [1.0]})
    assert trial.data(export)[1]["outcome"][-1] == 1
    assert "screened again" in trial.finish(export, reason="A test", confirm="A test").departures[0]


def test_two_screenings_by_a_tilt_accept_with_the_designs_chance(tmp_path):
    trial = benefit_at_high_crp(tmp_path, KLEnrichmentDesigner(penalty=1.0))
    X = pd.DataFrame({"marker": "pos", "site": "North", "crp": [2200.0] * 250})
    ids = np.arange(1000, 1250)
    chance = trial.screen(X[:1], [999])["acceptance_probability"].item()
    first = trial.screen(X.assign(crp=np.nan), ids)
    declined = ~first["accepted"].to_numpy()
    with pytest.warns(EnrichmentWarning, match="no second draw"):
        assert trial.screen(X[declined].assign(crp=100.0), ids[declined]).equals(first[declined])
    second = trial.screen(X[declined], ids[declined])
    assert trial.screen(X[declined].assign(crp=np.nan), ids[declined]).equals(second)
    first_chance, second_chance = (x["acceptance_probability"].iloc[0] for x in (first, second))
    assert first_chance + (1 - first_chance) * second_chance == pytest.approx(chance)
    n_accepted = first["accepted"].sum() + second["accepted"].sum()
    assert abs(n_accepted - 250 * chance) < 3 * np.sqrt(250 * chance * (1 - chance))


@pytest.mark.parametrize("rows", [np.arange(SIZE - 1, 9, -1), np.arange(100, 130)])
def test_a_look_of_a_copy_with_other_rows_is_refused(rows, tmp_path):
    trial = start(tmp_path)
    screen(trial, 0, 10)
    restored = Trial.open(shutil.copy(tmp_path / "trial", tmp_path / "restored"))
    screen(trial, 10, SIZE)
    restored.screen(PEOPLE.iloc[rows], rows)
    with pytest.raises(ValueError, match="copy"):
        restored.advance(trial.look(outcomes(trial)))


def test_a_look_of_a_faithful_copy_is_accepted(tmp_path):
    trial = at_first_look(tmp_path)
    copy = Trial.open(shutil.copy(tmp_path / "trial", tmp_path / "copy"))
    assert trial.advance(copy.look(outcomes(copy))).stage == 2


def test_values_that_arrive_one_by_one_add_up_to_the_designs_chance(tmp_path):
    trial = start(tmp_path, KLEnrichmentDesigner(penalty=1.0), n_subjects=600, block_size=None)
    X = pd.DataFrame({"a": NOISE[:300], "b": NOISE[300:]})
    arm = trial.screen(X, range(300))["treatment"].to_numpy(float)
    outcome = np.sin(X.index**2) + arm * (X["a"] + X["b"])
    trial.advance(trial.look(pd.DataFrame({"id": X.index, "outcome": outcome})))
    whole = pd.DataFrame({"a": [0.7] * 30, "b": 0.7})
    for rows in (whole * np.nan, whole.assign(b=np.nan), whole):
        ids = np.setdiff1d(range(1000, 1030), trial.log.query("accepted")["id"])
        trial.screen(rows[: len(ids)], ids)
    chances = trial.log.query("id >= 1000").groupby("id")["acceptance_probability"].agg(list)
    thrice = next(x for x in chances if len(x) == 3)
    chance = trial.screen(whole[:1], [999])["acceptance_probability"].item()
    assert 1 - np.prod(1 - np.array(thrice)) == pytest.approx(chance)


@pytest.mark.parametrize("change", [{"marker": "pos."}, {"site": "North."}])
def test_a_late_respelling_does_not_change_what_the_trial_accepts(change, tmp_path):
    trial = in_stage_two(tmp_path)
    ((name, typo),) = change.items()
    ids = PEOPLE.index[:SIZE][PEOPLE[name][:SIZE] == typo[:-1]]
    trial.correct(PEOPLE.loc[ids].assign(**change), ids, reason="Respelt", confirm="On purpose")
    assert screen(trial, 0, 2 * SIZE)["accepted"].all()
    assert trial.data(outcomes(trial))[0][name].tolist() == PEOPLE[name][: 2 * SIZE].tolist()


def test_a_list_may_repeat_a_subject_whom_the_design_would_not_know(tmp_path):
    trial = in_stage_two(tmp_path)
    people = PEOPLE.assign(marker=PEOPLE["marker"].mask(PEOPLE.index == 0, "equivocal"))
    trial.correct(people[:1], [0], reason="Read again")
    assert trial.screen(people[: SIZE + 5], range(SIZE + 5))["accepted"].all()


def test_every_doubt_that_a_confirmation_would_answer_is_shown(tmp_path):
    trial = start(tmp_path)
    screen(trial, 0, SIZE, dated=True)
    trial.advance(trial.look(outcomes(trial), date="2028-02-12"))
    X = PEOPLE[SIZE : SIZE + 6]
    with pytest.raises(ValueError, match=r"(?s)nearly matches.*more of that kind.*opened on"):
        trial.screen(X, [f"0{number}" for number in range(6)], date=ENTRY[SIZE])
    table = outcomes(trial)
    coded = table.assign(outcome=table["outcome"].mask(table["id"] == 3, -999))
    with pytest.raises(ValueError, match=r"(?s)look dated.*-999"):
        trial.finish(coded, date="2027-06-01", reason="Ended")
    trial.finish(table, date="2027-06-01", reason="Ended", confirm="The look was in 2027")
    assert "in 2027" in trial.finish(table, date="2027-06-01").departures[0]


def test_rows_that_find_the_stage_full_do_not_hide_an_absent_subgroup(tmp_path):
    X = PEOPLE[:50].assign(marker=["neg"] * SIZE + ["pos"] * 10)
    with pytest.raises(ValueError, match="names the subgroup 'pos'"):
        start(tmp_path).screen(X, range(50))
