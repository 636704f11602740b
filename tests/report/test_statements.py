"""A report calls each population, and each stop, what it is."""

import re

import numpy as np
import pandas as pd
import pytest
from report.test_reports import read

from skenrich import KLEnrichmentDesigner, trial_outcomes
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SequentialTest
from skenrich.plotting import ComparisonDisplay, ObjectiveDisplay
from skenrich.report import final_report, interim_report, simulation_report
from skenrich.simulation import CovariateScenario, SubgroupScenario, compare, simulate
from skenrich.survival import hazard_ratios

pytestmark = pytest.mark.usefixtures("no_figures")

SCENARIO = SubgroupScenario({"1": 0, "2": 0.4})
SMALL = {"n_subjects": 400, "n_trials": 50, "random_state": 0}
FAMILIES = [
    ({"1": ["2"], "2": "baseline"}, ['"1" (subgroup 2)', "2 (everyone)"]),
    ({1: ["2"], "baseline": "baseline"}, ['"1" (subgroup 2)', "everyone"]),
    ({"baseline": ["2"], "all": "baseline"}, ['"baseline" (subgroup 2)', "all (everyone)"]),
    ({"everyone": ["2"], "baseline": "baseline"}, ['"everyone" (subgroup 2)', "everyone"]),
    ({"b_mc_error": ["2"], "x_mean": "baseline"}, ["b_mc_error", "x_mean (everyone)"]),
    (["2", "baseline"], ["subgroup 2", "everyone"]),
]


def trial(effects=(-0.5, 1.0)):
    X = pd.DataFrame({"m": np.tile(["1", "2"], 200)})
    arm = np.tile([0, 0, 1, 1], 100)
    outcome = np.random.default_rng(0).normal(arm * np.tile(effects, 200))
    return X, trial_outcomes(outcome, arm, stage=np.repeat([1, 2], 200))


def share(cell):
    return float(cell.split("%")[0]) / 100


@pytest.mark.parametrize(("family", "names"), FAMILIES)
def test_populations_in_a_simulation(family, names, tmp_path):
    result = simulate(ClaimDesigner(subgroup="m", populations=family), SCENARIO, **SMALL)
    cells = read(simulation_report(result, tmp_path / "a.html"))[1]["Measure"].squeeze()
    claims = cells[cells.index.str.startswith("Claim for")]
    assert claims.index.tolist() == [f"Claim for {name}" for name in names]
    rates = [result.trials[f"claim_{name}"].mean() for name in family]
    assert claims.map(share).tolist() == pytest.approx(rates, abs=0.005)


@pytest.mark.parametrize(("family", "names"), FAMILIES)
def test_populations_in_a_real_trial(family, names, tmp_path):
    X, y = trial()
    design = ClaimDesigner(subgroup="m", populations=family).fit(X[:200], y[:200])
    text, _ = read(interim_report(design, tmp_path / "a.html", claim=next(iter(family))))
    assert f"enrol only {names[0]}." in text
    assert f"A claim for {names[0]}, at" in text
    ticks = ObjectiveDisplay.from_estimator(design).ax_.get_yticklabels()
    assert [x.get_text().replace("\n", " ") for x in ticks] == [f"{names[0]} (chosen)", names[1]]
    test = ClosedTest(design).fit(X, y)
    assert read(final_report(test, tmp_path / "b.html"))[1]["Population"].index.tolist() == names


def test_a_hazard_ratio_is_everyones_only_if_it_holds_everyone(tmp_path):
    X, y = trial()
    design = KLEnrichmentDesigner(subgroup="m").fit(X[:200], y[:200])
    for members, name in [(["2"], '"baseline"'), ("baseline", "all enrolled")]:
        ratios = hazard_ratios(
            np.arange(1.0, 201),
            np.ones(200),
            y["treatment"][:200],
            subgroup=X["m"][:200],
            populations={"baseline": members},
        )
        path = interim_report(design, tmp_path / "a.html", hazard_ratios=ratios, overwrite=True)
        assert read(path)[1]["Events and hazard ratios"].index.tolist() == [name]


def test_one_name_for_different_populations_in_two_designs(tmp_path):
    designs = {
        "part": ClaimDesigner(subgroup="m", populations={"baseline": ["2"], "all": "baseline"}),
        "whole": ClaimDesigner(subgroup="m", populations=["2", "baseline"]),
    }
    table = compare(designs, {"gap": SCENARIO}, **SMALL)
    cells = read(simulation_report(table, tmp_path / "a.html"))[1]["gap"]
    assert cells.loc["Claim for everyone"].astype(bool).tolist() == [False, True]
    assert cells.loc['Claim for "baseline" (subgroup 2)'].astype(bool).tolist() == [True, False]


def test_shares_by_label_or_else_by_position(tmp_path):
    design = KLEnrichmentDesigner(subgroup="m")
    labelled = SubgroupScenario({"a_mc_error": 0, "a_sd": 0.4})
    text, _ = read(simulation_report(simulate(design, labelled, **SMALL), tmp_path / "a.html"))
    assert "Share of subgroup a_mc_error: SD" in text
    assert "Share of subgroup a_sd: SD" in text
    drawn = CovariateScenario(lambda n, rng: pd.DataFrame({"m": rng.integers(1, 3, n)}), 0.2)
    result = simulate(design, drawn, **SMALL | {"n_trials": 3}, closed_test=True)
    text, _ = read(simulation_report(result, tmp_path / "b.html"))
    assert "Share of the 2nd subgroup in sorted order" in text
    assert "Share of subgroup 1" not in text
    assert "Claim for subgroup 2" in text


def test_names_that_would_share_a_column_are_refused(tmp_path):
    design = ClaimDesigner(subgroup="m", populations={"b": ["2"], "b_mc_error": "baseline"})
    with pytest.raises(ValueError, match="Rename one population"):
        compare([design], [SCENARIO], **SMALL)
    with pytest.raises(ValueError, match="1 and '1' print alike"):
        simulate(design.set_params(populations={1: ["2"], "1": "baseline"}), SCENARIO, **SMALL)
    plain = KLEnrichmentDesigner(subgroup="m")
    with pytest.raises(ValueError, match="designs have names that print alike"):
        simulation_report(compare({1: plain, "1": plain}, [SCENARIO], **SMALL), tmp_path / "a.html")


def test_a_table_from_an_earlier_release(tmp_path):
    table = compare([ClaimDesigner(subgroup="m")], [SCENARIO], **SMALL)
    for name in ("measures", "labels", "rejects_by_claims"):
        del table.attrs["studies"][0][name]
    assert 'Claim for "2"' in read(simulation_report(table, tmp_path / "a.html"))[0]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (
            {
                "closed_test": ClosedTest(efficacy="pocock"),
                "sequential_test": SequentialTest(efficacy=None, futility=0.1),
            },
            [
                "that the closed test stops before then",
                "Every early stop for efficacy is the closed test's",
                "Stops for its claims at look 1",
            ],
        ),
        (
            {"closed_test": ClosedTest(efficacy="pocock"), "sequential_test": SequentialTest()},
            ["Stops for its claims or the overall test at look 1"],
        ),
        (
            {"sequential_test": SequentialTest()},
            ["that the sequential test stops before then", "Stops for efficacy at look 1"],
        ),
        ({"futility": 0.1}, ["that the futility rule stops before then"]),
    ],
)
def test_each_stop_belongs_to_its_own_test(options, said, tmp_path):
    result = simulate(ClaimDesigner(subgroup="m"), SCENARIO, **SMALL, **options)
    text, _ = read(simulation_report(result, tmp_path / "a.html"))
    assert "all kept for the end" not in text + " ".join(result.summary().notes)
    for phrase in said:
        assert phrase in text


def test_a_test_that_nothing_stops_keeps_its_level_for_the_end(tmp_path):
    result = simulate(ClaimDesigner(subgroup="m"), SCENARIO, **SMALL)
    assert "all kept for the end" in read(simulation_report(result, tmp_path / "a.html"))[0]


def test_claims_are_not_shown_as_the_overall_test(tmp_path):
    test = ClosedTest(efficacy="pocock", alpha=0.01)
    null = SubgroupScenario([0, 0])
    table = compare([KLEnrichmentDesigner(subgroup=0)], [null], closed_test=test, **SMALL)
    text, _ = read(simulation_report(table, tmp_path / "a.html"))
    assert "Any claim" in text
    assert "Overall test passes" not in text
    legend = ComparisonDisplay.from_table(table).ax_[0].get_legend()
    assert legend.get_texts()[-1].get_text() == "nominal, 0.01"


def test_a_real_trial_that_stops_for_its_claims(tmp_path):
    X, y = trial((1.0, 1.0))
    X, y = X[:200], y[:200]
    design = ClaimDesigner(subgroup="m").fit(X, y)
    closed = ClosedTest(design, efficacy="pocock").fit(X, y)
    sequential = SequentialTest(design, efficacy=None, futility=0.5, effect=-1).fit(X, y)
    assert (closed.decision_, sequential.decision_) == ("efficacy", "futility")
    path = tmp_path / "a.html"
    interim, _ = read(interim_report(design, path, sequential_test=sequential, closed_test=closed))
    final, _ = read(final_report(sequential, tmp_path / "b.html", closed_test=closed))
    assert "all kept for the end" not in interim + final
    assert "The trial stopped for the closed test's claims after Stage 1" in final


def test_settings_changed_afterwards_change_nothing(tmp_path):
    X, y = trial((0.1, 0.2))
    design = ClaimDesigner(subgroup="m", populations={"high": ["2"], "all": "baseline"})
    design.fit(X[:200], y[:200])
    test = ClosedTest(efficacy="pocock")
    result = simulate(design, SCENARIO, closed_test=test, **SMALL)

    def pages():
        paths = [
            interim_report(design, tmp_path / "a.html", overwrite=True),
            simulation_report(result, tmp_path / "b.html", overwrite=True),
        ]
        texts = [read(path)[0] for path in paths]
        return [re.sub(r"\d\d:\d\d UTC", "", text) for text in texts], repr(result)

    before = pages()
    design.set_params(alpha=0.2, penalty=3.0, populations=None, stage1_fraction=0.3)
    test.set_params(alpha=0.3, efficacy=None)
    assert pages() == before


def test_the_records_of_the_studies_are_not_copied_for_each_one(tmp_path):
    class Counted:
        copies = 0

        def __deepcopy__(self, memo):
            self.copies += 1
            return self

    def copies(n_scenarios):
        designs = {x: KLEnrichmentDesigner(subgroup=0, penalty=x) for x in (1, 2)}
        scenarios = {k: SubgroupScenario([0, k / 10]) for k in range(n_scenarios)}
        table = compare(designs, scenarios, **SMALL)
        table.attrs["counted"] = counted = Counted()
        simulation_report(table, tmp_path / f"{n_scenarios}.html")
        ComparisonDisplay.from_table(table)
        assert len(table.attrs["studies"]) == 2 * n_scenarios
        return counted.copies

    assert copies(2) == copies(5)
