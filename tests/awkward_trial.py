"""Results whose labels look like HTML, mathematics and templates."""

from sklearn.utils import Bunch

from skenrich import AdaptiveATEEstimator, KLEnrichmentDesigner
from skenrich.baselines import PickTheWinner
from skenrich.confirmatory import ClosedTest
from skenrich.datasets import make_trial
from skenrich.simulation import SubgroupScenario, compare

COLUMN = "cost <$5 & $\\oops{$"
LABELS = [
    "_<script>alert(1)</script>",
    "a $\\bad{$ & {{ 7 * 7 }}",
    'b "><img src=x> and a good many more words',
]


def awkward_results():
    X, y = make_trial(
        600,
        n_features=2,
        n_subgroups=3,
        design=KLEnrichmentDesigner(subgroup=2, penalty=1.0),
        random_state=0,
    )
    X[COLUMN] = X.pop("subgroup").map(dict(enumerate(LABELS)))
    design = KLEnrichmentDesigner(subgroup=COLUMN, penalty=1.0).fit(X[:300], y[:300])
    designs = {LABELS[0]: KLEnrichmentDesigner(subgroup=0), LABELS[1]: PickTheWinner(subgroup=0)}
    scenarios = {LABELS[1]: SubgroupScenario([0, 0]), LABELS[2]: SubgroupScenario([0, 0.4])}
    return Bunch(
        X=X,
        y=y,
        design=design,
        tilt=KLEnrichmentDesigner(random_state=0).fit(X[:300], y[:300]),
        result=AdaptiveATEEstimator(design, inference="bootstrap", random_state=0).fit(X, y),
        closed=ClosedTest(design).fit(X, y),
        table=compare(designs, scenarios, n_subjects=400, random_state=0),
    )
