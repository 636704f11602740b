"""Choosing the sample size."""

import math
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import pandas as pd

from skenrich._data.problems import warn
from skenrich._data.settings import check_count, check_number, entropy
from skenrich._protocol.protocol import design_in
from skenrich._stats.randomisation import stream
from skenrich._summary import ShowsSummary, summarise
from skenrich._typing import Seed
from skenrich._words.summaries import as_cautions
from skenrich.simulation._engines.trial import stage_sizes
from skenrich.simulation._runner import engine_of
from skenrich.simulation._scenarios.model import Scenario, model_of
from skenrich.simulation._searches.goal import goal_of
from skenrich.simulation._searches.size_search import FEWEST_SUBJECTS, SizeSearch
from skenrich.simulation._simulate import arguments_of


@dataclass(frozen=True, repr=False)
class SampleSize(ShowsSummary):
    """What :func:`sample_size` returns.

    Attributes
    ----------
    n_subjects : int
        The smallest whole N at which the fitted power curve reaches the target.
    interval : tuple of int
        A 95% interval for that N, from Monte Carlo error alone.
    power : float
        The target.
    curve : DataFrame
        By every N simulated: ``power`` and its ``mc_error``.
    expected_subjects : float
        The mean number enrolled in this scenario, where a trial may stop early or grow.
    max_subjects : int
        The most that a trial can enrol: N, or more if its last stage can be enlarged.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.simulation import SubgroupScenario, sample_size
    >>> size = sample_size(KLEnrichmentDesigner(subgroup="subgroup"), SubgroupScenario([0, 0.4]))
    >>> size.interval[0] <= size.n_subjects <= size.interval[1]
    True
    """

    n_subjects: int
    interval: tuple[int, int]
    power: float
    curve: pd.DataFrame
    _cautions: tuple[str, ...] = ()
    expected_subjects: float = math.nan
    max_subjects: int = 0
    _aim: str = ""

    def summary(self) -> pd.DataFrame:
        """Show the simulated sizes and the answer.

        Returns
        -------
        DataFrame
            The curve, printed with a sentence of explanation.
        """
        note = (
            f"{self.n_subjects:,} subjects give a power of {self.power:g}{self._aim}; Monte Carlo error puts "
            f"that number between {self.interval[0]:,} and {self.interval[1]:,} (95% interval)."
        )
        if self.expected_subjects != self.n_subjects:
            note += (
                f" A trial enrols at most {self.max_subjects:,}, and {self.expected_subjects:,.0f} on "
                "average in this scenario."
            )
        return summarise(
            self.curve,
            "Power along the sample size",
            [note, *as_cautions(self._cautions)],
        )


def sample_size(
    design: Any,
    scenario: Scenario,
    *,
    power: float = 0.8,
    claim: Any = None,
    max_subjects: int = 100_000,
    random_state: Seed = None,
    **options: Any,
) -> SampleSize:
    """Find the smallest total sample size that reaches a target power.

    On the fast path, the search brackets the answer, then fits a probit line in √N to five fresh
    simulations around it. Where trials run subject by subject, as for a tilt, a pipeline or an
    adjusted test, it pools every trial at every size into one power curve, and simulates next where
    that curve puts the answer. It stops at an interval of ±5%, or after 5,000 trials.

    Parameters
    ----------
    design : TrialProtocol, designer or pipeline
        A template. A protocol's own size is set aside, and its events keep their share.
    scenario : scenario
        The scenario in which the trial should succeed.
    power : float, default=0.8
        The target.
    claim : name, list or "any", optional
        Aim at a claim of the closed test: in one population, in all of a list, or in any. It is
        "any" by default for a :class:`~skenrich.confirmatory.ClaimDesigner`; otherwise the default
        is the primary test.
    max_subjects : int, default=100_000
        The search gives up beyond this N.
    random_state : int, Generator or RandomState, optional
        Seeds everything.
    **options
        Passed to :func:`simulate`. Four times the `n_trials` halves the interval. Given
        `n_trials`, a pooled search runs five times as many in all.

    Returns
    -------
    SampleSize
        The size, its uncertainty and the simulated curve. If the trials are too few to place the
        answer, the interval is wide and there is a warning.

    Examples
    --------
    >>> from skenrich.baselines import NonAdaptive
    >>> from skenrich.simulation import SubgroupScenario, sample_size
    >>> design, scenario = NonAdaptive(subgroup="subgroup"), SubgroupScenario([0.25, 0.25])
    >>> round(sample_size(design, scenario, power=0.8, random_state=0).n_subjects, -2)
    400
    """
    power = check_number(power, "power", 0, 1)
    max_subjects = check_count(max_subjects, "max_subjects", FEWEST_SUBJECTS)
    goal = goal_of(design, claim, options, "This size")
    arguments = arguments_of(scenario, n_subjects=None, **goal.options)
    rng = stream(entropy(random_state), 8)
    search = SizeSearch(design, arguments, goal.claim, power, max_subjects, rng)
    engine = engine_of(design, SimpleNamespace(**arguments | {"n_subjects": search.first_size}))
    plan = engine.study.plan
    level = plan.overall.alpha if goal.claim is None or plan.closed is None else plan.closed.alpha
    if engine.is_slow:
        size, lower, upper = search.pool(level, options.get("n_trials"))
    else:
        size, lower, upper = search.bracket(level)
    cautions = goal.cautions
    if upper > 2 * lower:
        cautions += (
            f"These trials are too few to place the size: it may be {lower:,} or {upper:,}. "
            "Use more n_trials.",
        )
        warn(cautions[-1])
    for message in search.cautions_near(size):
        warn(f"Near {size:,} subjects: {message}")
    plan = replace(plan, sizes=stage_sizes(design_in(design), max(size, search.fewest)))
    return SampleSize(
        size,
        (lower, upper),
        power,
        search.curve(),
        cautions + model_of(scenario).notes,
        size * search.share_enrolled(size),
        size + plan.most_subjects - sum(plan.sizes),
        f"{goal.phrase} at the level {level:g}",
    )
