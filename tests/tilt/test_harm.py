"""A look that shows clear harm warns, whatever the design and the endpoint."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skenrich import EnrichmentWarning, KLEnrichmentDesigner, Trial, TrialProtocol, trial_outcomes
from skenrich.baselines import HardCutoff
from skenrich.confirmatory import CriteriaDesigner

DESIGNS = {
    "tilt": lambda **x: KLEnrichmentDesigner(random_state=0, **x),
    "automatic": lambda **x: KLEnrichmentDesigner(penalty="auto", random_state=0, **x),
    "cut-off": lambda **x: HardCutoff(random_state=0, **x),
    "criteria": CriteriaDesigner,
}


def draw(endpoint, effect, size=400, seed=0):
    """Treatment shifts a latent outcome by `effect` SDs. A higher one is a longer survival."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(size, 3)), columns=list("abc"))
    arm = rng.integers(2, size=size)
    latent = effect * arm + rng.normal(size=size)
    if endpoint in ("continuous", "binary"):
        return X, trial_outcomes(latent if endpoint == "continuous" else latent > 0, arm)
    time = np.exp(latent)
    horizon = {"horizon": 2} if endpoint == "restricted mean" else {}
    return X, trial_outcomes(np.minimum(time, 3), arm, event=time < 3, **horizon)


def harm_warnings(design, X, y):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EnrichmentWarning)
        design.fit(X, y)
    return [str(x.message) for x in caught if "show harm" in str(x.message)]


@pytest.mark.parametrize("endpoint", ["continuous", "binary", "hazards", "restricted mean"])
@pytest.mark.parametrize("name", DESIGNS)
def test_only_the_harmful_direction_warns(name, endpoint):
    for effect in (0.8, -0.8):
        X, y = draw(endpoint, effect)
        assert not harm_warnings(DESIGNS[name](greater_is_better=effect > 0), X, y)
        design = DESIGNS[name](greater_is_better=effect < 0)
        (message,) = harm_warnings(design, X, y)
        assert f"greater_is_better, which is {effect < 0}" in message
        assert message in design.summary().notes


@pytest.mark.parametrize("target", [-4, -2.4, -1.5, 0])
def test_the_warning_follows_a_t_test(target):
    """The covariates are noise, so adjusting for them moves the statistic very little."""
    X, y = draw("continuous", 0, size=2000)
    treated = y["treatment"] == 1
    test = stats.ttest_ind(y["outcome"][treated], y["outcome"][~treated])
    difference = y["outcome"][treated].mean() - y["outcome"][~treated].mean()
    y["outcome"][treated] += difference * (target / test.statistic - 1)
    found = re.findall(r"by ([\d.]+) standard", "".join(harm_warnings(DESIGNS["tilt"](), X, y)))
    assert list(map(float, found)) == pytest.approx([-target] if target < -1.96 else [], abs=0.2)


def test_a_running_trial_warns_at_its_look(tmp_path):
    X, y = draw("continuous", -0.8)
    trial = Trial.start(
        TrialProtocol(DESIGNS["automatic"](), n_subjects=800), tmp_path / "t.sqlite"
    )
    trial.record(X, ids=X.index, treatment=y["treatment"])
    with pytest.warns(EnrichmentWarning, match="greater_is_better"):
        trial.look(pd.DataFrame({"id": X.index, "outcome": y["outcome"]}))
