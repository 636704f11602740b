"""The gain in effect that enrichment would have given, estimated on subjects held out from the rule."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skenrich._data.frames import as_table, take
from skenrich._data.kinds import describe_effect
from skenrich._data.outcome_input import read_outcomes
from skenrich._data.problems import InsufficientDataError, quiet, recorded, warn
from skenrich._data.settings import check_number, entropy, fixed_seed
from skenrich._data.trial import Trial, read_trial
from skenrich._design.unwrap import unwrap
from skenrich._stats.comparison import Comparison
from skenrich._stats.wald import wald_interval, wald_pvalue
from skenrich._summary import ShowsSummary, format_number, summarise
from skenrich._tilt.weights import assign_blocks
from skenrich._typing import Array, Seed
from skenrich.learners._crossfit import OWN_FOLDING, checked_scores
from skenrich.learners._folds import content_order
from skenrich.learners._missing import after_weighting, completed
from skenrich.learners._seeding import seeded

_RATES = np.linspace(0.1, 1, 10).round(1)
_MIN_SUBJECTS = 100
# A rule needs something to learn from: this share of the blocks is never tested.
_UNTESTED = 0.25


@dataclass(frozen=True, repr=False)
class EnrichmentGain(ShowsSummary):
    """What :func:`enrichment_gain` returns.

    Attributes
    ----------
    gain, stderr : float
        How much greater the benefit is among those whom the design accepts than at baseline, in
        the outcome's units, and its standard error. Positive is better, whichever way benefit runs.
        For times with events, the units are those of log-rank scores, or with a horizon of time.
    pvalue : float
        One-sided, against no gain.
    baseline_effect : float
        The effect in all the subjects, treated minus control.
    acceptance_rate : float
        The share of candidates that the design accepted.
    curve : DataFrame
        By acceptance rate, the ``gain`` and its ``stderr`` from accepting only the candidates whom
        the design ranks highest.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.datasets import make_trial
    >>> from skenrich.inspection import enrichment_gain
    >>> design = KLEnrichmentDesigner(penalty="auto", min_acceptance_rate=1 / 3)
    >>> result = enrichment_gain(design, *make_trial(1000, random_state=0), random_state=0)
    >>> low, high = result.conf_int()
    >>> 0 < low < result.gain < high
    True
    """

    gain: float
    stderr: float
    pvalue: float
    baseline_effect: float
    acceptance_rate: float
    curve: pd.DataFrame
    _direction: int
    _baseline_stderr: float
    _stage2_share: float
    _variance_ratio: float
    _cautions: tuple[str, ...]
    _kind: str = ""

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """A two-sided Wald interval for the gain.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the confidence level.

        Returns
        -------
        lower, upper : float
            The limits.
        """
        return wald_interval(self.gain, self.stderr, check_number(alpha, "alpha", 0, 1))

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Say what the design gains, saves and costs, and what to do.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the confidence level. The advice rests on that interval.

        Returns
        -------
        DataFrame
            A table that prints with a few sentences of explanation.
        """
        gains = [self.gain, *self.conf_int(alpha)]
        benefit = self._direction * self.baseline_effect
        share = self._stage2_share
        # A trial's size goes as its variance over its squared effect, and only Stage 2 changes.
        effects = np.array([benefit + share * gain for gain in gains])
        sizes = (benefit / np.where((effects > 0) & (benefit > 0), effects, np.nan)) ** 2
        sizes *= 1 - share + share * self._variance_ratio
        screened = 1 - share + share / max(self.acceptance_rate, 1e-9)
        rows: dict[str, Any] = {
            "gain in Stage 2's benefit": gains,
            "effect at baseline": [
                self.baseline_effect,
                *wald_interval(self.baseline_effect, self._baseline_stderr, alpha),
            ],
            "share of subjects saved": list(1 - sizes),
            "acceptance rate": [self.acceptance_rate, np.nan, np.nan],
            "candidates screened, over a plain trial's": list(screened * sizes[[0, 2, 1]]),
        }
        table = pd.DataFrame(list(rows.values()), list(rows), ["estimate", "ci_lower", "ci_upper"])
        cost = (
            f"It would screen {format_number(screened)} candidates for each subject enrolled; the "
            "table multiplies that by its size over a plain trial's."
        )
        if np.isnan(sizes[0]):
            saving = (
                "There is no benefit at baseline to save subjects on, or none after enrichment."
            )
        else:
            change = f"{abs(1 - sizes[0]):.0%} {'fewer' if sizes[0] <= 1 else 'more'}"
            saving = (
                f"At the same power the trial would need about {change} subjects than a plain one."
            )
        notes = [
            f"Advice: {self._advice(*gains[1:])}",
            f"Benefit among those accepted is {'less' if self.gain < 0 else 'greater'} than at baseline "
            f"by {format_number(abs(self.gain))} "
            f"(one-sided p = {self.pvalue:.2g}). {saving} {cost}",
            f"Intervals are at {100 * (1 - alpha):g}%; those of the saving and the screening take the "
            "baseline effect as known. Each rule was learned from only part of these subjects, so "
            "the gain errs low for an interim that has as many as there are here. A much smaller "
            "interim gains less, or nothing: simulate the trial that you plan.",
        ]
        if self._kind:
            notes.append(f"Each effect is {describe_effect(Comparison(), self._kind)}.")
        notes += [f"Caution: {message}" for message in self._cautions]
        return summarise(table, "Is enrichment worth it?", notes)

    def _advice(self, low: float, high: float) -> str:
        if not self.stderr:
            return "do not enrich. On these data the design finds nobody to decline."
        if low > 0:
            return "enrich, if the screening is affordable. The gain is clear."
        if high < 0:
            return "do not enrich. Those whom this design accepts benefit less than the rest."
        if self._stage2_share * high < 0.05 * abs(self.baseline_effect) or high <= 0:
            return "do not enrich. Any gain is too small to matter."
        return (
            "these data do not show a gain, and do not rule one out. Size the trial as a plain one."
        )


def outcome_kind(result: EnrichmentGain) -> str:
    """Return the kind of outcome in whose units the gain is measured."""
    return result._kind


def enrichment_gain(design: Any, X: Any, y: Any, *, random_state: Seed = None) -> EnrichmentGain:
    """Estimate how much a design would raise the effect, on a finished trial or on Stage 1.

    The subjects are shuffled and cut into blocks. The design is fitted on the blocks before each
    one, and judged on that block alone. Unlike cross-validation, this gives a valid standard error.

    Parameters
    ----------
    design : designer, pipeline or search
        A template, for a tilt or for subgroups. Copies of it are fitted.
    X : array-like or DataFrame of shape (n_subjects, n_features)
        Covariates of subjects from the baseline population.
    y : structured array or DataFrame
        Their outcomes, from :func:`~skenrich.trial_outcomes`. Stage 2 rows were enriched, and are
        left out with a warning. Missing outcomes follow the design's `missing`.
    random_state : int, Generator or RandomState, optional
        Seeds the shuffle and the fits; by default, the design's own. Fix it beforehand: the result
        varies with it.

    Returns
    -------
    EnrichmentGain
        The gain, its interval and test, and a summary with advice.

    Notes
    -----
    It fits the design on the earlier blocks, and averages the AIPW score times (w − 1) over the
    next, where w is the density ratio scaled to a mean of one there. Under any constant effect that
    has mean zero. The first quarter only trains, and later blocks count for more.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.datasets import make_trial
    >>> from skenrich.inspection import enrichment_gain
    >>> design = KLEnrichmentDesigner(penalty="auto", min_acceptance_rate=1 / 3, random_state=0)
    >>> enrichment_gain(design, *make_trial(1000, effect="linear", random_state=0)).pvalue < 0.025
    True
    >>> enrichment_gain(design, *make_trial(1000, effect="flat", random_state=0)).pvalue < 0.025
    False
    """
    template = unwrap(design)
    blueprint = template.blueprint
    own_seed = getattr(template.designer, "random_state", None)
    seed = entropy(fixed_seed(own_seed if random_state is None else random_state))
    if unwrap(seeded(design, seed)).is_fitted:
        raise ValueError(
            "enrichment_gain fits copies of the design, so it cannot take a frozen one."
        )
    with recorded() as cautions:
        trial = _baseline_subjects(X, y, template.designer.missing)
        trial = trial.take(content_order(trial, np.arange(len(trial)), seed))
        observed = ~np.isnan(trial.outcome)
        scores = np.full(len(trial), np.nan)
        scores[observed] = checked_scores(trial.take(np.flatnonzero(observed)))
        tests = _test_blocks(design, trial, scores, seed)

    # Later blocks test rules that have learned more, and count for more.
    weights, rates, spreads, means, variances = map(np.array, zip(*tests, strict=True))
    weights = weights / weights.sum()
    gains = blueprint.direction * (weights @ means)
    stderrs = np.sqrt(weights**2 @ variances)
    curve = pd.DataFrame(
        {"gain": gains[1:], "stderr": stderrs[1:]}, pd.Index(_RATES, name="acceptance_rate")
    )
    return EnrichmentGain(
        float(gains[0]) + 0.0,
        float(stderrs[0]),
        float(wald_pvalue(gains[0] / stderrs[0], "greater")) if stderrs[0] else 1.0,
        float(scores[observed].mean()),
        float(weights @ rates),
        curve,
        blueprint.direction,
        float(scores[observed].std(ddof=1) / np.sqrt(observed.sum())),
        1 - blueprint.schedule.looks[0],
        float(weights @ spreads[:, 0] / (weights @ spreads[:, 1])),
        tuple(cautions),
        trial.kind,
    )


def _baseline_subjects(X: Any, y: Any, missing: str) -> Trial:
    """Return the Stage 1 subjects, after any weighting for missing outcomes; raise if they are too few."""
    table = as_table(X)
    trial = read_trial(table, read_outcomes(table, y))
    early = np.flatnonzero(trial.stage == 1)
    if len(early) < len(trial):
        warn(
            f"{len(trial) - len(early):,} Stage 2 subjects were left out, as an enriched stage does "
            "not stand for the baseline population. If it was not enriched, give them stage=1."
        )
        trial = trial.take(early)
    trial = completed(trial.followed_within(None), missing, None, OWN_FOLDING)
    missing, _ = after_weighting(missing, None)
    size = int(trial.observed(missing).sum()) if len(trial) else 0
    if size < _MIN_SUBJECTS:
        raise ValueError(
            f"enrichment_gain needs at least {_MIN_SUBJECTS} Stage 1 outcomes; got {size}."
        )
    return trial.with_stage1_propensity()


class _Test(NamedTuple):
    """The held-out test on one block of subjects.

    `gains` and `variances` have the design's value first, and then one for each rate of the curve.
    """

    weight: int
    acceptance_rate: float
    spreads: tuple[float, float]  # the variance of φ among the accepted, and among all
    gains: Array
    variances: Array


def _test_blocks(design: Any, trial: Trial, scores: Array, seed: int) -> list[_Test]:
    """Test each block after the first quarter, with the design fitted on the blocks before it.

    A block of n subjects has the gain Σ (w − 1)(φ − φ̄) / n, with the variance Σ (w − 1)² (φ − φ̄)² / (n
    (n − 1)). Here φ are the AIPW `scores`, and w is the chance of acceptance over its mean in the block.
    """
    block = assign_blocks(trial.stage)
    tests = []
    failures = []
    for number in range(int(np.ceil(_UNTESTED * (block.max() + 1))), block.max() + 1):
        earlier = trial.take(np.flatnonzero(block < number))
        rows = np.flatnonzero((block == number) & ~np.isnan(scores))
        if len(rows) < 2:
            continue
        try:
            with quiet():
                fitted = unwrap(seeded(design, seed).fit(earlier.X.table, earlier.pack()))
                features = fitted.features(take(trial.X.table, rows))
                accepted = fitted.rule.enrolment(features).acceptance
                priority = fitted.rule.priority(features)
        except InsufficientDataError as error:
            failures.append(error)
            continue
        chances = np.array([accepted, *_top_shares(priority)])
        level = chances.mean(axis=1, keepdims=True)
        # The density ratio less one sums to zero, so a constant effect adds nothing.
        excess = (
            (chances - level)
            / np.maximum(level, 1e-300)
            * (np.ptp(chances, axis=1) > 1e-12)[:, None]
        )
        centred = scores[rows] - scores[rows].mean()
        size = len(rows)
        variance = excess**2 @ centred**2 / (size * (size - 1))
        gains = excess @ centred / size
        everyone = float(np.mean(centred**2))
        spreads = float(np.mean((1 + excess[0]) * (centred - gains[0]) ** 2)), everyone
        tests.append(_Test(len(earlier) * size, float(level[0, 0]), spreads, gains, variance))
    if not tests:
        raise ValueError(f"The design cannot be fitted on a part of these subjects: {failures[-1]}")
    if failures:
        warn(
            f"{len(failures)} of {len(failures) + len(tests)} blocks could not be tested: {failures[-1]}"
        )
    return tests


def _top_shares(priority: Array) -> Array:
    """Return each candidate's chance of being in the top share by `priority`, at each of `_RATES`.

    The shape is (rate, candidate). Candidates who tie share their places.
    """
    ordered = np.sort(-priority)
    ahead, through = (np.searchsorted(ordered, -priority, side) for side in ("left", "right"))
    return np.asarray(np.clip((_RATES[:, None] * len(priority) - ahead) / (through - ahead), 0, 1))
