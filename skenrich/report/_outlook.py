"""Conditional power at a look, under the trend, the planned effect and no effect."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from skenrich._analysis.forecast import as_scores, assumed_effects, scaled_effect
from skenrich._analysis.record import Record
from skenrich._data.kinds import LOGRANK
from skenrich._data.settings import check_number
from skenrich._design.base import Fitted
from skenrich._design.subgroups import SubgroupRule
from skenrich._design.tilt import TiltRule
from skenrich._design.unwrap import template_of, unwrap
from skenrich._summary import in_words, spell
from skenrich.confirmatory._claims import Claims, claims_of, wanted_claims
from skenrich.confirmatory._closed_test import ClosedTest, default_test, findings_of, is_for_claims
from skenrich.confirmatory._power import can_forecast_claims, claim_power, conditional_power
from skenrich.confirmatory._sequential_test import Monitored, SequentialTest, monitored_state
from skenrich.report import _page as page
from skenrich.report._numbers import chance, percent
from skenrich.report._page import Block
from skenrich.report._pending import is_behind, name_stages, sequential_power
from skenrich.report._tests import name_claims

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
        # The next stage of a test that is behind the design has already been enrolled.
        resizes = sequential is not None and not is_behind(monitored_state(sequential), rule)
        if sequential is not None and resizes and sequential.next_stage_size_:
            remaining += sequential.next_stage_size_ - rule.n_stage2

        def forecast(**options: Any) -> list[float]:
            return [
                conditional_power(
                    design, effect=x, n_stage2=remaining, maturity=maturity or 1.0, **options
                )
                for x in effects.values()
            ]

        if claim is not None or closed is not None or is_for_claims(design):
            if claim is None:
                claim = "any"
            if closed is None:
                closed = default_test(design)
            found = findings_of(closed) if hasattr(closed, "decision_") else None
            if found is None:
                claims = claims_of(template_of(closed, ClosedTest, "closed_test"), rule)
                name = _name_claim(claim, claims, rule)
            else:
                claims = found.claims
                name = _name_claim(claim, claims, found.design.rule)
            heading = f"{name}, at a one-sided {claims.procedure.boundary.alpha:g}"
            if found is not None and wanted_claims(claim, claims.names)(found.rejected):
                powers[name + _MADE] = [1.0] * len(effects)
            elif can_forecast_claims(rule):
                tested = []
                if found is not None and is_behind(found, rule):
                    tested = found.stages
                    notes.append(
                        f"The chance of a claim takes {name_stages(1, len(tested))} as tested, and "
                        "counts the later outcomes that are already in."
                    )
                share = 1.0 if maturity is None else check_number(maturity, "maturity", 0, 1, "(]")
                record = None if found is None else found.record
                converted, differences = _in_units_of(record, None, fitted, effects.values())
                powers[heading] = [
                    claim_power(converted, claims, claim, remaining, x, share, tested)
                    for x in differences
                ]
        if sequential is not None:
            state = monitored_state(sequential)
            name = f"The sequential test, at a one-sided {state.monitor.boundary.alpha:g}"
            converted, differences = _in_units_of(
                state.record, state.monitor.direction, fitted, effects.values()
            )
            if is_behind(state, rule):
                powers[name] = [sequential_power(state, converted.rule, x) for x in differences]
                notes.append(_note_untested(sequential, rule))
            else:
                powers[name] = [
                    _sequential_power(state, converted.rule, x, remaining) for x in differences
                ]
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


def _in_units_of(
    record: Record | None, direction: int | None, fitted: Fitted, effects: Iterable[Any]
) -> tuple[Fitted, list[Any]]:
    """The design, and the effects that were given in its terms, as differences in a test's outcome."""
    rule = fitted.rule
    units = None if record is None else record.units_of(fitted, direction)
    factor = 1.0 if units is None else units.factor
    differences: list[Any] = []
    for effect in effects:
        if effect is not None and fitted.kind == LOGRANK:
            effect = as_scores(rule, effect)
        differences.append(None if effect is None else scaled_effect(rule, effect, factor))
    if record is not None and units is not None:
        fitted = replace(fitted, rule=rule.in_units(units), kind=record.kind, tally=record.tally)
    return fitted, differences


def _name_claim(claim: Any, claims: Claims, rule: SubgroupRule | TiltRule) -> str:
    if isinstance(claim, str) and claim == "any":
        return "Any claim"
    names = name_claims(claims, rule)
    each_alone = np.eye(len(names), dtype=bool)
    wanted_claims(claim, claims.names)  # refuses an empty list
    chosen = []
    for wanted in claim if isinstance(claim, list) else [claim]:
        place = wanted_claims([wanted], claims.names)(each_alone).argmax()
        chosen.append(names[place])
    return f"A claim for {in_words(chosen)}"


def _note_untested(test: SequentialTest, rule: SubgroupRule | TiltRule) -> str:
    state = monitored_state(test)
    n_tested = len(state.stages)
    later = name_stages(n_tested + 1, len(rule.stage_sizes))
    note = (
        f"The sequential test's chances rest on {name_stages(1, n_tested)} alone: all the outcomes "
        f"of {later} count as still to come."
    )
    if isinstance(rule, TiltRule):
        note += f" The trend adds nothing for any enrichment of {later}."
    if state.monitor.futility is not None and not np.isnan(test.conditional_power_):
        note += (
            " The futility rule uses the test's own conditional power, "
            f"{chance(test.conditional_power_)}, which knows nothing of {later}."
        )
    return note


def _sequential_power(
    state: Monitored, rule: SubgroupRule | TiltRule, effect: Any, n_remaining: int
) -> float:
    """`effect` is a difference, which is averaged over the population to come."""
    monitor = replace(state.monitor, assumed=None)
    stages = state.stages
    trend = monitor.trend(stages, state.record.tally.stage_sizes, rule.expected_gain)
    if effect is not None:
        if isinstance(rule, SubgroupRule):
            effect = np.sum(rule.plan.stage2_mixture * assumed_effects(rule, effect))
        trend = trend._replace(effect=effect * stages[-1].slope[:, 0])
    return float(
        monitor.conditional_power(
            monitor.statistics(stages)[-1], len(stages) - 1, trend, n_remaining
        )[0]
    )
