"""Values that can be read, but probably mean something else."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.linear_model import Ridge

from skenrich import AdaptiveATEEstimator, EnrichmentWarning, KLEnrichmentDesigner, trial_outcomes
from skenrich.confirmatory import ClosedTest
from skenrich.datasets import load_actg175, make_trial
from skenrich.learners import TLearner
from skenrich.simulation import ResampledScenario
from skenrich.survival import restricted_mean

SUBGROUPS = KLEnrichmentDesigner(subgroup="subgroup", penalty=5)
X, Y = make_trial(600, n_features=2, n_subgroups=2, design=SUBGROUPS, random_state=0)
RNG = np.random.default_rng(0)
FITS = {
    "subgroups": lambda X, y: KLEnrichmentDesigner(subgroup="subgroup").fit(X[:300], y[:300]),
    "tilt": lambda X, y: KLEnrichmentDesigner(random_state=0).fit(X[:300], y[:300]),
    "analysis": lambda X, y: AdaptiveATEEstimator(random_state=0).fit(X, y),
    "closed test": lambda X, y: ClosedTest(SUBGROUPS).fit(X, y),
    "learner": lambda X, y: TLearner().fit(X, y),
    "scenario": lambda X, y: ResampledScenario(X[:300], y[:300], strata="subgroup"),
}
VALUES = {
    "binary": RNG.integers(2, size=600),
    "scale of 1 to 5": RNG.integers(1, 6, 600),
    "age": RNG.integers(20, 80, 600),
    "change": RNG.normal(size=600),
    "count": RNG.poisson(300, 600),
}
CODED = [
    ("binary", [-99] * 5),
    ("binary", [9]),
    ("binary", [7, 7, 9, 9]),
    ("scale of 1 to 5", [9] * 4),
    ("scale of 1 to 5", [99]),
    ("age", [-1] * 3),
    ("age", [888, 999]),
    ("change", [-999.9]),
    ("change", [-98, -99, 9999]),
    ("count", [-99]),
]


def spoiled(kind, codes):
    return np.r_[codes, VALUES[kind][len(codes) :]]


def with_outcome(outcome):
    return trial_outcomes(outcome, Y["treatment"], stage=Y["stage"], propensity=0.5)


def named(caught):
    message = next(str(x.message) for x in caught if "code for a missing" in str(x.message))
    return set(map(float, message.split("The value ")[1].split(" in ")[0].split(", ")))


@pytest.mark.parametrize(("kind", "codes"), CODED)
def test_a_code_is_named_in_the_outcome_and_in_a_covariate(kind, codes):
    with pytest.warns(EnrichmentWarning, match=r"in the outcome.*row.? 0") as caught:
        result = FITS["analysis"](X, with_outcome(spoiled(kind, codes)))
    assert named(caught) == set(codes)
    assert "code for a missing" in " ".join(result.summary().notes)
    with pytest.warns(EnrichmentWarning, match=r"in column 'extra'.*row.? 0") as caught:
        FITS["tilt"](X.assign(extra=spoiled(kind, codes)), Y)
    assert named(caught) == set(codes)


@pytest.mark.parametrize("fit", FITS)
def test_every_fit_looks_for_codes(fit):
    with pytest.warns(EnrichmentWarning, match="The value -99 in the outcome"):
        FITS[fit](X, with_outcome(spoiled("binary", [-99] * 5)))


def test_a_code_in_a_candidate_or_in_a_time():
    design = FITS["tilt"](X.assign(age=VALUES["age"]), Y)
    with pytest.warns(EnrichmentWarning, match="The value 999 in column 'age'"):
        design.acceptance_probability(X[:1].assign(age=999))
    with pytest.warns(EnrichmentWarning, match="The value 9999 in time"):
        restricted_mean([3, 8, 20, 31, 9999], [1, 1, 0, 1, 0], horizon=25)


@pytest.mark.parametrize(
    "values", [*VALUES.values(), np.arange(600) % 10, np.arange(600) % 100, np.arange(600) % 3 - 1]
)
def test_real_values_that_look_like_codes_are_left_alone(values, no_warning):
    design = FITS["tilt"](X.assign(extra=RNG.permutation(values)), with_outcome(values))
    assert design.acceptance_probability(X[:1].assign(extra=values.max() + 1)).shape == (1,)


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize(
    "ids",
    [
        {"USUBJID": [f"01-{row // 2}" for row in range(600)]},
        {"who": [f"P{row // 2}" for row in range(600)]},
        {"who": np.arange(600) // 2},
    ],
)
def test_one_subject_in_two_rows(fit, ids):
    rows = np.r_[np.arange(150).repeat(2), np.arange(300, 450).repeat(2)]
    with pytest.warns(
        EnrichmentWarning, match=f"{next(iter(ids))!r} of X looks like a repeated id"
    ):
        FITS[fit](X.iloc[rows].assign(**ids), Y[rows])


def test_a_column_called_an_id_may_not_repeat_even_across_arms():
    for frame in (pd.DataFrame, pl.DataFrame):
        table = frame({"subgroup": X["subgroup"].tolist(), "patient_id": [0, *range(599)]})
        with pytest.warns(EnrichmentWarning, match="300 rows have only 299 labels"):
            FITS["subgroups"](table, Y)


def test_sites_and_unique_ids_are_no_repeated_ids(no_warning):
    sites = [f"site {number}" for number in RNG.integers(100, size=600)]
    assert FITS["subgroups"](X.assign(site_id=sites, id=range(600)), Y).n_missing_ == 0


@pytest.mark.parametrize("name", ["CNSR", "censored", "os_cens"])
@pytest.mark.parametrize("kind", [pd.Series, pl.Series, lambda **x: pd.Series(**x).to_frame()])
def test_a_censoring_flag_given_as_the_event(name, kind):
    trial = load_actg175()
    flag = (1 - trial["event"]).tolist()
    given = pl.Series(name, flag) if kind is pl.Series else kind(data=flag, name=name)
    with pytest.warns(EnrichmentWarning, match=f"{name!r}.*1 means censored"):
        restricted_mean(trial["days"], given, horizon=730)


def test_the_advice_on_a_censoring_flag_gives_the_right_values(no_warning):
    trial = load_actg175().assign(CNSR=lambda table: 1 - table["event"])
    found = restricted_mean(trial["days"], (trial["CNSR"] == 0).to_numpy(), horizon=730)
    assert found.tolist() == restricted_mean(trial["days"], trial["event"], horizon=730).tolist()


def test_a_users_learner_has_its_covariates_checked_too():
    with pytest.warns(EnrichmentWarning, match="The value 999 in column 'age'"):
        TLearner(Ridge()).fit(X.assign(age=spoiled("age", [999])), Y)
