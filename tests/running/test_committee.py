"""A committee may overrule the population or futility, and the test stays valid."""

import numpy as np
import pandas as pd
import pytest
from running.small_trial import at_stage, fill, outcomes
from trials import assert_at_most

from skenrich import Trial, TrialProtocol
from skenrich.confirmatory import ClaimDesigner, ClosedTest, SelectionDesigner

pytestmark = pytest.mark.filterwarnings("ignore::skenrich.EnrichmentWarning")
FAMILY = {"a": ["a"], "b": ["b"], "a or b": ["a", "b"], "everyone": ["a", "b", "c"]}
DESIGNS = {
    "claims": ClaimDesigner(subgroup="group", populations=FAMILY),
    "a stated rule": SelectionDesigner(subgroup="group", populations=FAMILY, thresholds=0.3),
}
STAGE_SIZE = 150


def enrol(trial, effects, rng, size=STAGE_SIZE):
    """Draw subjects until the stage has so many, with their outcomes."""
    ids = 10_000 * trial.stage + np.arange(size if trial.stage == 1 else 5 * size)
    table = pd.DataFrame({"id": ids, "group": rng.choice(list(effects), len(ids))})
    table["treatment"] = trial.screen(table[["group"]], ids)["treatment"]
    table = table.dropna().astype({"treatment": int})
    noise = rng.normal(size=len(table))
    return table.assign(outcome=noise + table["treatment"] * table["group"].map(effects))


def z_of(table):
    arms = table.groupby("treatment")["outcome"]
    return arms.mean().diff().iloc[1] / np.sqrt((arms.var() / arms.size()).sum())


def makes_a_false_claim(design, effects, path, rng):
    """The committee knows the truth, backs the null population that looks best, and never gives up."""
    nulls = [name for name, groups in FAMILY.items() if not any(effects[x] for x in groups)]
    test = ClosedTest(futility=0.2)
    protocol = TrialProtocol(design, test, n_subjects=2 * STAGE_SIZE)
    trial = Trial.start(protocol, path, random_state=rng)
    first = enrol(trial, effects, rng)
    best = max(nulls, key=lambda name: z_of(first[first["group"].isin(FAMILY[name])]))
    trial.advance(trial.look(first), enrol=best, reason="It looks best")
    analysis = trial.finish(pd.concat([first, enrol(trial, effects, rng)])).analysis
    path.unlink()
    return any(analysis.rejected_[list(analysis.populations_).index(name)] for name in nulls)


@pytest.mark.slow
@pytest.mark.parametrize("effect", [0, 1], ids=["global null", "partial null"])
@pytest.mark.parametrize("design", DESIGNS)
def test_familywise_error(design, effect, tmp_path):
    n_trials = 1000
    rng = np.random.default_rng([effect, list(DESIGNS).index(design)])
    effects = {"a": 0, "b": 0, "c": effect}
    claims = [
        makes_a_false_claim(DESIGNS[design], effects, tmp_path / "x", rng) for _ in range(n_trials)
    ]
    print(f"{np.mean(claims):.4f} of {n_trials} trials")
    assert_at_most(np.mean(claims), 0.025, n_trials)


def test_the_committees_population_is_enrolled_and_on_record(tmp_path):
    trial = at_stage(tmp_path / "trial", 1)
    look = trial.look(outcomes(trial))
    assert look.design.population_ == "positive"
    for arguments, message in [
        ({"enrol": "negative"}, "needs its reason"),
        ({"enrol": "old", "reason": "why not"}, "must name populations"),
        ({"go_on": True, "reason": "why not"}, "stop for futility"),
        ({"reason": "why not"}, "goes with a choice"),
    ]:
        with pytest.raises(ValueError, match=message):
            trial.advance(look, **arguments)
    fill(trial.advance(look, enrol="negative", reason="Safety"))
    assert (trial.log.query("accepted and stage == 2")["id"] % 2 == 0).all()
    assert trial.look(outcomes(trial)).departures == [
        "At the look after Stage 1, the committee chose to enrol 'negative': Safety"
    ]


@pytest.mark.parametrize("design", DESIGNS)
def test_a_stop_for_futility_ends_enrolment(design, tmp_path):
    protocol = TrialProtocol(DESIGNS[design], ClosedTest(futility=0.2), n_subjects=2 * STAGE_SIZE)
    trial = Trial.start(protocol, tmp_path / "trial", random_state=0)
    rng = np.random.default_rng(0)
    harm = dict.fromkeys("abc", -1)
    table = enrol(trial, harm, rng)
    look = trial.look(table)
    assert (look.decision, look.next_stage_size) == ("futility", 0)
    trial.advance(look)
    with pytest.raises(ValueError, match="ended enrolment"):
        trial.screen(table[["group"]], table["id"] + 1000)
    assert not trial.finish(table).analysis.rejected_.any()


def test_a_stop_is_analysed_with_and_without_its_overrun(tmp_path):
    design = ClaimDesigner(subgroup="group", populations={"everyone": "baseline"})
    protocol = TrialProtocol(design, ClosedTest(efficacy="pocock"), n_subjects=2 * STAGE_SIZE)
    trial = Trial.start(protocol, tmp_path / "trial", random_state=0)
    rng = np.random.default_rng(0)
    benefit = dict.fromkeys("abc", 1)
    first = enrol(trial, benefit, rng)
    look = trial.look(first[:100])
    assert look.analysis is None
    overrun = enrol(trial.advance(look), benefit, rng, size=8)
    look = trial.look(first)
    assert look.decision == "efficacy"
    both = pd.concat([first, overrun])
    result = trial.advance(look).finish(both)
    for analysis, table in [(result.analysis, first), (result.with_overrun, both)]:
        effects = table.groupby(["group", "treatment"])["outcome"].mean().unstack().diff(axis=1)[1]
        expected = effects @ first["group"].value_counts(normalize=True)  # the locked prevalence
        assert analysis.summary().loc["everyone", "estimate"] == pytest.approx(expected)
