"""A user's program, written against the third release. It uses public names only.

From `tests/`, `python -m released.third_program FOLDER` writes its values, a locked design of each
kind, and each trial's file as it stands partway through the trial's steps. Those in `third/` came
from commit 9bcf0bd, and are never regenerated.
"""

import json
import shutil
import sys
import tempfile
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import Ridge

from skenrich import (
    AdaptiveATEEstimator,
    KLEnrichmentDesigner,
    TiltSampler,
    Trial,
    TrialProtocol,
    save_design,
    trial_outcomes,
)
from skenrich.baselines import EnrichedGridHolm, HardCutoff, NonAdaptive, PickTheWinner
from skenrich.confirmatory import (
    ClaimDesigner,
    ClosedTest,
    CriteriaDesigner,
    SelectionDesigner,
    SequentialTest,
)
from skenrich.learners import BorrowingLearner

HERE = Path(__file__).parent / "third"
COLUMNS = ["marker", "age", "group"]
FAMILY = {"high": ["high"], "everyone": "baseline"}
FIRST_DAY = pd.Timestamp("2021-01-04")
N_STAGE, SEED = 80, 2


def invent_subjects(size, seed):
    """Invent candidates, one a day. NumPy never changes RandomState's draws."""
    rng = np.random.RandomState(seed)
    marker = rng.normal(size=size).round(2)
    columns = {
        "number": 1001 + np.arange(size),
        "code": [f"S-{row:04}" for row in range(size)],
        "day": np.arange(size),
        "marker": marker,
        "age": rng.randint(40, 80, size),
        "group": np.where(marker > 0, "high", "low"),
        "site": rng.choice(["north", "south"], size),
        "kind": rng.choice(["common", "usual", "rare"], size, p=[0.46, 0.46, 0.08]),
        "lab": np.exp(rng.normal(size=size)).round(2),
        "arm": rng.randint(2, size=size),
        "noise": rng.normal(size=size),
        "wait": rng.exponential(size=size),
        "luck": rng.uniform(size=size),
    }
    return pd.DataFrame(columns)


SUBJECTS = invent_subjects(900, 0)


# What befalls the subjects in their arms.


def continuous(subjects, benefit=1.0):
    effect = benefit * (0.3 + 0.5 * subjects["marker"])
    return (0.04 * subjects["age"] + subjects["noise"] + effect * subjects["arm"]).round(3)


def binary(subjects):
    return (continuous(subjects) > 2.6).astype(int)


def some_lost(subjects):
    return continuous(subjects, benefit=0.5).mask(subjects["luck"] < 0.08)


def lost_by_marker(subjects):
    """The treated with a high marker are often lost, and the outcome is curved in the marker."""
    chance = 1 / (1 + np.exp(1.2 - 2 * subjects["arm"] * subjects["marker"]))
    return (subjects["noise"] - subjects["marker"] ** 2).round(3).mask(subjects["luck"] < chance)


def days_to_event(subjects):
    gain = 0.6 * subjects["arm"] * (subjects["marker"] > 0)
    return np.ceil(60 * subjects["wait"] * np.exp(gain - 0.02 * (subjects["age"] - 60)))


def days_by_lab(subjects):
    """The hazard is proportional to a log-normal laboratory value."""
    return np.ceil(50 * subjects["wait"] / subjects["lab"] / 1.3 ** subjects["arm"])


# Earlier evidence to borrow.


def earlier_trial():
    earlier = invent_subjects(60, 1)
    return earlier[COLUMNS], trial_outcomes(continuous(earlier), earlier["arm"])


def earlier_model():
    """The coefficients are rounded, so that the model is the same on every processor."""
    earlier = invent_subjects(60, 1)
    model = Ridge().fit(earlier[["marker", "age"]], 0.3 + 0.5 * earlier["marker"])
    model.coef_, model.intercept_ = model.coef_.round(3), model.intercept_.round(3)
    return model


def earlier_belief(X):
    return 0.4 * X["marker"]


def borrowing(earlier):
    return KLEnrichmentDesigner(
        BorrowingLearner(earlier), penalty="auto", min_acceptance_rate=0.4, random_state=1
    )


# Designs that are locked and used without a protocol.


def designs():
    return {
        "subgroups": KLEnrichmentDesigner(subgroup="group", penalty=2.0),
        "tilt": KLEnrichmentDesigner(penalty="auto", min_acceptance_rate=0.4, random_state=1),
        "claims": ClaimDesigner(subgroup="group", populations=FAMILY),
        "selection": SelectionDesigner(subgroup="group", populations=FAMILY, thresholds=0.0),
        "criteria": CriteriaDesigner(max_conditions=1),
        "grid": EnrichedGridHolm(subgroup="group"),
        "winner": PickTheWinner(subgroup="group"),
        "cutoff": HardCutoff(random_state=1),
        "nonadaptive": NonAdaptive(subgroup="group"),
        "earlier_trial": borrowing(earlier_trial()),
        "earlier_model": borrowing(earlier_model()),
        "earlier_function": borrowing(earlier_belief),
    }


def fit_design(kind):
    early = SUBJECTS[:N_STAGE]
    return designs()[kind].fit(early[COLUMNS], trial_outcomes(continuous(early), early["arm"]))


def use_design(kind, design):
    """Enrol Stage 2 by a fitted design, and analyse both stages."""
    candidates = SUBJECTS[N_STAGE:]
    sampler = TiltSampler(design, n_subjects=N_STAGE, random_state=SEED)
    decisions = sampler.screen(candidates[COLUMNS], ids=candidates["code"])
    arms = decisions.loc[decisions["accepted"], "treatment"].astype(int)
    both = pd.concat([SUBJECTS[:N_STAGE], candidates.loc[arms.index].assign(arm=arms)])
    y = trial_outcomes(continuous(both), both["arm"], stage=np.repeat([1, 2], N_STAGE))
    analyses = {"estimator": AdaptiveATEEstimator(design, random_state=3)}
    if kind in ("claims", "selection", "criteria", "winner", "tilt"):
        analyses["closed"] = ClosedTest(design)
    values = {"plan": describe_plan(design, COLUMNS), "arms": "".join(map(str, arms))}
    for name, analysis in analyses.items():
        values[name] = describe_analysis(analysis.fit(both[COLUMNS], y))
    if kind in ("selection", "criteria", "winner"):
        values["selected"] = describe_selected(analyses["closed"])
    return values


def describe_plan(design, columns):
    X = SUBJECTS[list(columns)][:6]
    return [design.acceptance_rate_, *design.predict(X), *design.acceptance_probability(X)]


def describe_analysis(test):
    if isinstance(test, ClosedTest):
        return [*test.pvalues_adjusted_, *test.effects_, *test.conf_int().to_numpy().ravel()]
    return [test.ate_, test.pvalue_, *test.conf_int()]


def describe_selected(test):
    columns = ["naive", "unbiased", "median", "ci_lower", "ci_upper"]
    return test.selected_effects()[columns].to_numpy(float).ravel()


# Trials that run a protocol. Each step takes the story and the trial, and returns its values.


@dataclass(frozen=True)
class Story:
    """A trial, whose file is stored after the steps `before` and goes on with the steps `after`."""

    protocol: TrialProtocol
    outcome: object
    before: list
    after: list
    columns: tuple = tuple(COLUMNS)
    ids: str = "code"
    clock: str | None = None  # "dates", or "days" for day numbers

    def date(self, day):
        if self.clock == "dates":
            return FIRST_DAY + pd.to_timedelta(day, unit="D")
        return day if self.clock == "days" else None

    def export(self, trial, wait):
        """Return the outcomes and their cut-off, `wait` days after the latest candidate came."""
        log = trial.log
        cut_off, log = len(log) - 1 + wait, log[log["accepted"]]
        subjects = SUBJECTS.set_index(self.ids).loc[log["id"]]
        subjects["arm"] = log["treatment"].to_numpy(int)
        outcome = self.outcome(subjects)
        if self.protocol.endpoint == "survival":
            last = subjects["day"] + outcome
            columns = {"date": self.date(last.clip(upper=cut_off)), "event": 1 * (last <= cut_off)}
        else:
            columns = {"outcome": outcome, "lost": 1 * outcome.isna()}
        return pd.DataFrame(columns).rename_axis("id").reset_index(), self.date(cut_off)


def screen(story, trial, n=400):
    """Screen the next `n` candidates, or as many as fill the stage."""
    new = SUBJECTS[len(trial.log) :][:n]
    trial.screen(new[list(story.columns)], ids=new[story.ids], date=story.date(new["day"]))
    return {"arms": "".join(trial.log["treatment"].astype("string").fillna("-"))}


def record(story, trial, n):
    """Enrol the next `n` candidates, whom another system randomised."""
    new = SUBJECTS[len(trial.log) :][:n]
    trial.record(new[list(story.columns)], ids=new[story.ids], treatment=new["arm"])
    return {"enrolled": [trial.log["accepted"].sum()]}


def correct(story, trial):
    subject = SUBJECTS[3:4].assign(age=lambda row: row["age"] + 1)
    trial.correct(subject[list(story.columns)], ids=subject[story.ids], reason="A wrong birthday.")
    return {}


def look(story, trial, **choice):
    outcomes, date = story.export(trial, 0)
    seen = trial.look(outcomes, date=date)
    trial.advance(seen, **choice)
    values = {
        "decision": seen.decision,
        "counts": [seen.next_stage_size, trial.stage, len(seen.departures)],
        "plan": describe_plan(seen.design, story.columns),
    }
    if seen.analysis is not None:
        values["analysis"] = describe_analysis(seen.analysis)
    return values


def finish(story, trial, selected=False):
    outcomes, date = story.export(trial, 300)
    result = trial.finish(outcomes, date=date)
    values = {
        "analysis": describe_analysis(result.analysis),
        "departures": [len(result.departures)],
    }
    if selected:
        values["selected"] = describe_selected(result.analysis)
    return values


def stories():
    """Return trials that are stored within a stage, after a stop, and when finished."""
    protocol = partial(TrialProtocol, n_subjects=2 * N_STAGE)
    some, estimate = partial(screen, n=25), partial(finish, selected=True)
    into_stage2, to_the_end = [screen, look, some], [screen, finish]
    whole = [screen, look, screen, finish]
    overrule = partial(look, enrol="everyone", reason="The committee wants to learn about all.")
    go_on = partial(look, go_on=True, reason="A secondary endpoint is promising.")
    chosen = partial(SelectionDesigner, subgroup="group", populations=FAMILY)
    claims = ClaimDesigner(subgroup="group", populations=FAMILY)
    mild = KLEnrichmentDesigner(subgroup="group", penalty=3.0)
    harm = partial(continuous, benefit=-1.0)
    return {
        "stage1_blocks": Story(
            protocol(claims, block_size=4, stratify_by="site"),
            continuous,
            [some, correct, some],
            whole,
            columns=(*COLUMNS, "site"),
            clock="dates",
        ),
        "stage2_binary": Story(
            protocol(chosen(best=1), endpoint="binary", block_size=4),
            binary,
            into_stage2,
            [screen, estimate],
            ids="number",
        ),
        "stage2_hazards": Story(
            protocol(claims, endpoint="survival", events=110),
            days_to_event,
            into_stage2,
            [screen, estimate],
            clock="dates",
        ),
        "stage2_restricted_mean": Story(
            protocol(mild, endpoint="survival", horizon=40),
            days_to_event,
            into_stage2,
            to_the_end,
            ids="number",
            clock="days",
        ),
        "stage2_criteria": Story(
            protocol(CriteriaDesigner(max_conditions=1)), continuous, into_stage2, to_the_end
        ),
        "stage2_overruled": Story(
            protocol(chosen(best=1)), continuous, [screen, overrule, some], [screen, estimate]
        ),
        "stage2_past_futility": Story(
            protocol(NonAdaptive(subgroup="group"), SequentialTest(futility=0.2)),
            harm,
            [screen, go_on, some],
            to_the_end,
        ),
        "stage2_earlier_trial": Story(
            protocol(borrowing(earlier_trial())), continuous, into_stage2, to_the_end
        ),
        "stage2_earlier_function": Story(
            protocol(borrowing(earlier_belief)), continuous, into_stage2, to_the_end
        ),
        "stage1_earlier_model": Story(
            protocol(borrowing(earlier_model())), continuous, [some], whole
        ),
        "stage3_looks": Story(
            protocol(
                chosen(thresholds=-0.2, looks=[1 / 3, 2 / 3], missing="drop"),
                ClosedTest(efficacy="obrien-fleming", missing="drop"),
                n_subjects=3 * N_STAGE,
            ),
            some_lost,
            [screen, look, screen, look, some],
            [screen, estimate],
        ),
        "stopped_efficacy": Story(
            protocol(mild, SequentialTest(efficacy="pocock")),
            lambda subjects: continuous(subjects) + subjects["arm"],
            [partial(record, n=N_STAGE), look],
            [finish],
            ids="number",
        ),
        "stopped_by_design": Story(
            protocol(chosen(thresholds=0.5)), harm, [screen, look], [finish]
        ),
        "finished_winner": Story(
            protocol(PickTheWinner(subgroup="group"), ClosedTest()),
            continuous,
            [screen, correct, look, screen, estimate],
            [estimate],
        ),
        "finished_grid": Story(
            protocol(EnrichedGridHolm(subgroup="group"), endpoint="binary"), binary, whole, [finish]
        ),
        "finished_cutoff": Story(
            protocol(HardCutoff(random_state=1), endpoint="survival", events=110),
            days_to_event,
            whole,
            [finish],
            clock="dates",
        ),
    }


def stories_with_wrong_results():
    """Return trials in which a look has fixed a statistic that the third release got wrong."""
    protocol = partial(TrialProtocol, n_subjects=2 * N_STAGE)
    some, to_the_end = partial(screen, n=25), [screen, finish]
    mild = KLEnrichmentDesigner(subgroup="site", penalty=3.0)
    return {
        "wrong_weighting": Story(
            protocol(mild, SequentialTest(outcome_learner="ridge"), n_subjects=4 * N_STAGE),
            lost_by_marker,
            [screen, look, some],
            to_the_end,
            columns=("marker", "age", "lab", "site"),
        ),
        "wrong_margin": Story(
            protocol(
                mild,
                SequentialTest(margin=1.3, outcome_learner="ridge"),
                endpoint="survival",
                events=110,
            ),
            days_by_lab,
            [screen, look, partial(screen, n=60), look],
            to_the_end,
            columns=("age", "lab", "site"),
            clock="dates",
        ),
        "wrong_small_cells": Story(
            protocol(
                NonAdaptive(subgroup="kind", looks=[1 / 3, 2 / 3]),
                ClosedTest(populations={"everyone": "baseline"}, efficacy="obrien-fleming"),
                n_subjects=3 * N_STAGE,
            ),
            continuous,
            [screen, look, screen, look, some],
            to_the_end,
            columns=("kind",),
        ),
    }


def start(story, path):
    return Trial.start(story.protocol, path, random_state=SEED)


def take_steps(story, trial, part):
    """Take the steps of one part of a story, "before" or "after", and return their values."""
    return {
        f"{part} {index}, {name}": value
        for index, step in enumerate(getattr(story, part))
        for name, value in step(story, trial).items()
    }


def write(folder):
    warnings.simplefilter("ignore")
    values = {}
    for kind in designs():
        design = fit_design(kind)
        save_design(design, folder / f"{kind}.json")
        values[kind] = use_design(kind, design)
    for kind, story in (stories() | stories_with_wrong_results()).items():
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, f"{kind}.sqlite")
            trial = start(story, path)
            values[kind] = take_steps(story, trial, "before")
            shutil.copy(path, folder)
            values[kind] |= take_steps(story, trial, "after")
    lines = [
        f"{json.dumps(name)}: {json.dumps(part, default=lambda x: x.tolist())}"
        for name, part in values.items()
    ]
    (folder / "values.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    # A function of an imported module is pickled by its name, which any version of Python can load.
    from released import third_program

    third_program.write(Path(sys.argv[1]))
