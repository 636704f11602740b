"""The forms that a family of populations may take, and those that would name the wrong people."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from skenrich import load_design, save_design, trial_outcomes
from skenrich._words.names import describe_family
from skenrich.confirmatory import ClaimDesigner
from skenrich.datasets import make_trial
from skenrich.survival import hazard_ratios

RNG = np.random.default_rng(0)
ARM = np.arange(240) % 2
MARKER = pd.Series(RNG.integers(2, size=240))
GRADE = pd.Series(RNG.integers(3, size=240))
X = pd.DataFrame({"marker": MARKER, "flag": MARKER == 1, "grade": GRADE})
X["text"] = X["flag"].astype(str)
Y = trial_outcomes(RNG.normal(size=240) + ARM * MARKER, ARM)


def sizes(column, populations):
    """How many subjects each population holds."""
    time = np.arange(1, 241)
    table = hazard_ratios(time, np.ones(240), ARM, subgroup=X[column], populations=populations)
    return table.iloc[:, 0].tolist()


@pytest.mark.parametrize(
    ("column", "members"),
    [
        ("marker", MARKER == 1),
        ("marker", (MARKER == 1).to_numpy()),
        ("marker", (MARKER == 1).tolist()),
        ("marker", tuple(MARKER == 1)),
        ("marker", pl.Series(MARKER.to_numpy() == 1)),
        ("marker", MARKER.astype(float)),
        ("marker", X[["marker"]] == 1),
        ("marker", [False, True]),
        ("marker", {0: False, 1: True}),
        ("marker", pd.Series({1: 1, 0: 0})),
        ("flag", X["flag"]),
        ("flag", {False: False, True: True}),
        ("flag", pd.Series({False: False, True: True})),
        ("grade", GRADE == 2),
        ("grade", [0, 1, 1]),
        ("grade", [1, 1, 1]),
    ],
)
def test_masks_and_flags_are_refused(column, members):
    for populations in ({"positive": members}, [members, "baseline"]):
        with pytest.raises(ValueError, match=r"mask of rows.*list of subgroup labels") as caught:
            sizes(column, populations)
        assert len(str(caught.value)) < 300


@pytest.mark.parametrize(
    "populations", [[False, True], {0: False, 1: True}, MARKER.tolist(), MARKER == 1]
)
def test_so_is_a_whole_family_of_flags(populations):
    with pytest.raises((TypeError, ValueError), match="list of subgroup labels"):
        sizes("marker", populations)


@pytest.mark.parametrize("column", ["flag", "text"])
def test_labels_that_really_are_booleans(column):
    positive = MARKER.sum()
    assert sizes(column, [False, True]) == [240 - positive, positive]
    assert sizes(column, {"a": [True], "b": [False, True], "c": True}) == [positive, 240, positive]


def test_labels_in_any_container():
    high = (GRADE > 0).sum()
    forms = [[1, 2], (1, 2), {2, 1}, np.array([1, 2]), pd.Series([1, 2]), range(1, 3)]
    for members in forms:
        assert sizes("grade", [members, [0, 1, 2]]) == [high, 240]
    assert sizes("marker", {"a": True, "b": [0, 1]}) == [MARKER.sum(), 240]


def test_a_list_of_lists_is_a_list_of_tuples(tmp_path):
    lists = ClaimDesigner(subgroup="grade", populations=[[2], [1, 2]]).fit(X, Y)
    tuples = ClaimDesigner(subgroup="grade", populations=[(2,), (1, 2)]).fit(X, Y)
    assert save_design(lists, tmp_path / "design.json") == tuples.fingerprint_
    assert load_design(tmp_path / "design.json").populations_ == [(2,), (1, 2)]
    assert describe_family([[2], [1, 2]]) == "subgroup 2 and the union of subgroup 1 and subgroup 2"


def test_lists_of_crossed_subgroups():
    def power(populations):
        design = ClaimDesigner(subgroup=["marker", "grade"], populations=populations)
        return design.fit(X, Y).predictive_power_.tolist()

    named = power({"a": [(1, 1), (1, 2)], "b": (0, 0)})
    assert power([[(1, 1), (1, 2)], (0, 0)]) == named
    assert power([[[1, 1], [1, 2]], [[0, 0]]]) == named


@pytest.mark.parametrize(
    "recode", [lambda x: x, lambda x: x.astype(str), lambda x: list(map(str, x))]
)
def test_a_whole_column_is_not_a_population(recode):
    X, y = make_trial(200, n_subgroups=3, random_state=0)
    design = ClaimDesigner(subgroup="subgroup", populations={"positive": recode(X["subgroup"])})
    with pytest.raises((TypeError, ValueError), match="population 'positive'"):
        design.fit(X, y)
