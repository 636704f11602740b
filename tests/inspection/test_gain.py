"""enrichment_gain."""

import numpy as np
import pytest
from joblib import Parallel, delayed
from scipy.stats import norm
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from trials import messy_trial

from skenrich import EnrichmentWarning, KLEnrichmentDesigner
from skenrich.baselines import HardCutoff, NonAdaptive
from skenrich.datasets import make_trial
from skenrich.inspection import enrichment_gain
from skenrich.plotting import GainDisplay

AUTO = KLEnrichmentDesigner(penalty="auto", min_acceptance_rate=1 / 3, random_state=0)


class FirstColumn(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        return self

    def predict(self, X):
        return np.asarray(X)[:, 0]


def test_the_gain_the_curve_and_the_saving_of_a_known_rule():
    X, y = make_trial(20_000, n_features=2, random_state=0)
    result = enrichment_gain(HardCutoff(FirstColumn(), acceptance_rate=0.5), X, y, random_state=0)
    gain, rates = 0.5 * norm.pdf(0) / 0.5, result.curve.index.to_numpy()
    assert result.gain == pytest.approx(gain, abs=3.5 * result.stderr)
    weights = np.arange(2, 8) / 27  # of six blocks of 2,500, in which φ has a variance of 4.25
    assert result.stderr == pytest.approx(np.sqrt(4.25 * np.sum(weights**2) / 2500), rel=0.03)
    assert result.pvalue == pytest.approx(norm.sf(result.gain / result.stderr))
    assert result.conf_int(0.1) == pytest.approx(norm.interval(0.9, result.gain, result.stderr))
    errors = result.curve["gain"] - 0.5 * norm.pdf(norm.isf(rates)) / rates
    assert (errors.abs() <= 3.5 * result.curve["stderr"]).all()
    table, ratio = (
        result.summary()["estimate"],
        result.baseline_effect / (result.baseline_effect + result.gain / 2),
    )
    # Stage 2's variance is 4.09 against 4.25.
    assert table["share of subjects saved"] == pytest.approx(1 - ratio**2 * 0.98, abs=0.01)
    assert table.iloc[-1] == pytest.approx(1.5 * (1 - table["share of subjects saved"]), rel=0.02)
    assert result.summary().notes[0].startswith("Advice: enrich")


def test_raw_frames_missing_outcomes_and_either_direction(no_warning):
    X, y = messy_trial(800)
    y["outcome"][::9] = np.nan
    settings = AUTO.get_params(deep=False) | {"missing": "drop"}
    expected = enrichment_gain(KLEnrichmentDesigner(**settings), X, y)
    y["outcome"] *= -1
    found = enrichment_gain(
        KLEnrichmentDesigner(**settings | {"greater_is_better": False}), X[::-1], y[::-1]
    )
    assert (found.gain, found.stderr, found.baseline_effect) == pytest.approx(
        (expected.gain, expected.stderr, -expected.baseline_effect)
    )
    assert found.pvalue < 1e-3
    with pytest.raises(ValueError, match='missing="drop"'):
        enrichment_gain(AUTO, X, y)


@pytest.mark.parametrize(
    "design",
    [
        KLEnrichmentDesigner(subgroup="subgroup", penalty=0.1),
        make_pipeline(StandardScaler(), KLEnrichmentDesigner(Ridge())),
    ],
)
def test_subgroups_and_pipelines(design):
    X, y = make_trial(2000, n_subgroups=2, random_state=0)
    result = enrichment_gain(design, X, y, random_state=0)
    assert result.pvalue < 1e-3
    assert not hasattr(design, "n_features_in_")
    display = GainDisplay(result).plot()
    assert (
        display.curve.loc[0.5, "ci_lower"]
        < 0.5 * norm.pdf(0) / 0.5
        < display.curve.loc[0.5, "ci_upper"]
    )
    assert display.ax_.get_xlabel() == "Share of candidates accepted"


def test_advice_against_enriching():
    X, y = make_trial(500, effect="flat", random_state=0)
    plain = enrichment_gain(NonAdaptive(), X, y)
    assert (plain.gain, plain.stderr, plain.pvalue, plain.acceptance_rate) == (0, 0, 1, 1)
    assert "do not enrich" in plain.summary().notes[0]
    wrong_way = enrichment_gain(
        HardCutoff(FirstColumn(), greater_is_better=False),
        X * [-1, 1, 1, 1, 1],
        make_trial(500, random_state=0)[1],
        random_state=0,
    )
    assert wrong_way.gain < 0
    assert "do not enrich" in wrong_way.summary().notes[0]


def test_an_enriched_stage_is_left_out_aloud_and_bad_input_is_refused():
    X, y = make_trial(600, design=AUTO, random_state=0)
    with pytest.warns(EnrichmentWarning, match="300 Stage 2 subjects were left out"):
        found = enrichment_gain(AUTO, X, y)
    assert found.gain == enrichment_gain(AUTO, X[:300], y[:300]).gain
    assert "300 Stage 2 subjects" in found.summary().notes[-1]
    with pytest.raises(ValueError, match="at least 100"):
        enrichment_gain(AUTO, X[:60], y[:60])
    with pytest.raises(ValueError, match="frozen"):
        enrichment_gain(
            FrozenEstimator(KLEnrichmentDesigner().fit(X[:300], y[:300])), X[:300], y[:300]
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "n_trials"),
    [
        (AUTO, 2000),
        (KLEnrichmentDesigner(), 1000),
        (KLEnrichmentDesigner(subgroup="subgroup"), 2000),
    ],
    ids=["auto", "default tilt", "subgroups"],
)
def test_its_size_under_a_constant_effect(design, n_trials):
    def pvalue(seed):
        X, y = make_trial(400, n_subgroups=3, effect="flat", random_state=seed)
        y["outcome"] += 0.7 * y["treatment"]  # an effect of 1
        return enrichment_gain(design, X, y, random_state=seed).pvalue

    size = np.mean(np.array(Parallel(-1)(map(delayed(pvalue), range(n_trials)))) <= 0.025)
    print(f"{design}: size {size:.2%}")
    assert size <= 0.025 + 2.5 * np.sqrt(0.025 * 0.975 / n_trials)
