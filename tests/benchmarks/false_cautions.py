"""How often an analysis doubts its own error rate, or its design, on trials that give it no cause."""

import argparse
import warnings
from collections import Counter

import numpy as np
import timing  # noqa: F401  (one thread)
from hard_nulls.conditions import Cell
from hard_nulls.hard_runs import analysis_of, design_of, enrol, opening_of
from joblib import Parallel, delayed

from skenrich import EnrichmentWarning

PHRASES = {
    "liberal": "so the test of",
    "selective loss": "Who has an outcome depends",
    "heavy weights": "A few outcomes stand for many",
    "weighting failed": "weighting cannot make",
    "unweighted": "Weighting cannot allow",
    "drift": "lost their outcomes in different stages",
    "stand-ins": "Later stages lack many",
    "unfinished stage": "the stage is unfinished",
    "assumed propensity": "at the assumed probability",
    "disagreement": "was fitted",
    "swapped": "the other way round",
    "search": "A search chose",
    "generator": "is a generator",
}
_LOST = {"missing": "at random", "strong_prognosis": True}
_TILT = {"design": "tilt", "adjusted": True}
# Outcomes are lost completely at random, in 15% of subjects.
KINDS = {
    "normal, 2:1, N = 120": (Cell(allocation="2:1"), 120),
    "skewed, 1:1, dropped": (
        Cell(design="kl", analysis="estimator", outcome="skewed", **_LOST),
        600,
    ),
    "rare binary, 1:1, dropped": (Cell(outcome="binary", **_LOST), 600),
    "rare binary, 2:1, score": (Cell(outcome="binary", allocation="2:1", statistic="score"), 600),
    "weighted, N = 200": (Cell(design="kl", analysis="estimator", policy="weight", **_LOST), 200),
    "a tilt, dropped": (Cell(analysis="estimator", allocation="1:2", **_TILT, **_LOST), 600),
    "a tilt, weighted": (Cell(policy="weight", **_TILT, **_LOST), 600),
    "three looks, dropped": (Cell(analysis="sequential", n_looks=3, **_LOST), 600),
}


def alarms(cell, n_subjects, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        try:
            designs, X, y = enrol(cell, np.random.default_rng(seed), n_subjects)
        except ValueError:  # a small trial can have an empty cell
            return []
        warnings.simplefilter("always", EnrichmentWarning)
        early = y[y["stage"] == 1]
        if cell.allocation == "1:1":
            early["propensity"] = np.nan
            design_of(cell).fit(X[: len(early)], early)
        analysis_of(cell, designs[-1]).fit(X, y)
        if cell.n_looks > 1:
            rows = y["stage"] < len(designs) + 1
            analysis_of(cell, designs[-1]).fit(X[rows], y[rows])
    return {"analysed", *(name_of(str(warning.message)) for warning in caught)}


def name_of(message):
    """A warning that is not listed, or that has been reworded, is counted under its first words."""
    names = (name for name, phrase in PHRASES.items() if phrase in message)
    return next(names, opening_of(message))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000, help="of each kind")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    for number, (kind, settings) in enumerate(KINDS.items()):
        runs = (delayed(alarms)(*settings, [number, x]) for x in range(arguments.trials))
        found = Parallel(arguments.jobs)(runs)
        print(f"{kind}: {dict(Counter(name for names in found for name in names))}", flush=True)
