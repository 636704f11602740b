"""Rules of selection that a protocol states, on real rows."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from trials import words

from skenrich import EnrichmentWarning, TiltSampler, load_design, save_design, trial_outcomes
from skenrich.confirmatory import ClosedTest, SelectionDesigner, SequentialTest, conditional_power
from skenrich.report import final_report, interim_report
from skenrich.survival import hazard_ratios, logrank_scores

FAMILY = {"S": ["pos"], "F": "baseline"}


def stage(number, size=100, **effects):
    """Each subgroup has exactly its effect, an SD of about one, and `size` subjects."""
    parts = []
    for label, effect in effects.items():
        arm = np.repeat([0, 1], size // 2)
        outcome = np.tile([-1.0, 1.0], size // 2) + effect * arm
        parts.append(
            pd.DataFrame({"marker": label, "arm": arm, "outcome": outcome, "stage": number})
        )
    return pd.concat(parts, ignore_index=True)


def pair(*stages):
    rows = pd.concat(stages, ignore_index=True)
    return rows[["marker"]], trial_outcomes(rows["outcome"], rows["arm"], stage=rows["stage"])


def designer(**settings):
    return SelectionDesigner(
        subgroup="marker", populations=FAMILY, prevalence=[0.5, 0.5], **settings
    )


def z(effect, size):
    return effect / np.sqrt(4 / size * 50 / 49)


@pytest.mark.parametrize(
    ("settings", "kept"),
    [
        ({"best": 1}, ["S"]),
        ({"best": 2}, ["S", "F"]),
        ({"best": 1, "measure": "statistic"}, ["F"]),  # 1.98 and 2.10
        ({"within": 0.1}, ["S", "F"]),
        ({"within": 0.09}, ["S"]),
        ({"thresholds": 0.3}, ["S", "F"]),
        ({"thresholds": 0.31}, ["S"]),
        ({"thresholds": 0.41}, []),
        ({"thresholds": 2.0, "measure": "statistic"}, ["F"]),
        ({"thresholds": {"S": 0.5}}, ["F"]),
        ({"thresholds": {"S": {"pos": 0.12}, "F": {"neg": 0.21}}}, ["S"]),
        ({"thresholds": {"S": {"pos": 0.12, "neg": 0.3}}, "best": 1}, ["F"]),
        (
            {"rule": lambda look: {"S": look.effect["S"] > 0.5, "F": look.statistic["neg"] > 0}},
            ["F"],
        ),
        ({"best": 1, "greater_is_better": False}, ["F"]),
        ({"thresholds": 0.35, "greater_is_better": False}, ["F"]),
    ],
)
def test_what_each_rule_keeps(settings, kept):
    X, y = pair(stage(1, pos=0.4, neg=0.2))
    design = designer(**settings).fit(X, y)
    assert design.populations_ == kept
    accepted = design.acceptance_probability(pd.DataFrame({"marker": ["pos", "neg"]}))
    assert accepted.tolist() == [bool(kept), "F" in kept]


def test_a_function_sees_the_plain_numbers():
    seen = []
    designer(rule=lambda look: seen.append(look) or {"S": True, "F": True}).fit(
        *pair(stage(1, pos=0.4, neg=0.2))
    )
    (look,) = seen
    assert look.stage == 1
    assert [look.effect[name].item() for name in ("S", "F", "neg")] == pytest.approx(
        [0.4, 0.3, 0.2]
    )
    assert look.statistic["F"].item() == pytest.approx(z(0.3, 200))
    assert look.stderr["pos"].item() == pytest.approx(1 / z(1, 100))


@given(st.floats(-1, 1), st.floats(-1, 1), st.floats(-1, 1), st.floats(0, 1))
def test_a_higher_threshold_never_keeps_more(positive, negative, threshold, rise):
    X, y = pair(stage(1, 20, pos=positive, neg=negative))
    low, high = (
        designer(thresholds=x).fit(X, y).populations_ for x in (threshold, threshold + rise)
    )
    assert set(high) <= set(low)


def test_a_dropped_population_cannot_be_claimed_though_it_was_enrolled():
    stages = stage(1, pos=0.1, neg=0.5), stage(2, pos=1.5, neg=0.5)
    design = designer(best=1).fit(*pair(stages[0]))
    test = ClosedTest(design, intersection="simes").fit(*pair(*stages))
    assert dict(zip(test.populations_, test.rejected_, strict=True)) == {"S": False, "F": True}
    both = test.intersections().loc["S & F"]
    assert both["pvalue_stage2"] == pytest.approx(test.intersections().loc["F", "pvalue_stage2"])
    assert "Look 1 dropped 'S'" in words(test.summary())


def test_a_dropped_population_stays_dropped():
    stages = stage(1, pos=0.1, neg=0.5), stage(2, pos=2, neg=0), stage(3, pos=2, neg=0)
    design = designer(best=1, looks=[1 / 3, 2 / 3])
    assert design.fit(*pair(*stages[:2])).kept_ == [["F"], ["F"]]
    assert ClosedTest(design).fit(*pair(*stages)).rejected_.tolist() == [False, True]


def test_the_record_of_earlier_looks_prevails_over_running_them_again():
    stages = stage(1, pos=0.1, neg=0.5), stage(2, pos=2, neg=0)
    design = designer(best=1, looks=[1 / 3, 2 / 3], kept=[["S", "F"]])
    assert design.fit(*pair(*stages)).kept_ == [["S", "F"], ["S"]]
    assert "the rule alone says otherwise" in words(design.fit(*pair(stages[0])).summary())


def test_a_look_that_the_enrolment_contradicts_draws_a_warning():
    stages = stage(1, pos=0.1, neg=0.5), stage(2, 200, pos=0.5)
    with pytest.warns(EnrichmentWarning, match="not whom Stage 2 enrolled"):
        design = designer(best=1, looks=[1 / 3, 2 / 3]).fit(*pair(*stages))
    assert design.kept_ == [["S"], ["S"]]


def test_keeping_none_stops_the_trial(tmp_path):
    X, y = pair(stage(1, pos=0, neg=0))
    design = designer(thresholds=0.1).fit(X, y)
    for test in (ClosedTest(design).fit(X, y), SequentialTest(design).fit(X, y)):
        assert (test.decision_, test.next_stage_size_) == ("futility", 0)
    assert (design.acceptance_rate_, conditional_power(design)) == (0, 0)
    with pytest.raises(ValueError, match="kept no population"):
        TiltSampler(design)
    text = interim_report(design, tmp_path / "look.html").read_text(encoding="utf-8")
    assert "Stop the trial for futility" in text
    assert "had to be at least 0.1" in text


def test_thresholds_are_hazard_ratios_for_times():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"marker": rng.choice(["pos", "neg"], 400)})
    arm = rng.integers(2, size=400)
    time = rng.exponential(1 + arm * (X["marker"] == "pos"))
    event = np.ones(400)
    y = trial_outcomes(time, arm, event=event)
    cox = hazard_ratios(time, event, arm, subgroup=X["marker"])["hazard_ratio"]
    assert designer(thresholds=cox["baseline"] * 1.0001).fit(X, y).populations_ == ["S", "F"]
    assert designer(thresholds=cox["baseline"] * 0.9999).fit(X, y).populations_ == ["S"]
    assert designer(within=cox["baseline"] / cox["pos"] * 0.999).fit(X, y).populations_ == ["S"]
    with pytest.raises(ValueError, match="factor of at least 1"):
        designer(within=0.1).fit(X, y)
    with pytest.raises(ValueError, match="no hazard ratio for the rule"):
        designer(thresholds=0.8).fit(X, trial_outcomes(logrank_scores(time, event), arm))
    with pytest.raises(ValueError, match="before the horizon"), pytest.warns(EnrichmentWarning):
        designer(thresholds=0.1).fit(
            X, trial_outcomes(time.clip(0, 1), arm, event=time < 1, horizon=2)
        )


@pytest.mark.parametrize("has_function", [False, True])
def test_it_locks_with_its_reasons(has_function, tmp_path):
    settings = {"thresholds": {"S": 0.1, "F": {"neg": 0.25}}}
    if has_function:
        settings = {"rule": lambda look: {"S": True, "F": look.effect["neg"] > 0.25}}
    stages = stage(1, pos=0.4, neg=0.3), stage(2, pos=0.4, neg=0), stage(3, 200, pos=0.5)
    design = designer(looks=[1 / 3, 2 / 3], **settings).fit(*pair(*stages[:2]))
    path = tmp_path / "design.json"
    save_design(design, path)
    assert (json.loads(path.read_text(encoding="utf-8"))["models"] is not None) == has_function
    loaded = load_design(path, trusted=has_function)
    assert loaded.kept_ == [["S", "F"], ["S"]]
    assert str(loaded.summary()) == str(design.summary())
    tests = [ClosedTest(x).fit(*pair(*stages)) for x in (design, loaded, make_pipeline(design))]
    assert len({tuple(test.pvalues_adjusted_) for test in tests}) == 1
    assert tests[1].selected_effects().equals(tests[0].selected_effects())
    text = final_report(tests[1], tmp_path / "final.html").read_text(encoding="utf-8")
    assert "Look 2 keeps" in text


def test_the_summary_gives_the_numbers_and_the_reasons():
    design = designer(thresholds={"S": {"pos": 0.12}, "F": {"neg": 0.25}})
    text = words(design.fit(*pair(stage(1, pos=0.4, neg=0.2))).summary())
    assert "'S' is kept: the effect in 'pos' is 0.4, and had to be at least 0.12" in text
    assert "'F' is dropped: the effect in 'neg' is 0.2, but had to be at least 0.25" in text


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "needs thresholds="),
        ({"best": 1, "within": 0.1}, "within has no meaning"),
        ({"best": 0}, "best must be"),
        ({"thresholds": {"T": 0.1}}, "'T', which is not one of the populations"),
        ({"thresholds": {"S": {"positive": 0.1}}}, "'positive' is neither"),
        ({"thresholds": np.nan}, "thresholds"),
        ({"rule": lambda look: {"S": True, "F": True}, "best": 1}, "decides alone"),
        ({"rule": lambda look: ["S"]}, "must return a dict"),
        ({"rule": lambda look: {"S": True}}, r"leaves out \['F'\]"),
        ({"rule": lambda look: {"S": True, "F": True, "G": True}}, "names 'G'"),
        ({"rule": lambda look: {"S": np.nan, "F": True}}, "True or False, but has .nan"),
        ({"rule": lambda look: {"S": look.effect["S"], "F": True}}, "True or False"),
        ({"rule": lambda look: {"S": [True, False], "F": True}}, "shape"),
        ({"rule": lambda look: {"S": look.effect["s"] > 0, "F": True}}, "'s' is neither"),
        ({"best": 1, "kept": ["S"]}, "a list of populations for each look"),
    ],
)
def test_a_bad_rule_is_refused(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        designer(**settings).fit(*pair(stage(1, pos=0.4, neg=0.2)))


def test_a_test_of_another_family_is_refused():
    stages = stage(1, pos=0.4, neg=0.2), stage(2, pos=0.4, neg=0.2)
    with pytest.raises(ValueError, match="keeps or drops"):
        ClosedTest(designer(best=2), populations=["neg"]).fit(*pair(*stages))


def test_stop_when():
    X, y = pair(stage(1, pos=0.8, neg=-0.4))
    design = designer(best=2)
    decisions = [
        ClosedTest(design, efficacy=[0.0125, 0.025], stop_when=x).fit(X, y).decision_
        for x in ("all", "any")
    ]
    assert decisions == ["continue", "efficacy"]
    assert ClosedTest(designer(best=1), efficacy="pocock").fit(X, y).decision_ == "efficacy"
    with pytest.raises(ValueError, match="without efficacy"):
        ClosedTest(design, stop_when="any").fit(X, y)


def test_conditional_power_futility_and_the_size_follow_the_population_that_goes_on(tmp_path):
    X, y = pair(stage(1, pos=0.28, neg=-0.2))
    design = designer(best=1).fit(X, y)
    settings = {"intersection": "bonferroni", "efficacy": [0, 0.025]}
    test = ClosedTest(design, target_power=0.9, futility=0.2, **settings).fit(X, y)
    banked = norm.isf(2 * test.intersections().loc["S", "pvalue_stage1"])
    needed = np.sqrt(2) * norm.isf(0.025) - banked
    assert test.conditional_power_ == pytest.approx(norm.cdf(z(0.28, 200) - needed))
    assert test.next_stage_size_ == min(np.ceil(((needed + norm.ppf(0.9)) / z(0.28, 1)) ** 2), 400)
    drawn = conditional_power(design, closed_test=ClosedTest(**settings))
    assert test.conditional_power_ == pytest.approx(drawn, abs=0.015)
    for futility, decision in [
        (0.4, "continue"),
        (0.6, "futility"),
        ([1.3], "continue"),
        ([1.4], "futility"),
    ]:
        test = ClosedTest(design, futility=futility, **settings).fit(X, y)
        assert test.decision_ == decision
    text = interim_report(design, tmp_path / "look.html", closed_test=test).read_text("utf-8")
    assert "below the bound of 1.4" in text


@pytest.mark.parametrize("test", [ClosedTest, SequentialTest])
def test_futility_by_z_must_lie_below_efficacy(test):
    X, y = pair(stage(1, pos=0.1, neg=0.1))
    assert test(designer(best=2), efficacy="pocock", futility=[1]).fit(X, y).decision_ == "futility"
    with pytest.raises(ValueError, match="futility"):
        test(designer(best=2), efficacy="pocock", futility=[2.5]).fit(X, y)


def test_a_population_that_crossed_alone_is_not_claimed_once_it_is_dropped():
    stages = stage(1, pos=0.36, neg=0.3), stage(2, 200, pos=0.4)
    test = ClosedTest(designer(best=1), efficacy=[0.0125, 0.025]).fit(*pair(*stages))
    assert test.intersections()["rejected"].all()
    assert test.rejected_.tolist() == (test.pvalues_adjusted_ <= 0.025).tolist() == [True, False]


def test_a_design_that_is_behind_the_trial_is_not_taken_for_its_record():
    stages = stage(1, pos=0.25, neg=0.3), stage(2, pos=0, neg=0.05), stage(3, pos=0.7, neg=0)
    design = designer(thresholds=0.2, looks=[1 / 3, 2 / 3]).fit(*pair(stages[0]))
    with pytest.raises(ValueError, match="does not know what was kept for Stage 3"):
        ClosedTest(design).fit(*pair(*stages))
    for test in (ClosedTest, SequentialTest):
        assert test(design).fit(*pair(*stages[:2])).decision_ == "futility"
        with pytest.warns(EnrichmentWarning, match="frozen at another look"):
            test(FrozenEstimator(design)).fit(*pair(*stages[:2]))


def test_a_choice_that_cannot_be_repeated_draws_warnings():
    stages = stage(1, pos=0.4, neg=0.3), stage(2, pos=0.4, neg=0.3)
    stages[0].loc[:3, "outcome"] = np.nan
    with pytest.warns(EnrichmentWarning, match="cannot repeat this choice"):
        designer(best=2, missing="drop").fit(*pair(stages[0]))
    with pytest.warns(EnrichmentWarning, match="run again on the outcomes as they are now"):
        ClosedTest(designer(best=2), missing="drop").fit(*pair(*stages))


def test_a_committees_choice_holds_in_an_unfitted_design(tmp_path):
    X, y = pair(stage(1, pos=0.3, neg=0.3), stage(2, pos=0, neg=0))
    design = designer(thresholds=0.2, looks=[1 / 3, 2 / 3])
    stopped = ClosedTest(design).fit(X, y)
    assert "Look 2 keeps no population" in final_report(stopped, tmp_path / "end.html").read_text(
        "utf-8"
    )
    overruled = ClosedTest(design.set_params(kept=[["S", "F"], ["S"]])).fit(X, y)
    assert (stopped.decision_, overruled.decision_) == ("futility", "continue")
    with pytest.raises(ValueError, match="kept other populations"):
        interim_report(design.fit(X, y), tmp_path / "look.html", closed_test=stopped)


def test_a_trial_with_a_claim_does_not_end_in_futility(tmp_path):
    stages = stage(1, pos=0.9, neg=-0.6), stage(2, pos=-0.9, neg=-0.5)
    design = designer(thresholds=0.1, looks=[1 / 3, 2 / 3]).fit(*pair(*stages))
    test = ClosedTest(design, efficacy="pocock").fit(*pair(stages[0]))
    assert (test.decision_, design.populations_) == ("continue", [])
    text = interim_report(design, tmp_path / "look.html", closed_test=test).read_text("utf-8")
    assert "Stop the trial for efficacy" in text


def test_the_final_report_opens_with_a_stop(tmp_path):
    X, y = pair(stage(1, pos=0.0, neg=0.0))
    test = ClosedTest(designer(thresholds=0.2).fit(X, y)).fit(X, y)
    text = final_report(test, tmp_path / "final.html").read_text("utf-8")
    assert text.index("stop for futility") < text.index("is not shown in any population")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"thresholds": 12}, "write 12 points as 0.12"),
        ({"thresholds": {"S": 0.12}, "scale": "ratio"}, "threshold 0.12. It is read as .* ratio"),
    ],
)
def test_a_threshold_on_another_scale(settings, message):
    rows = stage(1, pos=0, neg=0)
    rows["outcome"] = 1.0 * (rows["outcome"] > 0)
    with pytest.warns(EnrichmentWarning, match=message):
        designer(**settings).fit(*pair(rows))
