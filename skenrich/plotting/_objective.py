"""The objective of a subgroup design, and how its optimum moves with the penalty."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle
from typing import Any, Self

import numpy as np
import pandas as pd

from skenrich._data.problems import listing
from skenrich._data.settings import check_number
from skenrich._design.naming import name_populations
from skenrich._design.subgroups import SubgroupRule
from skenrich._design.unwrap import unwrap_fitted
from skenrich._stats.populations import overall_mixture
from skenrich._subgroups.claims import ClaimPolicy
from skenrich._subgroups.penalised import PenalisedPolicy
from skenrich.plotting._display import (
    BLUE,
    COLOURS,
    GREY,
    MARKERS,
    ORANGE,
    Display,
    ink,
    legend_above,
    name_rows,
    wrap,
)


def penalised_parts(design: Any) -> tuple[SubgroupRule, PenalisedPolicy | ClaimPolicy] | None:
    """The rule and policy of a fitted design that has a penalty and two or more subgroups."""
    rule = unwrap_fitted(design, "This display").rule
    if isinstance(rule, SubgroupRule) and isinstance(rule.policy, PenalisedPolicy | ClaimPolicy):
        return (rule, rule.policy) if len(rule.subgroups.labels) > 1 else None
    return None


def _require_parts(design: Any) -> tuple[SubgroupRule, PenalisedPolicy | ClaimPolicy]:
    parts = penalised_parts(design)
    if parts is None:
        raise ValueError(
            "This display needs a KLEnrichmentDesigner with two or more subgroups, or a ClaimDesigner. "
            "For other designs, see EnrolmentDisplay."
        )
    return parts


class ObjectiveDisplay(Display):
    """The interim objective along one subgroup's share, with its optimum and feasible range.

    With more than two subgroups, the others keep the proportions that they have in Stage 2. For
    a ClaimDesigner, it shows the objective of each population.

    Parameters
    ----------
    design : KLEnrichmentDesigner, ClaimDesigner, pipeline or search
        A fitted subgroup design.
    subgroup : label, optional
        The subgroup whose share varies; by default, the most enriched.

    Attributes
    ----------
    curve : DataFrame
        By ``share``: the ``objective``, the ``standardized_effect``, and whether it is ``feasible``.
        For a ClaimDesigner it is by ``population``, with ``predictive_power`` in place of the effect.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.datasets import make_trial
    >>> from skenrich.plotting import ObjectiveDisplay
    >>> X, y = make_trial(400, n_subgroups=2, random_state=0)
    >>> display = ObjectiveDisplay.from_estimator(KLEnrichmentDesigner(subgroup="subgroup").fit(X, y))
    >>> display.ax_.get_xlabel()
    'Share of all subjects with subgroup = 1'
    """

    def __init__(self, design: Any, *, subgroup: Any = None) -> None:
        rule, policy = _require_parts(design)
        self._penalty, self._chosen = policy.penalty, rule.population
        if isinstance(policy, PenalisedPolicy):
            self._trace(rule, policy, subgroup)
            return
        if subgroup is not None:
            raise ValueError(
                "subgroup has no meaning for a ClaimDesigner, which chooses among populations."
            )
        self._populations = name_populations(policy.names, policy.members, rule.subgroups)
        power, divergence, allowed = (x[0] for x in policy.prospects(rule.interim))
        columns = {
            "objective": power - policy.penalty * divergence,
            "predictive_power": power,
            "feasible": allowed,
        }
        self.curve = pd.DataFrame(
            columns, pd.Index(policy.names, name="population", tupleize_cols=False)
        )

    def _trace(self, rule: SubgroupRule, policy: PenalisedPolicy, subgroup: Any) -> None:
        plan, labels, progress = rule.plan, rule.subgroups.labels, rule.interim.progress
        if subgroup is not None and rule.subgroups.find(subgroup) is None:
            raise ValueError(f"subgroup={subgroup!r} is not among {listing(labels)}.")
        index = (
            int(plan.density_ratio.argmax())
            if subgroup is None
            else rule.subgroups.find(subgroup) or 0
        )
        chosen = np.arange(len(labels)) == index
        others = plan.stage2_mixture * ~chosen
        others = others if others.sum() > 1e-9 else plan.prevalence * ~chosen

        # Beyond the feasible range, the Stage 2 share of someone would have to be negative.
        ends = np.linspace(0, 1, 401)
        late = np.unique(np.r_[ends - 1, ends, ends + 1, plan.stage2_mixture[0, index]])[:, None]
        mixture = overall_mixture(
            plan.prevalence * progress.ratio,
            late * chosen + (1 - late) * others / others.sum(),
            progress.share,
        )
        objective = policy.objective(rule.interim.parameters, plan.propensity, progress)
        defined = (mixture > 0).all(axis=1) & (objective.moments(mixture)[1][:, 0] > 0)
        late, mixture = late[defined, 0], mixture[defined]
        within = (mixture <= objective.ceiling * plan.prevalence + 1e-9).all(axis=1)
        value = objective.value(mixture)[:, 0]
        columns = {
            "objective": value,
            "standardized_effect": value + objective.price(mixture)[:, 0],
            "feasible": (late >= 0) & (late <= 1) & within,
        }
        self.curve = pd.DataFrame(columns, index=pd.Index(mixture[:, index], name="share"))
        self._optimum = plan.mixture[0, index], objective.value(plan.mixture)[0, 0]
        self._baseline = plan.prevalence[0, index]
        self._name = f"{rule.subgroups.title} = {labels[index]}"

    @classmethod
    def from_estimator(cls, design: Any, *, subgroup: Any = None, ax: Any = None) -> Self:
        """Compute and draw the display.

        Parameters
        ----------
        design, subgroup
            As for the class.
        ax : Axes, optional
            Where to draw.

        Returns
        -------
        ObjectiveDisplay
            The drawn display.
        """
        return cls(design, subgroup=subgroup).plot(ax)

    def _layout(self) -> tuple[int, tuple[float, float]]:
        return 1, (6.4, 4.2 if self._chosen is None else 1.3 + 0.45 * len(self.curve))

    def _draw(self, *axes: Any) -> None:
        (ax,), curve = axes, self.curve
        if self._chosen is not None:
            self._draw_populations(ax)
            return
        feasible = curve.index[curve["feasible"]]
        entries = [
            (ax.plot(curve["objective"], color=BLUE)[0], f"Objective, λ = {self._penalty:g}"),
            (ax.plot(curve["standardized_effect"], "--", color=ORANGE)[0], "Without the penalty"),
            (ax.plot(*self._optimum, "o", color=ink())[0], f"Optimum, {self._optimum[0]:.2f}"),
            (
                ax.axvline(self._baseline, color=GREY, linestyle=":"),
                f"Baseline, {self._baseline:.2f}",
            ),
            (
                ax.axvspan(feasible.min(), feasible.max(), color=GREY, alpha=0.13, zorder=0),
                "Feasible range",
            ),
        ]
        ax.set_xlabel(wrap(f"Share of all subjects with {self._name}", 60), parse_math=False)
        ax.set_ylabel("Standardised benefit")
        legend_above(ax, entries, 3)

    def _draw_populations(self, ax: Any) -> None:
        curve, rows = self.curve, np.arange(len(self.curve))
        entries = [(ax.barh(rows, curve["predictive_power"], 0.6, color=BLUE), "Predictive power")]
        if self._penalty:
            entries.append(
                (
                    ax.plot(curve["objective"], rows, "D", color=ORANGE)[0],
                    "Less the penalty",
                )
            )
        marks = [
            " (chosen)" if row == self._chosen else "" if within else " (over budget)"
            for row, within in enumerate(curve["feasible"])
        ]
        name_rows(
            ax,
            [f"{name}{mark}" for name, mark in zip(self._populations, marks, strict=True)],
            len(rows),
        )
        ax.set_xlim(right=1)
        ax.set_xlabel("Chance of a claim, if this population is enrolled")
        legend_above(ax, entries, 2)


class PenaltyPathDisplay(Display):
    """The Stage 2 mixture, and the cost of screening, that each penalty would give on these data.

    Parameters
    ----------
    design : KLEnrichmentDesigner, ClaimDesigner, pipeline or search
        A fitted subgroup design.
    penalties : sequence of float, optional
        Positive values of λ; by default from 0.01 to 10.

    Attributes
    ----------
    mixtures : DataFrame
        By penalty, each subgroup's share of Stage 2. The seven largest changes are drawn in colour.
    n_screened : Series
        By penalty, the expected number of candidates.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.datasets import make_trial
    >>> from skenrich.plotting import PenaltyPathDisplay
    >>> X, y = make_trial(400, n_subgroups=3, random_state=0)
    >>> design = KLEnrichmentDesigner(subgroup="subgroup").fit(X, y)
    >>> PenaltyPathDisplay.from_estimator(design, penalties=[0.1, 1, 10]).mixtures.shape
    (3, 3)
    """

    def __init__(self, design: Any, *, penalties: Sequence[float] | None = None) -> None:
        rule, policy = _require_parts(design)
        if penalties is None:
            penalties = [*np.geomspace(0.01, 10, 61), policy.penalty or 0.01]
        index = pd.Index(
            sorted({check_number(x, "penalties", 0) for x in penalties}), name="penalty"
        )
        plans = [replace(policy, penalty=x).decide(rule.interim) for x in index]
        self.mixtures = pd.DataFrame(
            [plan.stage2_mixture[0] for plan in plans], index, rule.subgroups.index()
        ).iloc[:, rule.subgroups.shown]
        self.n_screened = pd.Series(
            [rule.n_stage2 * plan.density_ratio.max() for plan in plans], index
        )
        self._penalty, self._n_stage2, self._stage = policy.penalty, rule.n_stage2, rule.stage

    @classmethod
    def from_estimator(
        cls, design: Any, *, penalties: Sequence[float] | None = None, ax: Any = None
    ) -> Self:
        """Compute and draw the display.

        Parameters
        ----------
        design, penalties
            As for the class.
        ax : Axes or pair of Axes, optional
            Where to draw.

        Returns
        -------
        PenaltyPathDisplay
            The drawn display.
        """
        return cls(design, penalties=penalties).plot(ax)

    def _layout(self) -> tuple[int, tuple[float, float]]:
        return 2, (9, 4.4)

    def _draw(self, *axes: Any) -> None:
        left, right = axes
        shares, penalties = self.mixtures.to_numpy(), self.mixtures.index
        named = np.sort(np.argsort(-np.ptp(shares, axis=0), kind="stable")[: len(COLOURS)])
        rest = (
            left.plot(penalties, np.delete(shares, named, axis=1), color="0.8", linewidth=0.7)
            if shares.shape[1] > len(named)
            else []
        )
        entries = []
        for column, colour, marker in zip(named, COLOURS, cycle(MARKERS)):
            style = {"color": colour, "marker": marker, "markevery": 0.15, "markersize": 5}
            entries.append(
                (left.plot(penalties, shares[:, column], **style)[0], self.mixtures.columns[column])
            )
        legend_above(
            left, entries + [(line, "others") for line in rest[:1]], 2, self.mixtures.columns.name
        )
        entries = [
            (right.plot(self.n_screened, color=BLUE)[0], "Screened"),
            (right.axhline(self._n_stage2, color=GREY, linestyle="--"), "Enrolled"),
        ]
        for ax, label in zip(
            axes,
            (f"Share of Stage {self._stage}", f"Candidates in Stage {self._stage}"),
            strict=True,
        ):
            ax.set(xscale="log", xlabel="Penalty λ", ylabel=label)
            ax.set_ylim(bottom=-0.03 * ax.get_ylim()[1])
            ax.xaxis.set_major_formatter("{x:g}")
        if self._penalty > 0:
            lines = [ax.axvline(self._penalty, color=ink(), linestyle=":") for ax in axes]
            entries.append((lines[0], f"This design, λ = {self._penalty:g}"))
        legend_above(right, entries, 2)
