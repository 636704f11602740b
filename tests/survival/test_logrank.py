"""Log-rank scores, Cox estimates and calendar cuts, and the analyses that take the scores."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from trials import REFERENCE, reference, words

from skenrich import (
    AdaptiveATEEstimator,
    EnrichmentWarning,
    KLEnrichmentDesigner,
    load_design,
    save_design,
    trial_outcomes,
)
from skenrich._stats.events import logrank
from skenrich.baselines import NonAdaptive
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SequentialTest, conditional_power
from skenrich.survival import cut_follow_up, hazard_ratios, logrank_scores, restricted_mean

TRIAL = pd.read_csv(REFERENCE / "logrank.csv")
TIMES = TRIAL["entry"], TRIAL["time"], TRIAL["event"]


@pytest.mark.parametrize("case", reference("logrank.json")["cases"], ids=lambda case: case["id"])
def test_scores_and_cox_estimates_match_r(case):
    cut = cut_follow_up(*TIMES, until=case["inputs"]["cutoff"])
    rows = TRIAL.assign(**cut)[cut["entered"] & TRIAL["cohort"].isin(case["inputs"]["cohorts"])]
    times, arm, group = (rows["time"], rows["event"]), rows["arm"], rows["subgroup"]
    scores = logrank_scores(*times, strata=group) * arm
    sums = {
        "stratified": scores.sum(),
        "unstratified": logrank_scores(*times) @ arm,
        **scores.groupby(group).sum(),
    }
    for ties in ("breslow", "efron"):
        table = hazard_ratios(*times, arm, subgroup=group, ties=ties).rename(
            {"baseline": "stratified"}
        )
        table.loc["unstratified"] = hazard_ratios(*times, arm, ties=ties).iloc[0]
        for name, expected in case["expected"].items():
            row = table.loc[name]
            found = [
                -sums[name],
                row["n"],
                row["events"],
                row["logrank_z"],
                np.log(row["hazard_ratio"]),
                row["stderr"],
            ]
            assert found == pytest.approx(
                [
                    *(expected[x] for x in ("o_minus_e", "n", "events", "z")),
                    expected[ties]["log_hr"],
                    expected[ties]["se"],
                ]
            )
    assert "not adjusted for the selection" in words(hazard_ratios(*times, arm))


@given(st.integers(0, 10**6), st.integers(1, 30), st.sampled_from([1, 4, 10**6]))
def test_a_batch_of_scores_matches_a_plain_version(seed, size, n_times):
    rng, shape = np.random.default_rng(seed), (3, size)
    time, event, stratum = (
        rng.integers(n_times, size=shape),
        rng.random(shape) < 0.6,
        rng.integers(3, size=shape),
    )
    for found, t, e, s in zip(logrank(time, event, stratum), time, event, stratum, strict=True):
        steps = e / ((t >= t[:, None]) & (s == s[:, None])).sum(axis=1)
        assert found == pytest.approx(
            ((t <= t[:, None]) & (s == s[:, None])) @ steps - e, abs=1e-12
        )


def test_each_stage_ends_by_its_own_rule():
    cut = cut_follow_up(*TIMES, stage=TRIAL["cohort"], until={1: 28, 3: 60}, events={2: 40})
    first, dates = (
        TRIAL["cohort"] == 1,
        (TRIAL["entry"] + TRIAL["time"])[(TRIAL["cohort"] == 2) & (TRIAL["event"] == 1)],
    )
    assert cut[first].equals(cut_follow_up(*TIMES, until=28)[first])
    assert cut[~first].equals(cut_follow_up(*TIMES, until=dates.nsmallest(40).max())[~first])
    dated = pd.Timestamp("2020-01-01") + pd.to_timedelta(TRIAL["entry"], unit="D")
    pd.testing.assert_frame_equal(
        cut_follow_up(dated, *TIMES[1:], until="2020-01-16"), cut_follow_up(*TIMES, until=15)
    )


def outcomes(rows, cut, strata=("cohort", "subgroup")):
    scores = logrank_scores(cut["time"][rows], cut["event"][rows], strata=TRIAL[list(strata)][rows])
    return TRIAL[["subgroup"]][rows], trial_outcomes(
        scores, TRIAL["arm"][rows], stage=TRIAL["cohort"][rows]
    )


FINAL = cut_follow_up(*TIMES, stage=TRIAL["cohort"], until={1: 28, 2: 40})


@pytest.mark.parametrize(
    "design",
    [
        KLEnrichmentDesigner(subgroup=0, penalty=9),
        ClaimDesigner(subgroup=0, penalty=9),
        KLEnrichmentDesigner(penalty=9),
    ],
)
def test_an_immature_interim_draws_no_caution_and_summaries_name_the_scores(
    design, no_warning, tmp_path
):
    early = cut_follow_up(*TIMES, until=15)
    save_design(design.fit(*outcomes(early["entered"], early)), tmp_path / "design.json")
    design, (X, y) = load_design(tmp_path / "design.json"), outcomes(FINAL["entered"], FINAL)
    expected = nullcontext()
    if design.subgroup is None:
        expected = pytest.warns(EnrichmentWarning, match="With a tilt, ready-made")
    with expected:
        fits = [
            make(design).fit(X, pd.DataFrame(y))
            for make in (AdaptiveATEEstimator, ClosedTest, SequentialTest)
        ]
    for fit in [design, *fits]:
        assert "log-rank scores, treated minus control, which is not a hazard ratio" in words(
            fit.summary()
        )
    assert fits[0].estimand_ == "enrolled"
    with pytest.raises(EnrichmentWarning, match="maturity"):
        conditional_power(design)
    assert conditional_power(design, claim="any", maturity=0.5) > conditional_power(
        design, claim="any", maturity=1
    )


@pytest.mark.parametrize("design", [NonAdaptive(subgroup=0), None])
def test_the_test_is_the_logrank_test_even_with_uneven_arms(design):
    rng = np.random.default_rng(0)
    arm, stage = rng.random(4000) < 0.2, 1 + np.arange(4000) % 2
    time = rng.exponential(1 + 0.7 * arm)
    time, event = np.minimum(time, 0.1), time < 0.1
    y = trial_outcomes(
        logrank_scores(time, event, strata=stage), arm, stage=stage, propensity=arm.mean()
    )
    result = AdaptiveATEEstimator(design, random_state=0).fit(np.zeros((4000, 1)), y)
    # The arms' own variances would make z a fifth larger.
    assert result.ate_ / result.stderr_ == pytest.approx(
        hazard_ratios(time, event, arm, strata=stage)["logrank_z"].item(), rel=0.02
    )


def test_restricted_means_can_say_what_they_are(no_warning):
    def means(rows, horizon):
        values = restricted_mean(
            rows["time"], rows["event"], horizon=horizon, strata=rows[["cohort", "arm"]]
        )
        return rows[["subgroup"]], trial_outcomes(
            values, rows["arm"], stage=rows["cohort"], kind="restricted_mean"
        )

    design = KLEnrichmentDesigner(subgroup=0, penalty=9).fit(*means(TRIAL.query("cohort == 1"), 6))
    assert "event-free time up to the horizon" in words(
        AdaptiveATEEstimator(design).fit(*means(TRIAL, 12)).summary()
    )


def test_refusals_and_cautions():
    design, everyone, stage = NonAdaptive(subgroup=0), FINAL["entered"], {"stage": TRIAL["cohort"]}
    for call, message in [
        (lambda: cut_follow_up(*TIMES), "needs until"),
        (lambda: cut_follow_up(*TIMES, until={1: 28}), "needs stage"),
        (lambda: cut_follow_up(*TIMES, until=28, **stage), "dict by stage"),
        (lambda: cut_follow_up(*TIMES, until={1: 28}, **stage), "no end for Stage 2"),
        (lambda: cut_follow_up(*TIMES, events=500), "173 events so far"),
        (
            lambda: cut_follow_up(TIMES[0].where(TRIAL.index != 3), *TIMES[1:], until=9),
            "entry is missing in row 3",
        ),
        (
            lambda: logrank_scores(*cut_follow_up(*TIMES, until=15).T.to_numpy()[:2]),
            "have 'entered'",
        ),
        (lambda: hazard_ratios(*TIMES[1:], TRIAL["arm"], populations=["S"]), "needs subgroup"),
        (
            lambda: ClosedTest(design, scale="ratio").fit(*outcomes(everyone, FINAL)),
            "not a hazard ratio",
        ),
        (
            lambda: AdaptiveATEEstimator(design, margin=0.1).fit(*outcomes(everyone, FINAL)),
            "not a hazard ratio",
        ),
        (lambda: trial_outcomes([1, 2], [0, 1], kind="hazard"), "kind must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.warns(EnrichmentWarning, match="within each stage"):
        ClosedTest(design).fit(*outcomes(everyone, FINAL, ["subgroup"]))
    with pytest.warns(EnrichmentWarning, match="no hazard ratio for 'baseline'"):
        assert hazard_ratios([1, 2, 3, 4], [1, 0, 1, 0], [0, 1, 0, 1])["hazard_ratio"].isna().all()
    assert type(logrank_scores(*TIMES[1:]) * 2) is np.ndarray


def test_a_count_of_events_that_reads_as_a_share_is_refused():
    with pytest.raises(ValueError, match="reads as a share"):
        cut_follow_up([0, 1], [2, 3], [1, 1], events=1.0)
