"""The search for criteria in wide and in tall tables, where the best region is known."""

import numpy as np
import pandas as pd
import pytest

from skenrich._data.trial import Covariates
from skenrich._tilt.criteria.search import best_criteria


@pytest.mark.parametrize(("n_subjects", "n_columns"), [(300, 400), (5000, 20)])
@pytest.mark.parametrize(
    ("max_conditions", "query", "expected"),
    [(1, "x17 > 4", "x17 > 4"), (2, "x3 <= 6 and x17 > 4", "x3 <= 6 and x17 > 4")],
)
def test_the_true_region_is_found(n_subjects, n_columns, max_conditions, query, expected):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.integers(10, size=(n_subjects, n_columns))).add_prefix("x")
    X["x0"] = 1  # a column without any condition must not shift the others
    is_inside = X.eval(query).to_numpy()
    benefit = is_inside - is_inside.mean()
    positions = list(range(n_columns))
    criteria = best_criteria(Covariates(X), benefit, positions, max_conditions, is_inside.mean())
    assert str(criteria) == expected
