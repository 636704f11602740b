"""A closed test's settings, checked and matched to a design."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from skenrich._analysis.liberal import Part
from skenrich._data.labels import clean_key
from skenrich._data.populations import BASELINE, check_dunnett, read_populations
from skenrich._data.problems import listing
from skenrich._data.settings import check_choice, read_comparison, refuse_settings
from skenrich._data.subgroups import Subgroups
from skenrich._data.trial import Covariates, Trial
from skenrich._design.subgroups import SubgroupRule
from skenrich._design.tilt import TiltRule
from skenrich._stats.closure import MAX_HYPOTHESES, Closure
from skenrich._stats.evidence import Evidence
from skenrich._stats.populations import Schedule
from skenrich._subgroups.claims import ClaimPolicy
from skenrich._subgroups.evidence import Family
from skenrich._subgroups.policy import Policy
from skenrich._summary import in_words
from skenrich._tilt.claims import FAVOURED, SplitAlpha, tilt_evidence
from skenrich._typing import Array
from skenrich.confirmatory._boundaries import boundary_of
from skenrich.confirmatory._stages import Reading


@dataclass(frozen=True)
class Claims:
    """The populations and their test. A tilt has no `family` of subgroups."""

    names: list[Any]
    shown: list[int]
    family: Family | None
    procedure: Closure | SplitAlpha
    reading: Reading

    def evidence(self, rule: SubgroupRule | TiltRule, subjects: Trial) -> list[Evidence]:
        """Each stage's test of each population."""
        comparison = self.reading.comparison
        if isinstance(rule, SubgroupRule):
            assert self.family is not None
            return self.family.stagewise(self.reading.cells(rule, subjects), comparison)
        if rule.stage != subjects.stage.max():
            raise ValueError(
                f"The favoured population is that of the design which enrolled Stage {subjects.stage.max()}, "
                f"but this one planned Stage {rule.stage}."
            )
        last = np.flatnonzero(subjects.stage == rule.stage)
        accepted = rule.enrolment(subjects.X.take(last)).acceptance
        weights = np.zeros(len(subjects))
        weights[last] = rule.favours(accepted) / np.maximum(accepted, 1e-300)
        scored, rows = self.reading.scores(rule, subjects, groups=1 * (weights > 0))
        return tilt_evidence(scored, weights[rows], self.names, comparison)

    def parts(
        self, rule: SubgroupRule | TiltRule, subjects: Trial, stages: Sequence[Evidence]
    ) -> dict[str, list[Part]]:
        """For each population that can still be claimed, the stages that test it."""
        members = self.members(rule, subjects.X)
        tested = ~np.isnan([stage.effect[0] for stage in stages])
        fractions = self.procedure.boundary.fractions
        populations = {}
        for index, name in enumerate(self.names):
            if self.family is not None and not tested[:, index].all():
                continue
            parts = [
                Part(fractions[k], 1.0 * (members[:, index] & (subjects.stage == k + 1)))
                for k in np.flatnonzero(tested[:, index])
            ]
            if parts:
                populations[listing([name])] = parts
        return populations

    def members(self, rule: SubgroupRule | TiltRule, X: Covariates) -> Array:
        """Whether each row is in each population."""
        if isinstance(rule, SubgroupRule):
            assert self.family is not None
            return np.asarray(self.family.members[rule.strata(X)])
        favoured = rule.favours(rule.enrolment(X).acceptance)
        return np.column_stack([favoured | (name == BASELINE) for name in self.names])

    def settled(self, claimed: Array, enrolled: Sequence[Array]) -> Array:
        """By look and trial, whether the claims cover every subgroup that its stage enrolled."""
        if self.family is None:
            return np.asarray(claimed.all(axis=2))
        return np.asarray((claimed @ self.family.members.T | (np.array(enrolled) == 0)).all(axis=2))


def claims_of(test: Any, rule: SubgroupRule | TiltRule) -> Claims:
    """Check a closed test's settings against a fitted design."""
    if isinstance(rule, SubgroupRule):
        return subgroup_claims(test, rule.subgroups, rule.policy, rule.schedule)
    return tilt_claims(test, rule.schedule, rule.direction)


def subgroup_claims(test: Any, subgroups: Subgroups, policy: Policy, schedule: Schedule) -> Claims:
    """The family is the test's, or else the design's, or else the default one."""
    reading, focused = Reading.of(test), isinstance(policy, ClaimPolicy)
    method = intersection_of(test, focused)
    if isinstance(policy, ClaimPolicy) and test.populations is None:
        populations = dict(zip(policy.names, policy.members, strict=True))
    else:
        populations = read_populations(test.populations, subgroups)
    if method == "dunnett":
        check_dunnett(len(populations), ', or use intersection="simes"')
    names, shown = list(populations), list(range(len(populations)))
    if test.populations is None and names == [*subgroups.labels, BASELINE]:
        shown = [*subgroups.shown, len(names) - 1]
    boundary = boundary_of(schedule, test.efficacy, test.alpha)
    closure = Closure(method, boundary, policy.direction, reading.comparison.null(policy.direction))
    return Claims(
        names, shown, Family(np.array(list(populations.values())).T, focused), closure, reading
    )


def intersection_of(test: Any, focused: bool) -> str:
    """The test of each intersection. "auto" keeps what other designs had before there was Dunnett's."""
    method = check_choice(
        test.intersection, "intersection", ("auto", "simes", "bonferroni", "dunnett")
    )
    return ("dunnett" if focused else "simes") if method == "auto" else method


def tilt_claims(test: Any, schedule: Schedule, direction: int) -> Claims:
    """The favoured population, the baseline one, or both."""
    reading, names = Reading.of(test), test.populations
    names = [FAVOURED, BASELINE] if names is None else [names] if isinstance(names, str) else names
    if (
        not isinstance(names, list | tuple)
        or not names
        or list(names) not in ([FAVOURED], [BASELINE], [FAVOURED, BASELINE], [BASELINE, FAVOURED])
    ):
        raise ValueError(
            f"A tilt's populations are a list of {FAVOURED!r}, {BASELINE!r} or both; got "
            f"{test.populations!r}. Any other needs a subgroup design."
        )
    check_choice(test.intersection, "For a tilt, intersection", ("auto", "bonferroni"))
    refuse_settings(
        test,
        {"efficacy": None},
        "for a tilt, whose favoured population is tested on the last stage alone",
    )
    boundary = boundary_of(schedule, None, test.alpha)
    procedure = SplitAlpha(list(names), boundary, direction, reading.comparison.null(direction))
    return Claims(list(names), list(range(len(names))), None, procedure, reading)


def design_cautions(test: Any, policy: Policy | None, claims: Claims | None) -> list[str]:
    """Messages if a design for a claim was planned for another test. `claims` has the test's family."""
    if not isinstance(policy, ClaimPolicy):
        return []
    cautions = []
    if policy.alpha != test.alpha:
        cautions.append(
            f"The design was planned for alpha={policy.alpha:g}, but the closed test runs at its own "
            f"alpha={test.alpha:g}. Give both the same level."
        )
    if read_comparison(test.scale, test.margin, test.statistic).margin:
        cautions.append(
            f"The design was planned for superiority, with no margin, but the closed test has "
            f"a margin of {test.margin:g}. The test is valid, but the design may drop a population that "
            "would have passed it. A penalty on the design keeps the broad ones."
        )
    if claims is None or claims.family is None:
        return cautions
    if set(map(tuple, claims.family.members.T.tolist())) != set(map(tuple, policy.members)):
        cautions.append(
            f"The design chose among {listing(policy.names)}, but the closed test is of "
            f"{listing(claims.names, MAX_HYPOTHESES)}, which do not hold the same subgroups. A "
            "population that the design did not enrol in full cannot be claimed. Leave the test's "
            "populations at None."
        )
    return cautions


def wanted_claims(claim: Any, names: Sequence[Any]) -> Callable[[Array], Array]:
    """From decisions by population, on the last axis, to whether the `claim` asked for is made."""
    if isinstance(claim, str) and claim == "any":
        return lambda claimed: np.asarray(claimed.any(axis=-1))
    wanted, texts = claim if isinstance(claim, list) else [claim], [str(name) for name in names]
    if not wanted or not {str(clean_key(x)) for x in wanted} <= set(texts):
        raise ValueError(
            'claim must be "any", a population or a list of them, from '
            f"{listing(names, MAX_HYPOTHESES)}; got {claim!r}."
        )
    places = [texts.index(str(clean_key(x))) for x in wanted]
    return lambda claimed: np.asarray(claimed[..., places].all(axis=-1))


def describe_claim(claim: Any) -> str:
    """The claim that a power refers to."""
    if isinstance(claim, str) and claim == "any":
        return "any claim"
    wanted = claim if isinstance(claim, list) else [claim]
    return f"{'a claim' if len(wanted) == 1 else 'claims'} in {in_words([repr(x) for x in wanted])}"
