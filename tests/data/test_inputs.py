"""Data as people hold it: the same result, a clear error or a warning, at every entry point."""

import copy

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from sklearn.base import BaseEstimator, RegressorMixin, clone
from trials import messy_trial, subgroup_trial

from skenrich import (
    AdaptiveATEEstimator,
    EnrichmentWarning,
    KLEnrichmentDesigner,
    TiltSampler,
    trial_outcomes,
)
from skenrich.confirmatory import ClosedTest
from skenrich.simulation import CovariateScenario, ResampledScenario, SubgroupScenario, simulate

SUBGROUPS = KLEnrichmentDesigner(subgroup=0, penalty=1.0)
TILT = KLEnrichmentDesigner(penalty=1.0, cv=2, random_state=0)
TRIAL = subgroup_trial(clone(SUBGROUPS), np.random.default_rng(0), (0.2, 0.9))
TRIAL["outcome"] = TRIAL["outcome"].round(3)
GROUP, OUTCOME, ARM, STAGE = (TRIAL[name] for name in ("group", "outcome", "treatment", "stage"))
X0 = TRIAL[["group"]]
both_modes = pytest.mark.parametrize("design", [SUBGROUPS, TILT], ids=["subgroups", "tilt"])


def everything(design, X=X0, outcome=OUTCOME, treatment=ARM, stage=STAGE, control=None, scale=1):
    """Numbers from fit, predict, score, screen, the final analysis and simulate, free of units."""
    y = trial_outcomes(outcome, treatment, stage=stage, control=control)
    design = clone(design).fit(X[:200], y[:200])
    result = AdaptiveATEEstimator(design, random_state=0).fit(X, y)
    scenario = ResampledScenario(X[:200], y[:200], strata=0)
    trials = simulate(design, scenario, n_subjects=120, n_trials=1, random_state=0).trials
    effects = design.predict(X), result.predict(X), result.ate_, result.stderr_, trials["estimate"]
    accepted = TiltSampler(design, random_state=0).screen(X)["accepted"]
    return np.hstack(
        [
            np.hstack(effects) / scale,
            design.score(X, y) / scale**2,
            design.density_ratio(X),
            accepted,
        ]
    )


def frame(labels):
    return pd.DataFrame({"group": labels})


def padded(values):
    return [value + " " * (row % 3) for row, value in enumerate(values)]


SAME = {
    "bool arms": {"treatment": ARM.astype(bool)},
    "float arms": {"treatment": ARM.astype(float)},
    "nullable arms": {"treatment": ARM.astype("Int64")},
    "text arms": {"treatment": ARM.map({0: "placebo", 1: "drug"}), "control": "placebo"},
    "arms 2 and 1": {"treatment": 2 - ARM, "control": 2},
    "arms -1 and 1": {"treatment": 2 * ARM - 1, "control": -1},
    "categorical arms": {
        "treatment": pd.Categorical(ARM.map({0: "p", 1: "d"}), ["x", "p", "d"]),
        "control": "p",
    },
    "padded arms": {"treatment": padded(ARM.map({0: "No", 1: "Yes"})), "control": "No "},
    "byte arms": {"treatment": ARM.map({0: b"No ", 1: b"Yes"}), "control": "No"},
    "SAS zeros": {
        "treatment": ARM.where(ARM == 1, 5.397605346934028e-79),
        "X": X0.where(X0 == 1, 5.397605346934028e-79),
    },
    "polars columns": {
        "treatment": pl.Series(ARM),
        "outcome": pl.Series(OUTCOME),
        "stage": pl.Series(STAGE),
    },
    "float subgroups": {"X": X0.astype(float)},
    "bool subgroups": {"X": X0.astype(bool)},
    "array": {"X": X0.to_numpy()},
    "nested lists": {"X": X0.to_numpy().tolist()},
    "duplicated index": {"X": X0.set_axis([7, 3] * 200)},
    "polars": {"X": pl.DataFrame({"group": GROUP.to_numpy()})},
    "column vector": {"outcome": OUTCOME.to_numpy()[:, None]},
    "numeric text": {"outcome": OUTCOME.map(" {}".format)},
    "shifted": {"outcome": OUTCOME + 1e9},
    "scaled up": {"outcome": OUTCOME * 1e8, "scale": 1e8},
    "scaled down": {"outcome": OUTCOME * 1e-8, "scale": 1e-8},
    "float stages": {"stage": STAGE.astype(float)},
    "text stages": {"stage": STAGE.astype(str)},
}
TEXT = GROUP.map({0: "neg", 1: "pos"})
SAME_AS_TEXT = {
    "padded": frame(padded(TEXT)),
    "object": frame(TEXT.astype(object)),
    "array": TEXT.to_numpy(dtype=str)[:, None],
    "unused levels": frame(pd.Categorical(TEXT, ["pos", "unused", "neg"])),
    "polars": pl.DataFrame({"group": TEXT.tolist()}),
    "polars categorical": pl.DataFrame({"group": TEXT.tolist()}, schema={"group": pl.Categorical}),
}


@both_modes
@pytest.mark.parametrize("kind", SAME)
def test_same_result(design, kind, no_warning):
    assert everything(design, **SAME[kind]) == pytest.approx(everything(design), abs=1e-5)


@both_modes
@pytest.mark.parametrize("kind", SAME_AS_TEXT)
def test_same_result_for_text_labels(design, kind, no_warning):
    assert everything(design, SAME_AS_TEXT[kind]) == pytest.approx(everything(design, frame(TEXT)))


@both_modes
def test_bool_outcomes(design):
    assert everything(design, outcome=OUTCOME > 0) == pytest.approx(
        everything(design, outcome=1.0 * (OUTCOME > 0))
    )


def test_subgroup_labels_of_any_kind(no_warning):
    expected = everything(SUBGROUPS)
    for labels in (TEXT, pd.cut(GROUP, [-1, 0.5, 2])):
        assert everything(SUBGROUPS, frame(labels)) == pytest.approx(expected)
    design = clone(SUBGROUPS).fit(X0[:200].astype(float), TRIAL[:200])
    assert design.predict(frame([1, 0])).tolist() == design.effects_[::-1].tolist()


def test_crossed_subgroups():
    X = frame(TEXT).assign(sex=[0, 1] * 200)[:200]
    prevalence = {("pos", 1.0): 0.3, ("neg ", 0): 0.2, ("neg", 1): 0.26, ("pos", 0): 0.24}
    design = KLEnrichmentDesigner(subgroup=["group", 1], prevalence=prevalence).fit(X, TRIAL[:200])
    assert design.subgroups_.tolist() == [("neg", 0), ("neg", 1), ("pos", 0), ("pos", 1)]
    assert design.prevalence_ == pytest.approx([0.2, 0.26, 0.24, 0.3])
    means = TRIAL[:200].groupby([X["group"], X["sex"], "treatment"])["outcome"].mean().unstack()
    assert design.effects_ == pytest.approx((means[1] - means[0]).to_numpy())
    assert design.summary().index.name == "group x sex"


@pytest.mark.parametrize("binary", [False, True])
def test_rows_in_any_order(binary):
    X, y = messy_trial()
    y["outcome"] = y["outcome"] > 0 if binary else y["outcome"]
    y["stage"][200:], y["propensity"] = 2, 0.5
    order = np.random.default_rng(0).permutation(300)
    for design in (TILT, KLEnrichmentDesigner(subgroup="smoker")):
        first = AdaptiveATEEstimator(design, random_state=0).fit(X, y)
        second = AdaptiveATEEstimator(design, random_state=0).fit(X.iloc[order], y[order])
        assert (second.ate_, second.stderr_) == pytest.approx((first.ate_, first.stderr_))
        assert second.design_.density_ratio(X) == pytest.approx(first.design_.density_ratio(X))


def test_the_three_forms_of_y():
    fits = [
        AdaptiveATEEstimator(SUBGROUPS).fit(X0, trial_outcomes(OUTCOME, ARM, stage=STAGE)),
        AdaptiveATEEstimator(SUBGROUPS).fit(X0, TRIAL),
        AdaptiveATEEstimator(SUBGROUPS).fit(X0, pl.DataFrame(TRIAL.to_dict("list"))),
        AdaptiveATEEstimator(SUBGROUPS).fit(
            X0, OUTCOME, treatment=ARM, stage=STAGE, propensity=0.5
        ),
    ]
    assert len({fit.ate_ for fit in fits}) == 1
    with pytest.raises(ValueError, match="treatment was given twice"):
        fits[0].fit(X0, TRIAL, treatment=ARM)


def test_real_files(tmp_path):
    table = pd.DataFrame({"grp": padded(TEXT), "outcome": OUTCOME, "arm": ARM, "stage": STAGE})
    table.to_csv(tmp_path / "a.csv", sep=";", decimal=",", index=False)
    table.to_excel(tmp_path / "a.xlsx", index=False)
    pyreadstat.write_xport(table, tmp_path / "a.xpt", file_format_version=5)
    for read in [
        pd.read_csv(tmp_path / "a.csv", sep=";", decimal=","),
        pd.read_excel(tmp_path / "a.xlsx"),
        pd.read_sas(tmp_path / "a.xpt", encoding=None),
        pyreadstat.read_xport(tmp_path / "a.xpt")[0],
    ]:
        found = everything(SUBGROUPS, read[["grp"]], read["outcome"], read["arm"], read["stage"])
        assert found == pytest.approx(everything(SUBGROUPS))


def changed(column, value, row=3):
    column = column.astype(object)
    column[row] = value
    return column


BAD_OUTCOMES = [
    ({"treatment": ARM.map({0: "placebo", 1: "drug"})}, "'drug', 'placebo'.*control="),
    ({"treatment": ARM + 1}, "labels 1, 2.*control="),
    ({"treatment": ARM + 1, "control": 0}, "control=0 is not among.*1, 2"),
    ({"treatment": changed(ARM, 2)}, r"two arms.*2 \(1\)"),
    ({"treatment": OUTCOME}, "two arms.*more values"),
    ({"treatment": ARM * 0}, r"one arm.*0 \(400\)"),
    ({"treatment": changed(ARM, np.nan)}, r"missing \(1\)"),
    ({"treatment": changed(ARM.astype(str), "   ")}, r"missing \(1\)"),
    ({"treatment": changed(TEXT, "Pos"), "control": "neg"}, "'Pos' and 'pos'"),
    *[
        ({"outcome": changed(OUTCOME, bad)}, f"outcome.*'?{bad}'? in row 3")
        for bad in ("1,5", "<0.1", ".", np.inf, "1_0")
    ],
    ({"outcome": changed(OUTCOME, None)}, '1 of .00 outcomes are missing.*missing="drop"'),
    (
        {"outcome": np.ma.masked_array(OUTCOME, np.arange(400) == 3)},
        "1 of .00 outcomes are missing",
    ),
    ({"outcome": OUTCOME[::-1]}, "outcome and treatment have different indexes"),
    ({"outcome": OUTCOME.to_numpy()[1:]}, "outcome has 399, treatment has 400"),
    ({"stage": STAGE - 1}, "stage must be 1 or 2.*0, 1"),
    ({"stage": changed(STAGE, 21)}, "stage must be 1 or 2.*21"),
    ({"treatment": TRIAL.index % 5 > 0}, "0.80.*propensity="),
    ({"propensity": 1.0}, r"propensity must lie in \(0, 1\)"),
]


@both_modes
@pytest.mark.parametrize(("fault", "message"), BAD_OUTCOMES)
def test_bad_outcomes_at_every_entry_point(design, fault, message):
    columns = {"outcome": OUTCOME, "treatment": ARM, "stage": STAGE} | fault
    fitted = clone(design).fit(X0[:200], TRIAL[:200])
    before = fitted.fingerprint_
    calls = [
        lambda y: fitted.fit(X0[:200], y[:200]),
        lambda y: fitted.score(X0, y),
        lambda y: AdaptiveATEEstimator(fitted).fit(X0, y),
        lambda y: ClosedTest(SUBGROUPS).fit(X0, y),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=message):
            call(trial_outcomes(**columns))
    assert fitted.fingerprint_ == before


@both_modes
def test_stages_constants_and_indexes(design):
    with pytest.raises(ValueError, match="stage is 2 in 200 rows"):
        clone(design).fit(X0, TRIAL)
    with pytest.raises(ValueError, match="no Stage 2 rows"):
        AdaptiveATEEstimator(design).fit(X0[:200], TRIAL[:200])
    with pytest.raises(ValueError, match="constant"):
        clone(design).fit(X0[:200], TRIAL[:200].assign(outcome=0.1))
    with pytest.raises(ValueError, match="X and y have different indexes"):
        clone(design).fit(X0[:200], TRIAL[:200][::-1])


WIDE = frame(TEXT).assign(age=np.arange(400.0) % 50)
BAD_COLUMNS = [
    (WIDE[["age", "group"]], "order differs.*'age', 'group'"),
    (WIDE[["group"]], "Missing columns: 'age'"),
    (WIDE.assign(extra=1), "Unexpected columns: 'extra'"),
    (WIDE.assign(group=changed(TEXT, "Pos")), "'Pos' and 'pos'|'pos' and 'Pos'"),
    (WIDE["group"], "Reshape"),
]


@pytest.mark.parametrize(
    ("design", "X", "message"),
    [
        *[(design, *case) for design in (SUBGROUPS, TILT) for case in BAD_COLUMNS],
        (SUBGROUPS, WIDE.assign(group=changed(TEXT, "new")), "'new'.*not seen at the interim"),
        (SUBGROUPS, WIDE.assign(group=changed(TEXT, None)), "'group' has a missing label.*row 3"),
        (SUBGROUPS, WIDE.assign(group=changed(TEXT, "  ")), "'group' has a missing label.*row 3"),
        (TILT, WIDE.assign(age=changed(WIDE["age"], "<18")), "'age'.*'<18' in row 3"),
        (TILT, WIDE.assign(age=changed(WIDE["age"], np.inf)), "'age'.*inf in row 3"),
    ],
)
def test_bad_covariates_after_fit(design, X, message):
    design = clone(design).fit(WIDE[:200], TRIAL[:200])
    sampler, result = TiltSampler(design), AdaptiveATEEstimator(design).fit(WIDE, TRIAL)
    for call in (
        design.predict,
        design.density_ratio,
        result.predict,
        sampler.screen,
        lambda X: design.score(X, TRIAL),
    ):
        with pytest.raises(ValueError, match=message):
            call(X)
    assert sampler.n_screened_ == 0


@pytest.mark.parametrize(
    ("X", "settings", "message"),
    [
        (
            frame(TEXT),
            {"prevalence": {"neg": 0.4, "pos": 0.4, "odd": 0.2}},
            "'odd', which has no Stage 1",
        ),
        (frame(TEXT), {"prevalence": {"neg": 1.0}}, "no share for the subgroup 'pos'"),
        (frame(TEXT), {"prevalence": [0.5, 0.4]}, "sums to 0.9"),
        (frame(TEXT), {"prevalence": [50, 50]}, "sums to 100"),
        (frame(TEXT), {"prevalence": [1.5, -0.5]}, r"\(0, 1\]"),
        (frame(np.arange(400) // 2), {}, "100 subgroups.*at least 2 in each arm"),
        (frame(np.random.default_rng(0).normal(size=400)), {}, "200 distinct values.*tilt"),
        (frame(TEXT), {"subgroup": "sex"}, "'sex' is not among the columns"),
        (frame(changed(WIDE["age"], "<18")), {"subgroup": None}, "'<18' in row 3"),
    ],
)
def test_bad_covariates_in_fit(X, settings, message):
    with pytest.raises(ValueError, match=message):
        clone(SUBGROUPS).set_params(**settings).fit(X[:200], TRIAL[:200])


def test_too_many_subgroups():
    rows = np.arange(4004)
    with pytest.raises(ValueError, match=r"1,001 distinct values.*tilt"):
        clone(SUBGROUPS).fit(rows[:, None] // 4, trial_outcomes(rows, rows % 2))


def test_rounded_prevalences_are_rescaled():
    design = KLEnrichmentDesigner(subgroup=0, prevalence=[0.33] * 3).fit(
        frame(range(200)) % 3, TRIAL[:200]
    )
    assert design.prevalence_ == pytest.approx([1 / 3] * 3)


@pytest.mark.parametrize(
    ("design", "settings", "message"),
    [
        (SUBGROUPS, {"penalty": -1}, r"penalty.*\[0, inf\)"),
        (SUBGROUPS, {"penalty": np.nan}, r"penalty.*\[0, inf\)"),
        (SUBGROUPS, {"penalty": "1"}, "penalty"),
        (SUBGROUPS, {"stage1_fraction": 1}, r"stage1_fraction.*\(0, 1\)"),
        (SUBGROUPS, {"min_acceptance_rate": 0}, r"min_acceptance_rate.*\(0, 1\]"),
        (SUBGROUPS, {"min_propensity": 0.6}, "min_propensity"),
        (SUBGROUPS, {"greater_is_better": "False"}, "greater_is_better"),
        (SUBGROUPS, {"missing": "ignore"}, "'raise', 'drop'"),
        (SUBGROUPS, {"allocation": "Neyman"}, "'neyman'"),
        (SUBGROUPS, {"allocation_penalty": 1}, "allocation_penalty has no meaning"),
        (SUBGROUPS, {"utility": "effect"}, "utility has no meaning"),
        (SUBGROUPS, {"cate_learner": BaseEstimator()}, "cate_learner has no meaning"),
        (SUBGROUPS, {"cv": 3}, "cv has no meaning"),
        (SUBGROUPS, {"prevalence": [0.5, 0.4]}, "sums to 0.9"),
        (TILT, {"penalty": 0}, "penalty must be in"),
        (TILT, {"prevalence": np.array([0.5, 0.5])}, "prevalence has no meaning"),
        (TILT, {"allocation": "joint"}, "needs subgroups"),
        (TILT, {"cv": 1}, "cv"),
        (TILT, {"random_state": "1"}, "random_state"),
    ],
)
def test_bad_settings_in_fit_and_simulate(design, settings, message):
    design = clone(design).set_params(**settings)
    with pytest.raises((ValueError, TypeError), match=message):
        design.fit(X0[:200], TRIAL[:200])
    with pytest.raises((ValueError, TypeError), match=message):
        simulate(design, SubgroupScenario([0, 1]), n_subjects=100, n_trials=2)
    assert not hasattr(design, "n_features_in_")


def test_an_unknown_column_is_refused_unless_a_scenario_has_only_subgroups():
    design, options = (
        clone(SUBGROUPS).set_params(subgroup="sex"),
        {"n_subjects": 100, "n_trials": 2, "random_state": 0},
    )
    with pytest.raises(ValueError, match="'sex' is not among"):
        design.fit(X0[:200], TRIAL[:200])
    with pytest.raises(ValueError, match="'sex' is not among"):
        simulate(
            design,
            CovariateScenario(lambda n, rng: X0.sample(n, replace=True, random_state=rng), 1.0),
            **options,
        )
    named, placed = (
        simulate(x, SubgroupScenario([0, 1]), **options).trials
        for x in (design, clone(design).set_params(subgroup=0))
    )
    pd.testing.assert_frame_equal(named, placed)


class Broken(RegressorMixin, BaseEstimator):
    def __init__(self, width=1):
        self.width = width

    def fit(self, X, y):
        return self

    def predict(self, X):
        return np.full((len(X), self.width), np.nan if self.width == 1 else 0)


@pytest.mark.parametrize("role", ["cate_learner", "outcome_learner", "variance_learner"])
@pytest.mark.parametrize(("width", "fault"), [(1, "NaN"), (2, "shape")])
def test_a_broken_learner_is_named_and_changes_nothing(role, width, fault):
    design = clone(TILT).fit(X0[:200], TRIAL[:200])
    before = copy.copy(design)
    with pytest.raises(ValueError, match=rf"{role} \(Broken\).*{fault}"):
        design.set_params(**{role: Broken(width)}).fit(WIDE[:200], TRIAL[:200])
    assert design.predict(X0).tolist() == before.predict(X0).tolist()


@both_modes
def test_dropped_outcomes_are_counted(design):
    table = TRIAL.assign(outcome=OUTCOME.where(TRIAL.index % 10 > 0))
    result = AdaptiveATEEstimator(design, missing="drop").fit(X0, table)
    assert (result.design_.n_missing_, result.n_missing_) == (20, 40)
    assert "40 had no outcome" in " ".join(str(result.summary()).split())
    assert result.design_.expected_screened_ == pytest.approx(200 / result.design_.acceptance_rate_)


def test_a_cell_without_events_neither_wins_nor_narrows():
    def analyse(n_events):
        outcome = 1.0 * (OUTCOME > 0.3)
        cell = TRIAL.index[(GROUP == 0) & (ARM == 0)]
        outcome[cell] = 1.0 * (np.arange(len(cell)) < n_events)
        return AdaptiveATEEstimator(SUBGROUPS).fit(X0, TRIAL.assign(outcome=outcome))

    with pytest.warns(EnrichmentWarning, match=r"zero variance.*subgroup 0, control arm"):
        none = analyse(0)
    one = analyse(1)
    assert none.design_.variances_[0] >= one.design_.variances_[0]
    assert none.subgroup_stderrs_[0] >= one.subgroup_stderrs_[0]


def test_an_arm_without_events_in_a_tilt():
    with pytest.warns(EnrichmentWarning, match=r"zero variance.*control arm"):
        result = AdaptiveATEEstimator(TILT, random_state=0).fit(
            X0, TRIAL.assign(outcome=ARM * (OUTCOME > 0))
        )
    assert result.design_.predict_variance(X0, 0).min() > 0.01


def test_implausible_data_warn():
    design = KLEnrichmentDesigner(subgroup=0, penalty=0.5, prevalence=[0.5, 0.5]).fit(
        X0[:200], TRIAL[:200]
    )
    late = STAGE == 2
    for table, message in [
        (TRIAL.assign(group=GROUP.where(~late, 1 - GROUP)), "Stage 2 counts are implausible"),
        (
            TRIAL.assign(treatment=ARM.where(~late, 1 * (TRIAL.index % 8 > 0))),
            "Stage 2 arms are implausible",
        ),
        (TRIAL.assign(propensity=np.where(late, 0.55, 0.5)), "0.550 where the design gives 0.500"),
        (TRIAL.assign(outcome=-OUTCOME), "Stage 1 outcomes differ"),
    ]:
        with pytest.warns(EnrichmentWarning, match=message):
            AdaptiveATEEstimator(design).fit(table[["group"]], table)
    with pytest.warns(
        EnrichmentWarning, match="Stage 1 counts are implausible under prevalence"
    ) as caught:
        design.set_params(prevalence=[0.8, 0.2]).fit(X0[:200], TRIAL[:200])
    assert caught[0].filename == __file__


def test_costly_screening_warns():
    X = frame(np.arange(2000) % 20)
    y = trial_outcomes(
        np.arange(2000) % 7 + 9 * (np.arange(2000) % 40 == 20), np.arange(2000) // 20 % 2
    )
    with pytest.warns(EnrichmentWarning, match=r"screen about 40,000.*min_acceptance_rate"):
        KLEnrichmentDesigner(subgroup=0, penalty=0).fit(X, y)


def test_odd_covariates_for_the_default_learners():
    X, y = messy_trial()
    design = clone(TILT).fit(X, y)
    with pytest.warns(EnrichmentWarning, match="'west' in column 'site'"):
        design.acceptance_probability(X.assign(site="west"))
    with pytest.warns(EnrichmentWarning, match="identifier"):
        clone(TILT).fit(X.assign(name=[f"P{row}" for row in range(300)]), y)
    with pytest.raises(TypeError, match="column 'born'"):
        clone(TILT).fit(X.assign(born=pd.Timestamp("1980-01-01")), y)
