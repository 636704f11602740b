"""The protocol that is simulated, locked and run."""

from typing import Any

import pandas as pd
from sklearn.base import BaseEstimator

from skenrich._design.unwrap import unwrap
from skenrich._protocol.terms import Terms, terms_of
from skenrich._summary import count_stages, in_words, summarise
from skenrich._words.protocol import describe_closed, describe_overall


class TrialProtocol(BaseEstimator):  # type: ignore[misc]
    """A design, one analysis, the endpoint, the size and the randomisation, stated once.

    Give it to :func:`~skenrich.simulation.simulate`, ``compare``, ``sample_size`` or ``tune_penalty``,
    and then to :meth:`Trial.start`. Settings that disagree are refused when it is first used.

    Parameters
    ----------
    design : designer or pipeline
        Unfitted. It carries the looks, the family of populations and the direction of benefit. A look
        leaves out outcomes that are pending, unless the design has ``missing="weight"``.
    analysis : ClosedTest, SequentialTest or AdaptiveATEEstimator, optional
        Without a design. By default, a closed test where the design has a family; otherwise the
        "enrolled" estimand for subgroups, and the "weighted" one for a tilt. That default adjusts for
        any other covariates, and takes the score statistic for a binary endpoint. In any analysis,
        ``missing="raise"`` becomes "weight" if there are covariates to weight by, and else "drop".
    n_subjects : int, optional
        N, over all stages. Only ``sample_size`` can do without it.
    endpoint : {"continuous", "binary", "survival"}, default="continuous"
        A binary outcome is 0 or 1. Survival has a hazard ratio.
    events : int or float, optional
        For a hazard ratio, those of the final analysis: a count or, below 1, a share of the subjects.
        Each stage is followed until it has its part of them.
    horizon : float, optional
        In place of `events`: compare the restricted mean up to this time, in days if there are dates.
    alpha : float, default=0.025
        The one-sided level. Intervals are at 1 − 2 `alpha`.
    propensity : float, default=0.5
        The chance of treatment, unless the design's `allocation` changes it after Stage 1.
    block_size : int, optional
        Randomise in permuted blocks, within each stage, subgroup and stratum. By default each subject
        is randomised independently.
    stratify_by : str or list of str, optional
        The columns whose labels make those strata.

    Examples
    --------
    >>> from skenrich import TrialProtocol
    >>> from skenrich.confirmatory import ClaimDesigner
    >>> from skenrich.simulation import SubgroupScenario, simulate
    >>> protocol = TrialProtocol(ClaimDesigner(subgroup="marker"), n_subjects=400)
    >>> result = simulate(protocol, SubgroupScenario([0, 0.4]), random_state=0)
    >>> round(float(result.summary().loc["any_claim", "value"]), 1)
    0.8
    """

    def __init__(
        self,
        design: Any,
        analysis: Any = None,
        *,
        n_subjects: int | None = None,
        endpoint: str = "continuous",
        events: float | None = None,
        horizon: float | None = None,
        alpha: float = 0.025,
        propensity: float = 0.5,
        block_size: int | None = None,
        stratify_by: Any = None,
    ) -> None:
        self.design = design
        self.analysis = analysis
        self.n_subjects = n_subjects
        self.endpoint = endpoint
        self.events = events
        self.horizon = horizon
        self.alpha = alpha
        self.propensity = propensity
        self.block_size = block_size
        self.stratify_by = stratify_by

    def summary(self) -> pd.DataFrame:
        """Give the design and the analysis in words, for the written protocol.

        Returns
        -------
        DataFrame
            By stage: its ``subjects``, any ``events`` that end its follow-up, and the
            ``critical_value`` of the z after it. The sentences print with it.
        """
        terms = terms_of(self)
        table = pd.DataFrame(
            {"subjects": terms.sizes}, pd.RangeIndex(1, len(terms.sizes) + 1, name="stage")
        )
        if terms.event_share is not None:
            table["events"] = list(map(terms.events_for, terms.sizes))
        for rules in terms.plan.rules:
            if rules.boundary.efficacy is not None:
                table["critical_value"] = rules.boundary.critical
        notes = describe_terms(terms)
        if (
            terms.blueprint.subgroup is not None
            and describe_terms(terms_of(self, has_covariates=False)) != notes
        ):
            notes.append(
                "If the trial records no covariate but the subgroup, nothing is adjusted or weighted."
            )
        return summarise(table, "Protocol", notes)


def describe_terms(terms: Terms) -> list[str]:
    """Return a paragraph each for the protocol's design, conduct and analysis."""
    design = unwrap(terms.design).describe(terms.kind)
    analysis = describe_overall(terms.plan) + describe_closed(terms.plan, terms.blueprint)
    return [" ".join(sentences) for sentences in (design, describe_conduct(terms), analysis)]


def describe_conduct(terms: Terms) -> list[str]:
    """Return sentences that state the trial's size, randomisation and endpoint."""
    how = "independently"
    if terms.block_size is not None:
        within = [
            "stage",
            *(["subgroup"] if terms.blueprint.subgroup is not None else []),
            *map(str, terms.stratify_by),
        ]
        how = f"in permuted blocks of {terms.block_size} within each {in_words(within)}"
    endpoint = f"The endpoint is {terms.endpoint}."
    if terms.event_share is not None:
        events = in_words([f"{terms.events_for(size):,}" for size in terms.sizes])
        endpoint = (
            f"The endpoint is the time to an event. The stages are followed until they have {events} "
            "events, or until they close if that is later; a stage of another size has its share."
        )
    elif terms.endpoint == "survival":
        endpoint = f"The endpoint is the event-free time up to {terms.horizon:g}."
    return [
        f"The plan is for {count_stages(terms.sizes)}, {sum(terms.sizes):,} in all. They are randomised "
        f"{how}, and in Stage 1 the chance of treatment is {terms.propensity:.3g}.",
        endpoint,
    ]


def design_in(plan: Any) -> Any:
    """Return the design of a `TrialProtocol`, or the argument itself if it is not a protocol."""
    return plan.design if isinstance(plan, TrialProtocol) else plan
