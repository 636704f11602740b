"""A search may choose another kind of design than its template, and the analysis must follow it."""

import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner
from skenrich.confirmatory import ClaimDesigner
from skenrich.model_selection import ArmStratifiedKFold
from skenrich.simulation import CovariateScenario, simulate

SCENARIO = CovariateScenario(
    lambda n, rng: pd.DataFrame({"group": rng.integers(0, 2, n), "x": rng.normal(size=n)}),
    lambda X: 0.6 * X["group"] + 0.3 * X["x"],
)
TILT = KLEnrichmentDesigner()
SUBGROUPS = KLEnrichmentDesigner(subgroup="group")


def run(template, winner, **settings):
    search = GridSearchCV(Pipeline([("design", template)]), {"design": [winner]})
    search.set_params(cv=ArmStratifiedKFold(2))
    estimator = AdaptiveATEEstimator(**settings)
    options = {"n_subjects": 160, "n_trials": 3, "random_state": 0, "progress": False}
    return simulate(search, SCENARIO, estimator=estimator, **options).trials


@pytest.mark.parametrize(
    ("template", "winner", "settings", "cause"),
    [
        (SUBGROUPS, TILT, {}, "optimal"),
        (SUBGROUPS, TILT, {"estimand": "enrolled", "inference": "bootstrap"}, "inference"),
        (SUBGROUPS, TILT, {"estimand": "enrolled", "stage_adjusted": True}, "stage_adjusted"),
        (TILT, SUBGROUPS, {"estimand": "weighted"}, "weighted"),
        (SUBGROUPS, ClaimDesigner(subgroup="group"), {}, "optimal"),
        (SUBGROUPS, KLEnrichmentDesigner(subgroup="group", looks=[0.5, 0.7]), {}, "optimal"),
    ],
)
def test_an_estimator_that_does_not_suit_the_winner_is_refused(template, winner, settings, cause):
    with pytest.raises(ValueError, match=cause):
        run(template, winner, **settings)


@pytest.mark.parametrize(
    ("template", "winner", "settings"),
    [
        (TILT, SUBGROUPS, {"estimand": "optimal"}),
        (TILT, SUBGROUPS, {"estimand": "enrolled", "stage_adjusted": True}),
        (SUBGROUPS, TILT, {"estimand": "weighted"}),
        (SUBGROUPS, TILT, {"estimand": "enrolled"}),
    ],
)
def test_the_template_has_no_say_in_the_analysis(template, winner, settings):
    pd.testing.assert_frame_equal(
        run(template, winner, **settings), run(winner, winner, **settings)
    )
