"""The designer that selects populations by a rule that the protocol states."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from skenrich._data.labels import clean_key
from skenrich._data.settings import check_choice, check_count, check_number, refuse_settings
from skenrich._design.base import BaseDesigner
from skenrich._plan.mode import Blueprint
from skenrich._stats.comparison import SCALES
from skenrich._subgroups.selection import SelectionBlueprint, StatedPolicy


class SelectionDesigner(BaseDesigner):
    """Keep the populations that pass a stated rule, and enrol their union.

    A later stage tests only the populations that were kept, and one that is dropped stays dropped. If
    none is kept, the trial stops. The rule sees all the stages so far, with no adjustment for
    covariates. :class:`ClosedTest` holds its level whatever the rule is.

    Parameters
    ----------
    subgroup : str, int or list of them
        The name or position of the column that holds the subgroups, or several columns to cross.
    populations : dict or list, optional
        The family, of at most 8, as in :class:`ClosedTest`. The default is each subgroup and the
        baseline.
    thresholds : float or dict, optional
        Keep a population only if its `measure` is at least this favourable. A dict gives each
        population its own number, or says which populations or subgroups it must pass on, as in
        ``{"S": {"positive": 0.12}, "F": {"negative": 0.1}}``; one that it leaves out always passes.
        An effect is as it is reported: 0.8
        asks for a hazard ratio of 0.8 or less, and where lower is better −0.1 for −0.1 or less.
    best : int, optional
        Of those that pass, keep at most so many, the best first. A tie goes to the one listed first.
    within : float, optional
        Of those that pass, keep those this near the best. For a ratio it is a factor, such as 1.1.
    measure : {"effect", "statistic"}, default="effect"
        What those three compare: the effect, or its z, which is positive for a benefit.
    rule : callable, optional
        In place of them: ``rule(look)`` returns a dict that says whether to keep each population.
        ``look.effect``, ``look.stderr`` and ``look.statistic`` take a population or a subgroup, and
        give an array with one value for each trial, so join conditions by ``&`` and ``|``.
        ``look.stage`` is the number of the look.
    scale : {"difference", "ratio", "odds_ratio"}, default="difference"
        That of the effects. Times with events have a hazard ratio.
    kept : list of lists, optional
        What each look so far kept: the `kept_` of the design that enrolled the latest stage. By
        default earlier looks are run again, which repeats them only if no outcome has come in since.
        An entry for the look in hand overrules the rule, as a committee may.
    prevalence : dict or array-like, optional
        The baseline shares q; by default, those of Stage 1.
    stage1_fraction : float, default=0.5
        κ, the planned share of all subjects who are enrolled in Stage 1.
    looks : sequence of float, optional
        In place of `stage1_fraction`: the shares of all subjects at which to apply the rule.
    greater_is_better : bool, default=True
        Whether a higher outcome is a benefit.
    missing : {"raise", "drop", "weight"}, default="raise"
        What to do with subjects who have no outcome.

    Attributes
    ----------
    populations_ : list
        The names of the populations that are kept. If it is empty, the trial stops.
    kept_ : list of lists
        The same for each look so far.
    stage_, subgroups_, stage2_mixture_, acceptance_rate_, expected_screened_
        These and the other attributes of a subgroup design are as in
        :class:`~skenrich.KLEnrichmentDesigner`.

    Examples
    --------
    >>> from skenrich.confirmatory import SelectionDesigner
    >>> from skenrich.datasets import make_trial
    >>> family = {"high": [1], "everyone": "baseline"}
    >>> rule = {"high": 0.2, "everyone": {0: 0.2}}
    >>> design = SelectionDesigner(subgroup="subgroup", populations=family, thresholds=rule)
    >>> design.fit(*make_trial(800, n_subgroups=2, effect="threshold", random_state=0)).populations_
    ['high']
    """

    def __init__(
        self,
        *,
        subgroup: Any = None,
        populations: Any = None,
        thresholds: Any = None,
        best: int | None = None,
        within: float | None = None,
        measure: str = "effect",
        rule: Callable[[Any], Any] | None = None,
        scale: str = "difference",
        kept: Sequence[Sequence[Any]] | None = None,
        prevalence: Any = None,
        stage1_fraction: float = 0.5,
        looks: Sequence[float] | None = None,
        greater_is_better: bool = True,
        missing: str = "raise",
    ) -> None:
        self.subgroup = subgroup
        self.populations = populations
        self.thresholds = thresholds
        self.best = best
        self.within = within
        self.measure = measure
        self.rule = rule
        self.scale = scale
        self.kept = kept
        self.prevalence = prevalence
        self.stage1_fraction = stage1_fraction
        self.looks = looks
        self.greater_is_better = greater_is_better
        self.missing = missing

    def _blueprint(self) -> Blueprint:
        if self.subgroup is None:
            raise ValueError("SelectionDesigner needs subgroup=, the column of subgroups.")
        self._check_rule()
        schedule, direction = self._common()
        within = self.within
        policy = StatedPolicy(
            stage1_fraction=schedule.looks[0],
            direction=direction,
            thresholds=_read_thresholds(self.thresholds),
            best=None if self.best is None else check_count(self.best, "best"),
            within=None if within is None else check_number(within, "within", 0, closed="[)"),
            measure=check_choice(self.measure, "measure", ("effect", "statistic")),
            scale=check_choice(self.scale, "scale", list(SCALES)),
            function=self.rule,
        )
        kept = _read_kept(self.kept, len(schedule.looks))
        return SelectionBlueprint(
            policy,
            schedule,
            self.subgroup,
            self.prevalence,
            self.populations,
            kept,
            self.kept is not None,
        )

    def _check_rule(self) -> None:
        if self.rule is not None:
            if not callable(self.rule):
                raise TypeError(f"rule must be a function of the look; got {self.rule!r}.")
            unused = {"thresholds": None, "best": None, "within": None, "measure": "effect"}
            refuse_settings(self, unused, "beside rule, which decides alone")
        elif self.thresholds is None and self.best is None and self.within is None:
            raise ValueError("SelectionDesigner needs thresholds=, best=, within= or rule=.")
        if self.best is not None:
            refuse_settings(self, {"within": None}, "beside best")


def _read_thresholds(thresholds: Any) -> Any:
    """Return `thresholds` as None, one number, or a list of [population, what it is judged on, value]."""
    if thresholds is None:
        return None
    if not isinstance(thresholds, Mapping):
        return check_number(thresholds, "thresholds, unless it is a dict by population,")
    conditions = []
    for name, given in thresholds.items():
        own = given if isinstance(given, Mapping) else {name: given}
        for judged_on, value in own.items():
            value = check_number(value, f"The threshold of {name!r}")
            conditions.append([clean_key(name), clean_key(judged_on), value])
    if not conditions:
        raise ValueError("thresholds is empty. Leave it out, or give a population a threshold.")
    return conditions


def _read_kept(kept: Any, n_looks: int) -> list[list[Any]]:
    if kept is None:
        return []
    is_nested = isinstance(kept, list | tuple) and all(isinstance(x, list | tuple) for x in kept)
    if not is_nested or not all(kept) or len(kept) > n_looks:
        raise ValueError(
            "kept must have a list of populations for each look so far, none of them empty, such as "
            f'[["S", "F"], ["S"]]; got {kept!r}.'
        )
    return [[clean_key(name) for name in names] for names in kept]
