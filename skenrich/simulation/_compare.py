"""Several designs under several scenarios."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from skenrich._data.plain import describe_object
from skenrich._data.problems import quiet, warn
from skenrich._data.settings import entropy
from skenrich._summary import summarise
from skenrich._typing import Seed
from skenrich.simulation._results.result import SimulationResult
from skenrich.simulation._results.table import tabulate
from skenrich.simulation._simulate import simulate

_HEADLINES = [
    "rejection_rate",
    "any_claim",
    "familywise_error",
    "expected_sample_size",
    "n_screened",
    "duration",
]


class StudyTable(pd.DataFrame):  # type: ignore[misc]
    """The table that `compare` returns, which prints only its main measures.

    Anything derived from the table is a plain DataFrame.
    """

    def _in_short(self) -> pd.DataFrame:
        table = pd.DataFrame(self)
        shown = [name for name in _HEADLINES if name in table]
        if not shown or not {"design", "scenario"} <= set(table):  # the user edited the table
            return table
        note = (
            f"These are the main measures. The table has {table.shape[1]:,} columns, with the rest "
            "and their Monte Carlo errors."
        )
        return summarise(table.set_index(["design", "scenario"])[shown], "Designs compared", [note])

    def __repr__(self) -> str:
        return repr(self._in_short())

    def _repr_html_(self) -> Any:
        return self._in_short()._repr_html_()


def compare(
    designs: Any,
    scenarios: Any,
    *,
    n_subjects: int | None = None,
    random_state: Seed = None,
    **options: Any,
) -> pd.DataFrame:
    """Simulate every design under every scenario.

    Parameters
    ----------
    designs : dict or list
        Protocols or designs, by name. A pair ``(design, estimator)`` gives that design its own analysis.
    scenarios : dict, list or scenario
        Scenarios by name.
    n_subjects : int
        N, over all stages. Protocols have their own.
    random_state : int, Generator or RandomState, optional
        One seed, used for every pair.
    **options
        Passed to :func:`simulate`, such as `n_trials`, `estimator`, `alpha` and `n_jobs`.

    Returns
    -------
    DataFrame
        A row for each ``design`` and ``scenario``, with the ``estimand``, ``alpha``, and whether the
        ``null`` hypothesis is true. Each measure of the simulation's summary is a
        column, with its Monte Carlo error in ``<measure>_mc_error``. Where only a closed test
        can stop the trials, the ``rejection_rate`` is that of any claim, and ``alpha`` is that test's.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.baselines import NonAdaptive
    >>> from skenrich.simulation import SubgroupScenario, compare
    >>> designs = {
    ...     "enriched": KLEnrichmentDesigner(subgroup="subgroup"),
    ...     "fixed": NonAdaptive(subgroup="subgroup"),
    ... }
    >>> table = compare(designs, {"gap": SubgroupScenario([0, 0.4])}, n_subjects=600, random_state=0)
    >>> table.sort_values("rejection_rate")["design"].tolist()
    ['fixed', 'enriched']
    """
    options |= {"n_subjects": n_subjects, "random_state": entropy(random_state)}

    def results() -> Iterator[tuple[Any, Any, SimulationResult]]:
        for design_name, item in named(designs, "designs").items():
            design = item
            own = {}
            if isinstance(item, tuple):
                design = item[0]
                own = {"estimator": item[1]}
            for scenario_name, scenario in named(scenarios, "scenarios").items():
                with quiet():
                    result = simulate(design, scenario, **options | own)
                yield design_name, scenario_name, result

    table = tabulate_with_warnings(results())
    studies = StudyTable(table)
    studies.attrs = table.attrs
    return studies


def tabulate_with_warnings(results: Iterable[tuple[Any, Any, SimulationResult]]) -> pd.DataFrame:
    """Tabulate (design name, scenario name, result) triples, and warn of each caution by those names."""
    table = tabulate(results)
    for study in table.attrs["studies"]:
        for message in study["cautions"]:
            warn(f"{study['design']}, under {study['scenario']}: {message}")
    return table


def named(items: Any, argument: str) -> dict[Any, Any]:
    """Return the items as a dict by name. Unless they came as a mapping, each is named by its repr."""
    if not isinstance(items, Mapping):
        items = list(items) if isinstance(items, list | tuple) else [items]
        names = [describe_object(item) for item in items]
        if len(set(names)) < len(names):
            raise ValueError(f"Some {argument} print alike; name them in a dict.")
        items = dict(zip(names, items, strict=True))
    if not items:
        raise ValueError(f"{argument} is empty.")
    return dict(items)
