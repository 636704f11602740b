"""Figures and notebook views."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from awkward_trial import COLUMN, LABELS, awkward_results
from matplotlib.text import Text

from skenrich import trial_outcomes
from skenrich.baselines import PickTheWinner
from skenrich.plotting import (
    ComparisonDisplay,
    EnrolmentDisplay,
    ForestDisplay,
    ObjectiveDisplay,
    PenaltyPathDisplay,
)
from skenrich.simulation import SubgroupScenario, simulate


@pytest.fixture(scope="module")
def results():
    return awkward_results()


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


DRAW = {
    "objective": lambda r, **options: ObjectiveDisplay.from_estimator(r.design, **options),
    "path": lambda r, **options: PenaltyPathDisplay.from_estimator(r.design, **options),
    "enrolment": lambda r, **options: EnrolmentDisplay.from_estimator(r.design, r.X, **options),
    "forest": lambda r, **options: ForestDisplay.from_estimator(r.result, **options),
    "comparison": lambda r, **options: ComparisonDisplay.from_table(r.table, **options),
}


@pytest.mark.parametrize("kind", DRAW)
def test_labels_stay_text_and_stay_inside_the_figure(results, kind):
    display = DRAW[kind](results)
    figure = display.figure_
    figure.draw_without_rendering()  # a label read as mathematics would raise here
    users = [text for text in figure.findobj(Text) if "$" in text.get_text() and text.get_visible()]
    assert users
    assert not any(text.get_parse_math() for text in users)
    assert all(ax.get_xlabel() for ax in np.ravel(display.ax_) if ax.get_visible())
    box, (width, height) = figure.get_tightbbox(), figure.get_size_inches()
    assert min(box.x0, box.y0, width - box.x1, height - box.y1) > -0.01


@pytest.mark.parametrize("kind", DRAW)
def test_it_draws_where_it_is_told(results, kind):
    figure, ax = plt.subplots()
    display = DRAW[kind](results, ax=ax)
    assert display.figure_ is figure
    axes = plt.subplots(1, np.size(display.ax_))[1]
    assert np.ravel(display.plot(ax=axes).ax_).tolist() == np.ravel(axes).tolist()
    with pytest.raises(ValueError, match="ax must be"):
        display.plot(ax=plt.subplots(1, 7)[1])


def test_the_objective_peaks_at_the_design(results):
    design = results.design
    for index, label in enumerate(design.subgroups_):
        curve = ObjectiveDisplay(design, subgroup=label).curve.query("feasible")
        assert curve["objective"].idxmax() == pytest.approx(design.mixture_[index])
        assert curve.index.min() == pytest.approx(design.prevalence_[index] / 2)
    with pytest.raises(ValueError, match="two or more subgroups"):
        ObjectiveDisplay(results.tilt)


def test_the_path_passes_through_the_design(results):
    display, design = PenaltyPathDisplay(results.design), results.design
    assert display.mixtures.loc[design.penalty].tolist() == design.stage2_mixture_.tolist()
    assert display.n_screened[design.penalty] == pytest.approx(design.expected_screened_)


def test_enrolled_shares_are_the_plans(results):
    stage1 = results.X[:300]
    table = EnrolmentDisplay(results.design, stage1, features=[COLUMN]).tables[COLUMN]
    assert table.index.tolist() == sorted(LABELS)
    assert table["enrolled"].to_numpy() == pytest.approx(results.design.stage2_mixture_)
    binned = EnrolmentDisplay(results.tilt, stage1, features=["x0"]).tables["x0"]
    assert binned[["baseline", "enrolled"]].sum().tolist() == pytest.approx([1, 1])


def test_the_acceptance_line_is_smooth_where_bins_are_nearly_empty():
    X = pd.DataFrame({"group": np.arange(400) % 2, "age": np.r_[np.linspace(0, 1, 398), 1.5, 2]})
    design = PickTheWinner(subgroup="group").fit(
        X, trial_outcomes(np.arange(400) % 4 == 3, np.arange(400) // 2 % 2)
    )
    display = EnrolmentDisplay.from_estimator(design, X, features=["age"])
    raw, drawn = (
        display.tables["age"]["acceptance"].dropna(),
        display.figure_.axes[-1].lines[0].get_ydata(),
    )
    assert raw.iloc[-2:].tolist() == [0, 1]
    assert np.ptp(drawn[-2:]) < 0.5
    assert drawn[:5] == pytest.approx(raw.iloc[:5].to_numpy())


def test_the_forest_shows_what_each_estimand_would_report(results):
    for name, row in ForestDisplay(results.result).estimands.iterrows():
        refit = type(results.result)(
            **results.result.get_params(deep=False) | {"estimand": name}
        ).fit(results.X, results.y)
        assert row.tolist() == [refit.ate_, refit.stderr_, *refit.variance_components_.values()]


def test_the_forest_tabulates_the_intervals_that_it_draws(results):
    table = ForestDisplay(results.result, alpha=0.2).subgroups
    margin = 1.2815515655 * table["stderr"].to_numpy(dtype=float)
    np.testing.assert_allclose(table["ci_upper"] - table["estimate"], margin)
    np.testing.assert_allclose(table["estimate"] - table["ci_lower"], margin)


def test_notebook_views_escape_labels(results):
    for fitted in (results.design, results.result, results.closed):
        page = fitted._repr_mimebundle_()["text/html"]
        assert "&lt;script&gt;alert" in page
        assert "<script>alert" not in page
    assert (
        "rejection_rate"
        in simulate(
            results.tilt.__class__(subgroup=0), SubgroupScenario([0, 1]), n_subjects=99
        )._repr_html_()
    )


def test_without_matplotlib_the_error_names_the_extra(results, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="`plot` extra"):
        ObjectiveDisplay.from_estimator(results.design)
