"""Conditional power at a look, under the trend, the planned effect and no effect."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skenrich._analysis.forecast import as_scores, assumed_effects
from skenrich._data.kinds import LOGRANK
from skenrich._design.subgroups import SubgroupRule
from skenrich._design.tilt import TiltRule
from skenrich._design.unwrap import unwrap
from skenrich._design.words import name_population
from skenrich._summary import in_words, spell
from skenrich.confirmatory._claims import wanted_claims
from skenrich.confirmatory._closed_test import ClosedTest, default_test, is_for_claims
from skenrich.confirmatory._power import can_forecast_claims, conditional_power
from skenrich.confirmatory._sequential_test import Monitored, SequentialTest, monitored_state
from skenrich.confirmatory._stages import Reading
from skenrich.report import _page as page
from skenrich.report._numbers import chance, percent
from skenrich.report._page import Block

_MADE = " (already made)"


class Outlook(NamedTuple):
    """By test, the chance of success under each assumption. The first test is the one that matters most."""

    assumptions: list[str]
    powers: dict[str, list[float]]
    notes: list[str]

    @classmethod
    def of(
        cls,
        design: Any,
        sequential: SequentialTest | None,
        closed: ClosedTest | None,
        claim: Any,
        effect: Any,
        maturity: float | None,
        alpha: float,
    ) -> "Outlook":
        """Forecast the claim, if there is one, and the overall test."""
        fitted = unwrap(design).fitted
        rule, survival, powers = fitted.rule, fitted.kind == LOGRANK, {}
        planned = (
            {}
            if effect is None
            else {
                f"The planned {'hazard ratio' if survival else 'effect'}: {spell(effect)}": effect
            }
        )
        effects = {"The trend so far": None, **planned, "No effect": float(survival)}
        notes = [
            "Each row assumes its effect for the outcomes still to come, and that the rest of the "
            "trial follows this plan. The trend flatters whichever population was chosen."
        ]
        if survival and maturity is None:
            notes.append(
                "The follow-up so far is taken as complete. If subjects are still at risk, these "
                "chances are too near 0% or 100%."
            )
        remaining = rule.schedule.remaining(rule.stage_sizes[0], rule.stage)
        if sequential is not None and sequential.next_stage_size_:
            remaining += sequential.next_stage_size_ - rule.n_stage2

        def forecast(**options: Any) -> list[float]:
            return [
                conditional_power(
                    design, effect=x, n_stage2=remaining, maturity=maturity or 1.0, **options
                )
                for x in effects.values()
            ]

        if claim is not None or closed is not None or is_for_claims(design):
            claim, level = "any" if claim is None else claim, (closed or default_test(design)).alpha
            wanted = claim if isinstance(claim, list) else [claim]
            name = (
                "Any claim"
                if isinstance(claim, str) and claim == "any"
                else f"A claim for {in_words([name_population(x) for x in wanted])}"
            )
            if (
                closed is not None
                and hasattr(closed, "rejected_")
                and wanted_claims(claim, closed.populations_)(closed.rejected_)
            ):
                powers[name + _MADE] = [1.0] * len(effects)
            elif isinstance(rule, SubgroupRule) or can_forecast_claims(
                rule, Reading.of(closed or default_test(design)).comparison
            ):
                powers[f"{name}, at a one-sided {level:g}"] = forecast(
                    claim=claim, closed_test=closed
                )
        if sequential is not None:
            state = monitored_state(sequential)
            name = f"The sequential test, at a one-sided {state.monitor.boundary.alpha:g}"
            powers[name] = [_sequential_power(state, rule, x, remaining) for x in effects.values()]
        elif not powers or not is_for_claims(design):
            powers[f"The overall test, at a one-sided {alpha:g}"] = forecast(
                alpha=alpha, alternative="greater" if rule.direction > 0 else "less"
            )
        return cls(list(effects), powers, notes)

    @property
    def trend(self) -> float:
        """The first test's conditional power under the trend."""
        return next(iter(self.powers.values()))[0]

    def blocks(self) -> list[Block]:
        """The table and its caveats."""
        columns = {
            name: map(percent if name.endswith(_MADE) else chance, values)
            for name, values in self.powers.items()
        }
        return [
            page.table("Chance of success under", self.assumptions, columns),
            *(page.paragraph(x, "note") for x in self.notes),
        ]


def _sequential_power(
    state: Monitored, rule: SubgroupRule | TiltRule, effect: Any, n_remaining: int
) -> float:
    """`effect` is a difference, or a hazard ratio; it is averaged over the population to come."""
    monitor, stages = replace(state.monitor, assumed=None), state.stages
    trend = monitor.trend(stages, state.record.tally.stage_sizes, rule.expected_gain)
    if effect is not None:
        effect = as_scores(rule, effect) if state.record.kind == LOGRANK else effect
        if isinstance(rule, SubgroupRule):
            effect = np.sum(rule.plan.stage2_mixture * assumed_effects(rule, effect))
        trend = trend._replace(effect=effect * stages[-1].slope[:, 0])
    return float(
        monitor.conditional_power(
            monitor.statistics(stages)[-1], len(stages) - 1, trend, n_remaining
        )[0]
    )
