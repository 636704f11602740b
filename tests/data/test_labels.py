"""Values given by label, declared categories, and labels or sizes in another type."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.pipeline import make_pipeline

from skenrich import (
    AdaptiveATEEstimator,
    EnrichmentWarning,
    KLEnrichmentDesigner,
    TiltSampler,
    load_design,
    save_design,
    trial_outcomes,
)
from skenrich.confirmatory import ClosedTest, conditional_power
from skenrich.datasets import make_trial
from skenrich.plotting import EnrolmentDisplay, PenaltyPathDisplay
from skenrich.simulation import SubgroupScenario, SurvivalScenario, sample_size, simulate

RNG, SIZE = np.random.default_rng(0), 900
GROUP, ARM = RNG.integers(3, size=SIZE), RNG.integers(2, size=SIZE)
OUTCOME = 0.5 * ARM * (GROUP == 1) + RNG.normal(size=SIZE)
Y = trial_outcomes(OUTCOME, ARM)
WHOLE = trial_outcomes(OUTCOME, ARM, stage=np.repeat([1, 2], SIZE // 2))
ORDER = ["low", "mid", "high"]  # sorted, they are high, low, mid


def declared(labels, ordered=False):
    """The same column in every library that can declare its categories."""
    values = np.array(labels)[GROUP].tolist()
    arrow = pa.DictionaryArray.from_arrays(GROUP.astype("int32"), labels, ordered=True)
    frames = [
        pd.DataFrame({"g": pd.Categorical(values, labels, ordered=ordered)}),
        pl.DataFrame({"g": values}, schema={"g": pl.Enum(labels)}),
        pd.DataFrame({"g": pd.arrays.ArrowExtensionArray(arrow)}),
    ]
    return frames if ordered else [*frames, frames[1].cast(pl.String).cast(pl.Categorical)]


def plain(labels):
    return pd.DataFrame({"g": np.array(labels, dtype=object)[GROUP]})


def subgroups(X, **settings):
    return KLEnrichmentDesigner(subgroup=0, **settings).fit(X, Y)


@pytest.mark.parametrize("labels", [ORDER, [30, 10, 20], [2, 0, 1]])
@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_effects_by_label(labels, kind):
    design, hope = subgroups(plain(labels)), dict(zip(labels, [0.0, 0.3, -0.1], strict=True))
    listed = conditional_power(design, effect=[hope[label] for label in design.subgroups_])
    assert conditional_power(design, effect=kind(hope)) == listed
    assert listed != pytest.approx(conditional_power(design, effect=list(hope.values())))
    with pytest.raises(ValueError, match="effect gives no value for the subgroup"):
        conditional_power(design, effect=kind(dict(list(hope.items())[:2])))
    with pytest.raises(ValueError, match="effect names 'other'"):
        conditional_power(design, effect=kind(hope | {"other": 0}))


def test_a_series_without_labels_is_a_list():
    design, effects = subgroups(plain(ORDER)), [0.1, 0.2, 0]
    assert conditional_power(design, effect=pd.Series(effects)) == conditional_power(
        design, effect=effects
    )


@pytest.mark.parametrize("wrap", [lambda design: design, make_pipeline])
def test_a_scenario_takes_its_labels_into_its_columns(wrap, no_warning):
    labelled = SubgroupScenario(
        {"pos": 0.5, "neg": 0.0},
        prevalence=pd.Series({"neg": 0.7, "pos": 0.3}),
        sd=pd.DataFrame([[1, 1], [1, 2]], index=["neg", "pos"]),
        control_mean={"neg": 1, "pos": 0},
    )
    listed = SubgroupScenario(
        [0, 0.5], prevalence=[0.7, 0.3], sd=[[1, 1], [1, 2]], control_mean=[1, 0]
    )
    options = {"n_subjects": 400, "n_trials": 30, "closed_test": True, "random_state": 0}
    design = KLEnrichmentDesigner(subgroup="subgroup", penalty=1)
    found, expected = (simulate(wrap(design), x, **options).trials for x in (labelled, listed))
    assert found["target"].tolist() == pytest.approx(expected["target"].tolist())
    assert {"mixture_pos", "mixture_neg", "claim_pos", "claim_neg"} <= set(found.columns)
    error = expected["mixture_1"].std() * np.sqrt(2 / 30)
    assert found["mixture_pos"].mean() == pytest.approx(
        expected["mixture_1"].mean(), abs=3.5 * error
    )


def test_labels_that_count_from_zero_and_survival_labels():
    design, options = (
        KLEnrichmentDesigner(subgroup=0),
        {"n_subjects": 400, "n_trials": 3, "random_state": 0},
    )
    shares = pd.Series({1: 0.7, 0: 0.3})  # as value_counts gives them
    found, expected = (
        simulate(design, SubgroupScenario([0, 0.4], prevalence=x), **options)
        for x in (shares, [0.3, 0.7])
    )
    assert found.trials.equals(expected.trials)
    labelled = SurvivalScenario({"b": 0.6, "a": 1}, horizon=1, control_median={"a": 2, "b": 1})
    listed = SurvivalScenario([1, 0.6], horizon=1, control_median=[2, 1])
    found, expected = (simulate(design, x, **options).trials["target"] for x in (labelled, listed))
    assert found.tolist() == pytest.approx(expected.tolist())


def test_a_list_beside_labels_in_another_order_warns():
    with pytest.warns(
        EnrichmentWarning, match="prevalence is a list.*order of effects: 'pos', 'neg'"
    ):
        scenario = SubgroupScenario({"pos": 0.5, "neg": 0}, prevalence=[0.3, 0.7])
    with pytest.warns(EnrichmentWarning, match="prevalence is a list.*sorted order"):
        simulate(
            KLEnrichmentDesigner(subgroup=0, prevalence=[0.3, 0.7]),
            scenario,
            n_subjects=400,
            n_trials=2,
        )
    with pytest.raises(ValueError, match="sd gives no value for the subgroup 'neg'"):
        SubgroupScenario({"pos": 0.5, "neg": 0}, sd={"pos": 1})


@pytest.mark.parametrize("X", declared(ORDER, ordered=True))
def test_a_list_that_meets_a_declared_order_warns(X):
    with pytest.warns(
        EnrichmentWarning, match=r"sorted order \('high', 'low', 'mid'\).*'low', 'mid', 'high'"
    ):
        design = subgroups(X, prevalence=[0.35, 0.33, 0.32])
    assert dict(zip(design.subgroups_, design.prevalence_, strict=True))["high"] == pytest.approx(
        0.35
    )
    with pytest.warns(EnrichmentWarning, match="effect is a list"):
        conditional_power(design, effect=[0, 0.1, 0.2])


@pytest.mark.parametrize("X", declared(ORDER, ordered=True))
def test_arrays_are_sorted_and_tables_follow_the_declared_order(X, tmp_path, no_warning):
    design = KLEnrichmentDesigner(subgroup=0, penalty=50).fit(X[:450], Y[:450])
    undeclared = KLEnrichmentDesigner(subgroup=0, penalty=50).fit(plain(ORDER)[:450], Y[:450])
    assert design.subgroups_.tolist() == sorted(ORDER)
    assert save_design(design, tmp_path / "design.json") == undeclared.fingerprint_
    design = load_design(tmp_path / "design.json")
    assert design.summary().equals(undeclared.summary().loc[ORDER])
    result = AdaptiveATEEstimator(design).fit(X, WHOLE)
    assert result.summary()["estimate"][1:].to_dict() == {
        f"g: {label}": result.subgroup_effects_[sorted(ORDER).index(label)] for label in ORDER
    }
    assert result.summary().index[1:].tolist() == [f"g: {label}" for label in ORDER]
    closed, expected = (ClosedTest(x).fit(X, WHOLE).summary() for x in (design, undeclared))
    assert closed.equals(expected.loc[[*ORDER, "baseline"]])
    assert PenaltyPathDisplay(design).mixtures.columns.tolist() == ORDER
    assert EnrolmentDisplay(design, X).tables["g"].index.tolist() == ORDER


@pytest.mark.parametrize("X", [*declared(["701", "702", "703"]), plain(["007", "008", "010"])])
def test_declared_digits_and_leading_zeros_are_labels(X, no_warning):
    found, expected = (
        KLEnrichmentDesigner(random_state=0).fit(x, Y).predict(x) for x in (X, plain(list("abc")))
    )
    assert found == pytest.approx(expected)
    assert found[GROUP == 1].mean() > found[GROUP != 1].max()


@pytest.mark.parametrize(
    ("fitted", "given"),
    [
        ([1, 2, 3], ["1", "2.0", " 3"]),
        (["1", "2", "3"], [1, 2.0, 3]),
        ([0.5, 1.5, -2], ["0.5", "1.50", "-2"]),
        ([False, True, True], ["false", "TRUE", "TRUE"]),
        ([2**60, 2**60 + 1, 2**60 + 2], [str(2**60 + k) for k in range(3)]),
    ],
)
def test_a_number_and_its_text_are_one_label(fitted, given, no_warning):
    X, other = plain(fitted), plain(given)
    for design in (subgroups(X), KLEnrichmentDesigner(random_state=0).fit(X.astype("category"), Y)):
        assert (
            design.acceptance_probability(other).tolist()
            == design.acceptance_probability(X).tolist()
        )


def test_text_for_a_number_in_settings_and_in_a_mixed_column():
    X, shares = plain([1, 2, 3]), {"3": 0.34, "1": 0.33, "2": 0.33}
    assert subgroups(X, prevalence=shares).prevalence_[2] == pytest.approx(0.34)
    assert (
        subgroups(pd.concat([X[:400], X[400:].astype(str)])).fingerprint_
        == subgroups(X).fingerprint_
    )
    assert trial_outcomes(OUTCOME, ARM + 1, control="1")["treatment"].tolist() == ARM.tolist()
    tests = (
        ClosedTest(KLEnrichmentDesigner(subgroup=0), populations={"a": x}) for x in (["2"], [2])
    )
    assert len({test.fit(X, WHOLE).pvalues_adjusted_[0] for test in tests}) == 1
    sampler = TiltSampler(subgroups(X))
    assert sampler.screen(X, ids=X.index).equals(sampler.screen(X.astype(str), ids=X.index))
    for fitted, given in [([1, 2, 3], "01"), (["1.1", "2", "3"], "1.10")]:
        with pytest.raises(ValueError, match=f"'{given}' in g was not seen"):
            subgroups(plain(fitted)).predict(pd.DataFrame({"g": [given]}))


@pytest.mark.parametrize("whole", [float, np.float32, np.ceil])
def test_a_whole_float_is_a_count(whole):
    def numbers(count):
        design = KLEnrichmentDesigner(cv=count(3), random_state=0)
        design.fit(*make_trial(count(200), n_features=count(3), random_state=0))
        size = sample_size(
            KLEnrichmentDesigner(subgroup=0),
            SubgroupScenario([0, 0.4]),
            n_trials=count(500),
            max_subjects=count(5000),
            random_state=0,
        )
        sampler = TiltSampler(
            subgroups(plain(ORDER)), n_subjects=count(9), block_size=count(4), random_state=0
        )
        arms = sampler.screen(plain(ORDER))["treatment"].dropna()
        return [conditional_power(design, n_stage2=count(100)), size.n_subjects, *arms]

    assert numbers(whole) == numbers(int)
    with pytest.raises(TypeError, match=r"n_subjects must be a whole number.*600\.5"):
        make_trial(600.5)
