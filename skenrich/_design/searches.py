"""Finding the settings that a hyperparameter search chose from the outcomes, but a test needs fixed."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

from sklearn.pipeline import Pipeline

from skenrich.learners._regression import is_search

# These define the hypotheses or the stages' weights. No error rate depends on any other setting.
_FIXED_IN_ADVANCE = (
    "subgroup",
    "populations",
    "prevalence",
    "greater_is_better",
    "stage1_fraction",
    "looks",
)


def chosen_by_search(designer: Any) -> list[str]:
    """Return the settings that must be fixed in advance, but that a search now fitting `designer` varies.

    The searches are found on the call stack. A search hands on its winner as a plain designer, so this
    is the only moment to find out.
    """
    chosen: list[str] = []
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "fit" and is_search(caller := frame.f_locals.get("self")):
            chosen += _chosen(caller, designer)
        frame = frame.f_back
    return sorted(set(chosen))


def _chosen(search: Any, designer: Any) -> Iterator[str]:
    """Yield the settings that one search varies, among those that must be fixed in advance."""
    for key, values in _options(search).items():
        if _is_constant(values):
            continue
        setting = key.rpartition("__")[2]
        candidates = [_last_step(x) for x in values if _is_design(_last_step(x))]
        if candidates:  # the search swaps whole designs
            for name in _FIXED_IN_ADVANCE:
                if not _is_constant([getattr(x, name, None) for x in candidates]):
                    yield name
        elif _is_for_designer(search.estimator, key):
            if setting in _FIXED_IN_ADVANCE:
                yield setting
        elif getattr(designer, "subgroup", None) is not None:
            yield key  # a step before the designer makes its subgroups


def _options(search: Any) -> dict[str, list[Any]]:
    """Return a search's candidate values for each setting. A distribution counts as two different values."""
    space = getattr(search, "param_grid", getattr(search, "param_distributions", {}))
    grids = [space] if isinstance(space, Mapping) else list(space)
    template = search.estimator.get_params()
    options: dict[str, list[Any]] = {key: [] for grid in grids for key in grid}
    for grid in grids:
        for key, values in options.items():
            given = grid.get(key, [template.get(key)])
            values += list(given) if hasattr(given, "__len__") else [0, 1]
    return options


def _is_constant(values: list[Any]) -> bool:
    return len({repr(value) for value in values}) <= 1


def _is_design(value: Any) -> bool:
    return hasattr(value, "acceptance_probability")


def _last_step(value: Any) -> Any:
    while isinstance(value, Pipeline) or is_search(value):
        value = value.estimator if is_search(value) else value.steps[-1][1]
    return value


def _is_for_designer(template: Any, key: str) -> bool:
    """Return whether a search's parameter `key` belongs to the designer, and not to an earlier step."""
    while isinstance(template, Pipeline) or is_search(template):
        name, _, key = key.partition("__")
        if is_search(template):
            template = template.estimator
        elif name == template.steps[-1][0]:
            template = template.steps[-1][1]
        else:
            return False
    return True
