"""The result of a closed test, in tables and in words."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from skenrich._analysis.options import describe_null
from skenrich._analysis.record import Record
from skenrich._data.frames import name_column
from skenrich._data.populations import BASELINE
from skenrich._data.problems import listing
from skenrich._design.unwrap import Unwrapped
from skenrich._stats.closure import MAX_HYPOTHESES, Closed, Closure
from skenrich._stats.combination import subsets
from skenrich._stats.evidence import Evidence, pooled
from skenrich._subgroups.evidence import MIN_LATER_ARM
from skenrich._summary import Summary, in_words, summarise
from skenrich._typing import Array
from skenrich.confirmatory._boundaries import describe_boundary
from skenrich.confirmatory._claims import Claims


@dataclass(frozen=True)
class Findings:
    """All that a fitted closed test holds. `favoured` is that population's share, and its explanation.

    `settings` is an unfitted copy of the test, as it was set when it was fitted.
    """

    settings: Any
    design: Unwrapped
    record: Record
    claims: Claims
    stages: list[Evidence]
    closed: Closed
    favoured: tuple[float, Any] | None

    @property
    def index(self) -> pd.Index:
        """The populations' names."""
        return pd.Index(self.claims.names, dtype=object, name="population", tupleize_cols=False)

    @property
    def rejected(self) -> Array:
        """The claims made by now."""
        return np.asarray(self.closed.adjusted[-1, 0] <= self.claims.procedure.boundary.alpha)

    def effects(self) -> Array:
        """Each population's estimate."""
        effects = pooled(self.stages, self.claims.procedure.boundary.fractions)[0][0]
        return np.asarray(self.claims.reading.comparison.reported(effects))

    @cached_property
    def bounds(self) -> pd.DataFrame:
        """The simultaneous bounds. They wait until asked for, as Dunnett's can take seconds."""
        procedure = self.claims.procedure
        limits = np.array(procedure.limits(self.stages))[:, 0]
        for look in range(len(self.stages) - 1, 0, -1):
            dropped = np.isinf(limits).all(axis=0)
            if dropped.any() and np.isfinite(procedure.boundary.critical[look - 1]):
                limits[:, dropped] = np.array(procedure.limits(self.stages[:look]))[:, 0, dropped]
        return pd.DataFrame(
            self.claims.reading.comparison.reported(limits.T), self.index, ["ci_lower", "ci_upper"]
        )

    def intersections(self) -> pd.DataFrame:
        """A row for each subset, the largest first."""
        sets, (pvalues, statistics, _) = subsets(len(self.index)), self.closed
        critical = self.claims.procedure.boundary.critical[: len(self.stages), None]
        columns = {f"pvalue_stage{k}": x[0] for k, x in enumerate(pvalues, start=1)}
        columns |= {
            "statistic": statistics[-1, 0],
            "rejected": (statistics[:, 0] >= critical).any(axis=0),
        }
        names = [" & ".join(map(str, compress(self.claims.names, row))) for row in sets]
        table = pd.DataFrame(columns, pd.Index(names, name="intersection"))
        return table.iloc[np.argsort(-sets.sum(axis=1), kind="stable")]

    def summary(self, decision: str) -> Summary:
        """A row for each population."""
        procedure, reported = self.claims.procedure, self.claims.reading.comparison.reported
        numbered, alone = list(enumerate(self.stages, start=1)), 2 ** np.arange(len(self.index)) - 1
        columns = {f"effect_stage{k}": reported(x.effect[0]) for k, x in numbered}
        columns |= {
            f"z_stage{k}": x.statistic(procedure.null, procedure.direction)[0] for k, x in numbered
        }
        columns |= {
            "pvalue": ndtr(-self.closed.statistics[-1, 0, alone]),
            "pvalue_adjusted": self.closed.adjusted[-1, 0],
            "rejected": self.rejected,
            "estimate": self.effects(),
        }
        table = pd.DataFrame(
            columns | {name: x.to_numpy() for name, x in self.bounds.items()}, self.index
        )
        notes = [
            *self._notes(decision),
            *self.claims.reading.note_statistic(),
            *self.claims.reading.note_missing(self.record.tally.n_missing),
            *(f"Caution: {x}" for x in self.record.cautions),
        ]
        return summarise(table.iloc[self.claims.shown], "Closed test", notes)

    def _notes(self, decision: str) -> Iterator[str]:
        procedure, reading, index = self.claims.procedure, self.claims.reading, self.index
        boundary, comparison = procedure.boundary, reading.comparison
        shown = listing(index[self.rejected], MAX_HYPOTHESES) or "no population"
        yield (
            f"{'Non-inferiority' if comparison.margin else 'Benefit'} is shown in: {shown}. The chance "
            f"of any false claim is at most {boundary.alpha:g}."
        )
        if len(self.stages) < len(boundary.times):
            action = (
                "go on"
                if decision == "continue"
                else "stop, as the claims cover everyone who is being enrolled"
            )
            yield f"After Stage {len(self.stages)} of {len(boundary.times)}, the decision is to {action}."
        if boundary.efficacy is not None:
            yield describe_boundary(boundary)
        tests = (
            "Each test is one-sided, of "
            f"{describe_null(comparison, procedure.direction, self.record.kind)}"
        )
        effects = reading.describe(self.design.rule, self.record.kind)
        if isinstance(procedure, Closure):
            yield (
                f"{tests}, with {procedure.intersection.capitalize()} intersections. {effects}, with "
                "subgroups weighted by baseline prevalence."
            )
            yield from self._subgroup_notes()
        else:
            yield f"{tests}. {effects}."
            yield from self._tilt_notes()
        yield (
            f"The lower bounds hold together at {100 * (1 - boundary.alpha):g}%, and so do the upper ones"
            + f": a {100 * (1 - 2 * boundary.alpha):g}% interval" * (boundary.alpha < 0.5)
            + ". The estimates are not corrected for the choice of population."
        )
        near = self.bounds["ci_lower" if procedure.direction > 0 else "ci_upper"].to_numpy()
        differ = (
            procedure.direction * (near - comparison.reported(procedure.null)) >= 0
        ) != self.rejected
        if differ.any():
            yield (
                f"For {listing(index[differ], MAX_HYPOTHESES)} the bound and the decision disagree. "
                "The bounds adjust for every population in one step, and the test does not; the "
                "decision stands."
            )

    def _subgroup_notes(self) -> Iterator[str]:
        assert self.claims.family is not None
        members = self.claims.family.members
        untested = np.isnan([x.effect[0] for x in self.stages]) & ~self.rejected
        for number, stage in enumerate(self.stages, start=1):
            if stage.leader is not None and stage.leader.any():
                yield (
                    f"Stage {number} enrolled {listing(self.index[stage.leader[0]])}, whose p-value "
                    "stands for every intersection that holds it."
                )
            lost = untested[number - 1] & ~untested[: number - 1].any(axis=0)
            closed = (self.record.tally.enrolled[number - 1].sum(axis=1) == 0) @ members
            for populations, reason in [
                (lost & closed, "left out"),
                (lost & ~closed, f"has fewer than {MIN_LATER_ARM} outcomes in an arm of"),
            ]:
                if populations.any():
                    yield (
                        f"Stage {number} {reason} a subgroup of "
                        f"{listing(self.index[populations], MAX_HYPOTHESES)}, so no claim can be "
                        "made there."
                    )

    def _tilt_notes(self) -> Iterator[str]:
        if self.favoured is not None:
            share, explained = self.favoured
            influential = explained.index[
                explained["influence"] > 0.2 * explained["influence"].max()
            ]
            columns = (
                f" Acceptance depends most on {in_words([name_column(x) for x in influential[:3]])}."
                * bool(len(influential))
            )
            yield (
                f"'favoured' is the {share:.0%} of the baseline population whose chance of acceptance "
                f"is at least the mean one, {self.design.rule.acceptance_rate:.2f}; contains(X) says "
                f"whether a patient is in it. It is tested on Stage {len(self.stages)} "
                f"alone.{columns} {explained.notes[0]}"
            )
        if BASELINE in self.claims.names:
            passed = " Each has half of alpha, and a claim for 'baseline' passes its half on."
            yield "'baseline' is tested on Stage 1 alone." + passed * (len(self.index) > 1)
