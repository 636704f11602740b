"""explain's quick swaps, against copying the table for each one."""

import numpy as np
import pytest
from trials import messy_trial

from skenrich import KLEnrichmentDesigner
from skenrich._data.encoding import Encoder
from skenrich._design.unwrap import unwrap
from skenrich._kernels.forms import Expansion, Linear
from skenrich.datasets import make_trial
from skenrich.inspection import explain
from skenrich.learners import TLearner


class Doubled(TLearner):
    def _effect(self, X):
        return 2 * super()._effect(X)


SETTINGS = {
    "lasso": {},
    "averaging": {"penalty": "auto", "min_acceptance_rate": 0.4},
    "lines": {"cate_learner": TLearner()},
    "variances": {"utility": "standardized", "allocation": "neyman", "greater_is_better": False},
    "subclass": {"cate_learner": Doubled()},
}


def influences_by_copying(design, X, monkeypatch):
    monkeypatch.setattr(type(unwrap(design).rule), "swapper", lambda rule, X: None)
    monkeypatch.setattr(
        type(unwrap(design).rule), "columns_read", lambda rule, size: list(range(size))
    )
    return explain(design, X)


@pytest.mark.parametrize("kind", SETTINGS)
@pytest.mark.parametrize("messy", [True, False])
def test_the_values_are_those_of_copying(kind, messy, monkeypatch):
    X, y = make_trial(800, n_features=25, effect="threshold", random_state=0)
    if messy:
        X, y = messy_trial(800)
    design = KLEnrichmentDesigner(random_state=0, **SETTINGS[kind]).fit(X, y)
    quick = explain(design, X)
    slow = influences_by_copying(design, X, monkeypatch)
    assert slow["influence"].max() > 0.01
    assert quick.index.tolist() == slow.index.tolist()
    np.testing.assert_allclose(quick["influence"], slow["influence"], rtol=1e-9, atol=1e-14)
    assert quick.notes == slow.notes


def test_the_values_for_subgroups_are_those_of_copying(monkeypatch):
    X, y = make_trial(400, n_subgroups=3, random_state=0)
    design = KLEnrichmentDesigner(subgroup="subgroup").fit(X, y)
    quick = explain(design, X)
    assert quick["influence"].iloc[0] > 0
    assert quick.equals(influences_by_copying(design, X, monkeypatch))


@pytest.mark.parametrize("kind", ["averaging", "lines"])
def test_the_whole_table_is_read_as_often_however_wide_it_is(kind, monkeypatch):
    def count_readings(n_columns):
        X, y = make_trial(300, n_features=n_columns, random_state=0)
        design = KLEnrichmentDesigner(random_state=0, **SETTINGS[kind]).fit(X, y)
        widths = []

        def counted(method):
            def call(self, table, *others):
                widths.append(table.shape[1])
                return method(self, table, *others)

            return call

        with monkeypatch.context() as patch:
            patch.setattr(Encoder, "transform", counted(Encoder.transform))
            patch.setattr(Expansion, "predict", counted(Expansion.predict))
            patch.setattr(Linear, "predict", counted(Linear.predict))
            explain(design, X)
        return widths.count(n_columns)

    assert 0 < count_readings(30) == count_readings(60)
