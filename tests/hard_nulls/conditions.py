"""The conditions of the hard nulls, and a small set of cells that holds every pair of them.

A new feature adds a level to `FACTORS` or `SURVIVAL_FACTORS`, says in `is_possible` what it cannot be
combined with, and is put to use in `hard_runs.py`.
"""

import functools
import itertools
import random
from typing import NamedTuple

FACTORS = {
    "design": ("kl", "claims", "tilt"),
    "n_looks": (1, 3),
    "outcome": ("normal", "skewed", "binary"),
    "allocation": ("1:1", "2:1", "1:2"),
    "missing": ("none", "by covariate and arm", "heavy"),
    "strong_prognosis": (False, True),
    "drift": (False, True),
    "blocks": (False, True),
    "null": ("global", "one subgroup", "on average"),
    "analysis": (
        "estimator",
        "baseline",
        "weighted",
        "stage-adjusted",
        "bootstrap",
        "closed",
        "closed, stopping",
        "sequential",
        "sequential, enlarged",
    ),
    "policy": ("drop", "weight"),
    "scale": ("difference", "ratio", "odds_ratio"),
    "margin": (False, True),
    "statistic": ("wald", "score"),
    "adjusted": (False, True),
    "greater_is_better": (True, False),
}
SURVIVAL_FACTORS = {
    "design": ("kl", "claims", "tilt"),
    "n_looks": (1, 2),
    "outcome": ("survival",),
    "allocation": ("1:1", "2:1", "1:2"),
    "dropout": ("none", "by arm", "by covariate", "by both"),
    "strong_prognosis": (False, True),
    "immature": (False, True),
    "null": ("global", "one subgroup, delayed"),
    "analysis": ("estimator", "weighted", "closed", "closed, stopping", "sequential, enlarged"),
    "margin": (False, True),
    "adjusted": (False, True),
}
_N_CANDIDATES = 20_000


class Cell(NamedTuple):
    design: str = "claims"
    n_looks: int = 1
    outcome: str = "normal"
    allocation: str = "1:1"
    missing: str = "none"
    strong_prognosis: bool = False
    drift: bool = False
    blocks: bool = False
    null: str = "global"
    analysis: str = "closed"
    policy: str = "drop"
    scale: str = "difference"
    margin: bool = False
    statistic: str = "wald"
    adjusted: bool = False
    greater_is_better: bool = True
    dropout: str = "none"
    immature: bool = False
    horizon: bool = False
    rule: str = ""  # of selection
    misled: bool | str = False  # by an earlier trial, which showed a benefit that this one lacks
    shape: str = ""  # of a prognosis that the working models miss
    n_more_columns: int = 0
    rare_noise: float = 0  # if it is not 0, the subgroups are six sites, of which two are rare
    through_trial: bool = False  # whether a protocol is run in a Trial's file


def is_possible(cell):
    """Whether the library offers this analysis, and the null is one of its own."""
    is_tilt = cell.design == "tilt"
    if cell.outcome != "binary" and (cell.scale == "odds_ratio" or cell.statistic == "score"):
        return False
    if cell.missing == "none" and cell.policy == "weight":
        return False
    if is_tilt and not cell.adjusted:
        return False
    if is_tilt and cell.analysis in ("stage-adjusted", "bootstrap", "closed, stopping"):
        return False
    if not is_tilt and cell.analysis == "weighted":
        return False
    if cell.analysis == "bootstrap" and (cell.n_looks > 1 or cell.adjusted):
        return False
    # An enriched population does benefit here, so only a claim for everyone can be false.
    return cell.null != "on average" or cell.analysis.startswith(("baseline", "closed"))


def pairs_of(cell, factors=FACTORS):
    """A partial null is far from least favourable, so it does not count for the other factors' pairs."""
    pairs = set(itertools.combinations([(name, getattr(cell, name)) for name in factors], 2))
    if cell.null == "global":
        return pairs
    return {pair for pair in pairs if ("null", cell.null) in pair}


def candidates(factors=FACTORS):
    # Python promises the same stream from random() in every version.
    rng = random.Random(0)
    for _ in range(_N_CANDIDATES):
        cell = Cell(**{name: x[int(rng.random() * len(x))] for name, x in factors.items()})
        if is_possible(cell):
            yield cell


def covering_cells(factors=FACTORS):
    """Each cell is the one that adds the most pairs which are still missing."""
    pairs = {cell: pairs_of(cell, factors) for cell in candidates(factors)}
    missing = set().union(*pairs.values())
    cells = []
    while missing:
        cells.append(max(pairs, key=lambda cell: len(pairs[cell] & missing)))
        missing -= pairs[cells[-1]]
    return cells


# Three or more conditions that are hard together, which pairs alone need not bring about.
_RARE = Cell(outcome="binary", statistic="score")
_LOST = Cell(missing="heavy", policy="weight", strong_prognosis=True)
_SELECTED = Cell(missing="by covariate and arm", policy="weight", strong_prognosis=True)
SHARP_CELLS = [
    _RARE._replace(allocation="2:1"),
    _RARE._replace(allocation="2:1", statistic="wald"),
    _RARE._replace(allocation="1:2", n_looks=3, analysis="closed, stopping"),
    _RARE._replace(allocation="1:2", design="tilt", analysis="weighted", adjusted=True),
    _RARE._replace(margin=True, design="kl", analysis="estimator", greater_is_better=False),
    _LOST,
    Cell(design="kl", null="one subgroup", outcome="skewed", adjusted=True),
    _LOST._replace(design="kl", missing="total"),
    _LOST._replace(design="kl", analysis="estimator", drift=True),
    _LOST._replace(design="kl", analysis="estimator", policy="drop"),
    _LOST._replace(design="tilt", analysis="sequential", adjusted=True),
    _SELECTED,
    _SELECTED._replace(design="tilt", analysis="weighted", adjusted=True),
    Cell(outcome="skewed", allocation="2:1", strong_prognosis=True, adjusted=True),
]
_TIMED = Cell(outcome="survival", strong_prognosis=True)
_TILTED = _TIMED._replace(design="tilt", adjusted=True)
SHARP_SURVIVAL_CELLS = [
    _TILTED._replace(dropout="by arm"),
    _TILTED._replace(dropout="by arm", analysis="weighted"),
    _TILTED._replace(dropout="by arm, in control", analysis="weighted", allocation="2:1"),
    _TILTED._replace(dropout="by both", analysis="weighted"),
    _TILTED._replace(dropout="by arm", horizon=True, immature=True),
    _TIMED._replace(dropout="by both, mildly"),
    _TIMED._replace(dropout="by both", horizon=True, design="kl", analysis="estimator"),
    _TIMED._replace(dropout="by arm", design="kl", analysis="baseline", greater_is_better=False),
]
_STATED = Cell(design="selection")
SELECTION_CELLS = [
    _STATED._replace(rule="exploit", outcome="skewed", strong_prognosis=True, adjusted=True),
    _STATED._replace(
        rule="exploit", analysis="closed, enlarged", n_looks=2, drift=True, blocks=True
    ),
    _STATED._replace(
        rule="best",
        analysis="closed, enlarged",
        outcome="binary",
        statistic="score",
        allocation="2:1",
    ),
    _STATED._replace(
        rule="within", missing="by covariate and arm", policy="weight", null="one subgroup"
    ),
    _STATED._replace(
        rule="thresholds", analysis="closed, stopping", margin=True, greater_is_better=False
    ),
    _STATED._replace(rule="best", outcome="survival", dropout="by arm", immature=True, n_looks=2),
]
_MISLED = Cell(design="tilt", analysis="weighted", adjusted=True, misled=True)
_WRITTEN = Cell(design="criteria", adjusted=True)
EVIDENCE_CELLS = [
    _MISLED._replace(strong_prognosis=True, drift=True, n_looks=3),
    _MISLED._replace(outcome="binary", statistic="score", allocation="2:1"),
    _MISLED._replace(outcome="survival", dropout="by arm", immature=True),
    _MISLED._replace(analysis="closed", null="on average"),
    _WRITTEN._replace(null="on average"),
    _WRITTEN._replace(
        null="on average", misled=True, missing="by covariate and arm", policy="weight"
    ),
    _WRITTEN._replace(misled=True, outcome="skewed", strong_prognosis=True, blocks=True),
    _WRITTEN._replace(
        outcome="binary", statistic="score", allocation="1:2", greater_is_better=False
    ),
    _WRITTEN._replace(misled=True, outcome="survival", dropout="by arm", immature=True),
    _MISLED._replace(misled="by a model", strong_prognosis=True),
]

# The working models are wrong. New cells go at the end of a list, since a cell's number is its seed.
# The first is analysed as a protocol would by default, and one of its 16 columns drives the loss.
DRIVEN = Cell(
    design="kl",
    analysis="enrolled",
    adjusted=True,
    missing="by covariate and arm",
    policy="weight",
    shape="curved",
    n_more_columns=13,
)
RARE_SITES = Cell(design="fixed", n_looks=2, analysis="everyone", rare_noise=1)
AT_MARGIN = Cell(
    design="kl", analysis="enrolled", adjusted=True, outcome="survival", margin=True, shape="skewed"
)
_WEIGHTED_TILT = {"design": "tilt", "analysis": "weighted"}
_CLAIMS = {"design": "claims", "analysis": "closed"}
_KEEP_ALL = {"design": "selection", "rule": "keep all"}
WRONG_MODEL_CELLS = [
    DRIVEN,
    DRIVEN._replace(outcome="binary", statistic="score"),
    DRIVEN._replace(**_WEIGHTED_TILT),
    DRIVEN._replace(**_CLAIMS),
    DRIVEN._replace(shape="skewed", allocation="2:1"),
    DRIVEN._replace(shape="interacting", analysis="sequential", adjusted=False, n_more_columns=0),
    Cell(**_WEIGHTED_TILT, adjusted=True, shape="interacting", allocation="2:1"),
    RARE_SITES,
    RARE_SITES._replace(null="harm at rare sites", allocation="2:1"),
    RARE_SITES._replace(rare_noise=2),
    RARE_SITES._replace(rare_noise=3, allocation="2:1"),
    RARE_SITES._replace(**_KEEP_ALL, analysis="closed", outcome="binary", statistic="score"),
    RARE_SITES._replace(outcome="survival", allocation="1:2"),
    RARE_SITES._replace(**_CLAIMS, adjusted=True, shape="curved", rare_noise=2),
    AT_MARGIN,
    AT_MARGIN._replace(**_WEIGHTED_TILT),
    AT_MARGIN._replace(**_CLAIMS, shape="curved"),
    AT_MARGIN._replace(analysis="sequential", shape="interacting", allocation="2:1"),
    AT_MARGIN._replace(shape="spread", n_more_columns=17),
    AT_MARGIN._replace(design="tilt", analysis="estimator", shape="curved", dropout="by arm"),
    DRIVEN._replace(shape="in one subgroup", missing="by prognosis and arm"),
    DRIVEN._replace(**_WEIGHTED_TILT, shape="interacting", missing="by prognosis and arm"),
    AT_MARGIN._replace(shape="in one subgroup"),
]
_DEFAULT = Cell(analysis="default", through_trial=True)
TRIAL_CELLS = [
    DRIVEN._replace(analysis="default", through_trial=True),
    _DEFAULT._replace(outcome="binary", shape="curved", missing=DRIVEN.missing, blocks=True),
    _DEFAULT._replace(outcome="survival", shape="skewed", dropout="by arm", allocation="2:1"),
    _DEFAULT._replace(outcome="survival", horizon=True, shape="interacting", design="kl"),
    RARE_SITES._replace(**_KEEP_ALL, analysis="closed, stopping", through_trial=True),
    AT_MARGIN._replace(**_WEIGHTED_TILT, through_trial=True),
]


def with_benefit(cell):
    """Return the same cell with a plain benefit for everyone, so that a claim is right."""
    return cell._replace(null="plain benefit")


# Each group's first number, and what lists its cells. A covering set takes a second to find.
GROUPS = {
    "main": (0, lambda: [*covering_cells(), *SHARP_CELLS]),
    "survival": (100, lambda: [*covering_cells(SURVIVAL_FACTORS), *SHARP_SURVIVAL_CELLS]),
    "selection": (200, lambda: SELECTION_CELLS),
    "evidence": (300, lambda: EVIDENCE_CELLS),
    "wrong-models": (400, lambda: WRONG_MODEL_CELLS),
    "trial": (500, lambda: TRIAL_CELLS),
    "wrong-models-power": (600, lambda: map(with_benefit, WRONG_MODEL_CELLS)),
    "trial-power": (700, lambda: map(with_benefit, TRIAL_CELLS)),
}


@functools.cache
def numbered_cells(group):
    """Return a group's cells by their numbers."""
    first, list_cells = GROUPS[group]
    return dict(enumerate(list_cells(), start=first))
