"""One thing spelt in two ways is one id, label or number; or it is refused before anyone is randomised."""

import io
import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from running.clinic import KEEP_ALL, NOISE, PEOPLE, SIZE, numbers_of, outcomes, screen, start
from sklearn.base import clone

from skenrich import EnrichmentWarning, TiltSampler, Trial, trial_outcomes
from skenrich.confirmatory import SelectionDesigner

ANY_LABELS = SelectionDesigner(subgroup="marker", thresholds=-9, measure="statistic")
DICTIONARY = pd.ArrowDtype(pa.dictionary(pa.int32(), pa.string()))
THREE = PEOPLE[:3]


def decomposed(text):
    return unicodedata.normalize("NFD", text)


@pytest.mark.parametrize(
    "again", [decomposed("Zü 1"), "\ufeffZü 1", "Zü 1\u200b", "Zü\u00a01", " Z\u00adü  1"]
)
def test_an_id_that_looks_the_same_gets_its_first_decision(again, tmp_path):
    trial = start(tmp_path)
    first = trial.screen(PEOPLE[:1], ["Zü 1"])
    assert Trial.open(tmp_path / "trial").screen(PEOPLE[:1], [again]).equals(first)
    both = trial.screen(PEOPLE.iloc[[1, 1]], ["\ufeffé", decomposed("é")])
    assert both["treatment"].nunique() == 1
    assert len(trial.log) == 2


@pytest.mark.parametrize(
    ("first", "again"),
    [
        ("0001", 1),
        (1, "001"),
        (101, "101.0"),
        (100000, "1e+05"),
        ("AB-1", "ab-1"),
        ("AB-001", "AB 1"),
        ("AB-1", "AB\u20131"),
        ("AB1", "\uff21\uff22\uff11"),
        ("Zü-1", "Zu-1"),
        ("A001", "\u0410001"),
        (1001, "1,001"),
        (100000, "1,00E+05"),
        ("01-001", "01001"),
        ("ABCD1", "AB-CD1"),
        ("A-1", "A/ 1"),
    ],
)
def test_a_near_id_is_refused_until_confirmed_as_another_person(first, again, tmp_path):
    trial = start(tmp_path)
    with pytest.raises(ValueError, match="nearly matches"):
        trial.screen(PEOPLE[:2], [first, again])
    trial.screen(PEOPLE[:1], [first])
    for enter in (trial.screen, lambda X, ids: trial.record(X, ids, treatment=[1])):
        with pytest.raises(ValueError, match="nearly matches") as error:
            enter(PEOPLE[:1], [again])
        assert repr(first) in str(error.value)
        assert repr(again) in str(error.value)
    assert len(trial.log) == 1
    second = trial.screen(PEOPLE[1:2], [again], confirm="Two people")
    assert trial.screen(PEOPLE[1:2], [again]).equals(second)
    export = pd.DataFrame({"id": [again, first], "outcome": [2.0, 1.0]})
    assert trial.data(export)[1]["outcome"].tolist() == [1.0, 2.0]
    assert "Two people" in trial.finish(export, reason="A test").departures[0]


@pytest.mark.parametrize(
    "ids", [["1-11", "11-1", "111"], ["1.1", "1.10", "11"], ["0E12", "0E13", "1E12"], [-1, 1, 10]]
)
def test_ids_that_really_differ_are_not_questioned(ids, tmp_path):
    assert start(tmp_path).screen(THREE, ids)["accepted"].all()


@pytest.mark.parametrize(
    ("first", "new", "cause"),
    [
        (["0001", "0002"], 57, "leading zeros"),
        ([1, 2], "0011", "leading zeros"),
        ([123456789012, 7], "1.23457E+11", "rewritten"),
    ],
)
def test_a_new_id_of_a_damaged_form_is_questioned(first, new, cause, tmp_path):
    trial = start(tmp_path)
    trial.screen(PEOPLE[:2], first)
    with pytest.raises(ValueError, match=cause):
        trial.screen(PEOPLE[2:3], [new])


@pytest.mark.parametrize("name", ["marker", "site"])
@pytest.mark.parametrize(
    ("first", "typo"),
    [
        ("North", "north"),
        ("North", "North."),
        ("North", "\uff2e\uff4f\uff52\uff54\uff48"),
        ("non-smoker", "non smoker"),
        ("New York", "NewYork"),
        ("01", 1),
        (1, "01"),
    ],
)
def test_a_near_label_is_refused_before_anyone_is_randomised(name, first, typo, tmp_path):
    trial = start(tmp_path, ANY_LABELS)
    trial.screen(THREE.assign(**{name: first}), range(3))
    with pytest.raises(ValueError, match=name) as error:
        Trial.open(tmp_path / "trial").screen(PEOPLE[3:4].assign(**{name: typo}), [3])
    assert repr(typo) in str(error.value)
    assert len(trial.log) == 3


@pytest.mark.parametrize(
    "labels",
    [
        ["HER2+", "HER2-", "HER2"],
        ["<65", ">65", "65"],
        ["0.5 mg", "0.05 mg", "5 mg"],
        ["I-II", "III", "I"],
    ],
)
def test_labels_that_really_differ_are_not_questioned(labels, tmp_path):
    trial = start(tmp_path)
    for number, label in enumerate(labels):
        trial.screen(PEOPLE.iloc[number].to_dict() | {"site": label}, number)
    assert trial.data(outcomes(trial))[0]["site"].tolist() == labels


def test_a_label_is_checked_against_the_protocols_before_it_is_ever_seen(tmp_path):
    for typo in ("Pos", "pos."):
        with pytest.raises(ValueError, match="'pos'"):
            start(tmp_path).screen(PEOPLE[:1].assign(marker=typo), [0])


@pytest.mark.parametrize(
    "respell", [decomposed, "{} ".format, "\ufeff{}".format, "{}\u200b ".format]
)
def test_labels_and_headers_that_look_the_same_give_the_same_trial(respell, tmp_path):
    people = PEOPLE[:SIZE].replace({"pos": "élevé"}).rename(columns={"crp": "âge"})
    found = []
    for name, spell in {"tidy": str, "untidy": respell}.items():
        trial = start(tmp_path, ANY_LABELS, name=name)
        trial.screen(people[:10], range(10))
        later = people[10:].assign(marker=people["marker"].map(spell)).rename(columns=spell)
        arms = trial.screen(later, range(10, SIZE))["treatment"].tolist()
        assert set(trial.data(outcomes(trial))[0]["marker"]) == {"élevé", "neg"}
        found.append((arms, numbers_of(trial.look(outcomes(trial)))))
    np.testing.assert_equal(*found)


@pytest.mark.parametrize("is_first", [True, False])
@pytest.mark.parametrize(
    ("values", "mark"),
    [
        (["1,5", "12,25", "7"], "decimal comma"),
        (["1,234", "943", "2,500"], "thousands comma"),
        (["1.234,5", "943,25", "1"], "decimal comma"),
        (["1 234", "943", "12"], "thousands"),
        (["1.234.567", "943", "12"], "thousands points"),
    ],
)
def test_numbers_with_marks_never_become_labels(values, mark, is_first, tmp_path):
    trial = start(tmp_path)
    if not is_first:
        screen(trial, 3, 6)
    with pytest.raises(ValueError, match=mark):
        trial.screen(THREE.assign(crp=values), range(3))


@pytest.mark.parametrize("kind", [str, float])
def test_a_thousands_point_never_makes_a_thousandth(kind, tmp_path):
    trial = start(tmp_path)
    trial.screen(THREE.assign(crp=[943, 870, 655]), range(3))
    with pytest.raises(ValueError, match="thousands mark"):
        trial.screen(PEOPLE[3:4].assign(crp=kind("1.234")), [3])
    export = pd.DataFrame({"id": range(3), "outcome": list(map(kind, ["943", "1.234", "870"]))})
    with pytest.raises(ValueError, match="thousands mark"):
        trial.data(export)
    assert trial.data(export, confirm="As measured")[1]["outcome"].tolist() == [943, 1.234, 870]


@pytest.mark.parametrize(
    "values", [(None, 12.5, "<0.1"), ("<0.1", 12.5), ("3.5", "n/a"), (*map(str, range(30)), "high")]
)
def test_text_cannot_join_a_measurement_in_any_order(values, tmp_path):
    trial = start(tmp_path)
    rows = [PEOPLE.iloc[j].to_dict() | {"crp": value} for j, value in enumerate(values)]
    for number, row in enumerate(rows[:-1]):
        trial.screen(row, number)
    with pytest.raises(ValueError, match="crp"):
        trial.screen(rows[-1], 99)


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.assign(crp=[Decimal(f"{value:.2f}") for value in x["crp"]]),
        lambda x: x.astype({"crp": pd.ArrowDtype(pa.decimal128(8, 2))}),
        lambda x: x.astype({"marker": DICTIONARY, "site": DICTIONARY}),
        lambda x: x.astype({"site": pd.ArrowDtype(pa.string()), "crp": "double[pyarrow]"}),
        lambda x: x.assign(**{"Unnamed: 3": np.nan}),
    ],
)
def test_a_first_list_of_other_types_gives_the_same_trial(convert, tmp_path):
    found = []
    for name, first in {"plain": PEOPLE[:10], "other": convert(PEOPLE[:10])}.items():
        trial = start(tmp_path, KEEP_ALL, name=name)
        trial.screen(first, range(10))
        screen(Trial.open(tmp_path / name), 10, SIZE)
        screen(trial.advance(trial.look(outcomes(trial))), SIZE, 2 * SIZE)
        found.append(numbers_of(trial.finish(outcomes(trial))))
    np.testing.assert_allclose(*found)


@pytest.mark.parametrize("later", [[5.123, 4.987, 5.2], [1.2, 1.25, 1.3]])
def test_a_whole_batch_of_thousandths_is_questioned(later, tmp_path):
    trial = start(tmp_path)
    trial.screen(PEOPLE[:6].assign(crp=[5000, 1300, 950, 4870, 2210, 7000]), range(6))
    with pytest.raises(ValueError, match="thousands mark"):
        trial.screen(THREE.assign(crp=later), range(6, 9))


@pytest.mark.parametrize(("n_before", "code"), [(3, -99), (30, -999), (30, 99999)])
def test_a_code_for_a_missing_covariate_decides_nothing(n_before, code, tmp_path):
    trial = start(tmp_path)
    screen(trial, 0, n_before)
    with pytest.raises(ValueError, match=f"{code}.*code.*id 50"):
        trial.screen(PEOPLE[50:51].assign(crp=code), [50])
    assert trial.screen(PEOPLE[50:51].assign(crp=999), [50])["accepted"].all()


def test_a_subgroup_of_numbers_may_gain_a_label_with_a_letter(tmp_path):
    trial = start(tmp_path, ANY_LABELS)
    trial.screen(THREE.assign(marker=[1, 2, 1]), range(3))
    trial.screen(PEOPLE[3:4].assign(marker="3a"), [3])
    assert trial.data(outcomes(trial))[0]["marker"].tolist() == [1, 2, 1, "3a"]


def test_a_column_that_never_had_a_value_may_be_left_out(tmp_path):
    trial = start(tmp_path)
    trial.screen(THREE.assign(note=None), range(3))
    assert screen(trial, 3, 6)["accepted"].all()
    trial.screen(PEOPLE[6:7].assign(note="late"), [6])
    with pytest.raises(ValueError, match="'note'"):
        screen(trial, 7, 8)


def test_blank_rows_of_a_list_are_skipped(tmp_path):
    table = pd.read_csv(io.StringIO("id,marker,arm\n1,pos,1\n,,\n2,neg,0\n, ,\n"))
    trial = start(tmp_path)
    assert trial.screen(table[["marker"]], table["id"])["accepted"].tolist() == [True, False] * 2
    other = start(tmp_path, name="other")
    other.record(table[["marker"]], table["id"], treatment=table["arm"], propensity=0.5)
    assert other.log[["id", "treatment"]].to_numpy().tolist() == [[1, 1], [2, 0]]
    with pytest.raises(ValueError, match="treatment has a value"):
        other.record(table[["marker"]], table["id"], treatment=[1, 1, 0, 0])
    with pytest.raises(ValueError, match="none missing"):
        trial.screen(table[["marker"]].fillna("pos"), table["id"])


def test_ids_in_a_multiindex_get_a_remedy_that_works(tmp_path):
    X = THREE.set_axis(pd.MultiIndex.from_product([["A"], range(3)]))
    trial = start(tmp_path)
    with pytest.raises(TypeError, match="MultiIndex"):
        trial.screen(X, X.index)
    trial.screen(X, X.index.map("{0[0]}-{0[1]}".format))
    assert trial.log["id"].tolist() == ["A-0", "A-1", "A-2"]


def test_a_named_subgroup_that_never_comes_is_noticed(tmp_path):
    trial = start(tmp_path)
    people = PEOPLE.replace({"pos": "positive"})
    with pytest.warns(EnrichmentWarning, match="names the subgroup 'pos'"):
        trial.screen(people[:30], range(30))
    with pytest.raises(ValueError, match="names the subgroup 'pos'"):
        trial.screen(people[30:SIZE], range(30, SIZE))
    assert trial.finish(outcomes(trial), reason="Wrong labels").analysis is None


@pytest.mark.parametrize("has_file", [False, True])
@pytest.mark.parametrize(("first", "again"), [("0001", 1), ("AB-1", "ab 1"), (101, "101.0")])
def test_a_sampler_does_not_randomise_another_spelling_either(first, again, has_file, tmp_path):
    design = clone(ANY_LABELS).fit(PEOPLE, trial_outcomes(NOISE, np.arange(600) // 2 % 2))
    sampler = TiltSampler(design, log=tmp_path / "log" if has_file else None)
    with pytest.raises(ValueError, match="nearly matches"):
        sampler.screen(PEOPLE.iloc[[0, 0]], [first, again])
    decision = sampler.screen(PEOPLE[:1], [first])
    assert sampler.screen(PEOPLE[:1], [f"\ufeff{first}"]).equals(decision)
    with pytest.raises(ValueError, match="nearly matches"):
        sampler.screen(PEOPLE[:1], [again])
    with pytest.warns(EnrichmentWarning, match="two people"):
        sampler.screen(PEOPLE[1:2], [again])
    assert sampler.n_screened_ == 2
