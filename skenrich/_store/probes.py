"""Rows to pass through a pipeline's transformers, to notice later if they behave differently."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.frames import as_table, take
from skenrich._data.records import to_records
from skenrich._design.unwrap import Unwrapped
from skenrich._stats.randomisation import stream
from skenrich._tilt.rule import N_PROBES


def choose_probes(design: Unwrapped, X: Any) -> Any:
    """Return the first `N_PROBES` rows of X or, if X is None, made-up rows that the transformers accept."""
    if X is not None:
        X = as_table(X)
        return take(X, np.arange(min(X.shape[0], N_PROBES)))
    try:
        probes = _made_up(design)
        transformed(design, probes)
    except Exception as error:  # a transformer may fail in any way on rows that it never expected
        raise ValueError(
            "To check this pipeline when it is loaded, save_design needs example rows, and it could "
            f"not make any up ({error}). Pass some Stage 1 covariates as X=."
        ) from error
    return probes


def transformed(
    design: Unwrapped, probes: Any, record: Callable[[Any], list[Any]] = to_records
) -> list[Any]:
    """Return the probe rows as JSON data, after the pipeline's transformers have been applied."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        return record(design.features(probes).table)


def agree(stored: Any, found: Any) -> bool:
    """Return whether the JSON data `found` reproduces `stored`, up to a relative error of about 1e-8."""
    if isinstance(stored, dict) and isinstance(found, dict):
        return all(key in found and agree(value, found[key]) for key, value in stored.items())
    if isinstance(stored, list) and isinstance(found, list):
        if len(stored) != len(found):
            return False
        if stored and all(isinstance(x, float) for x in stored + found):
            return bool(np.allclose(found, stored, rtol=1e-8, atol=1e-10 * max(map(abs, stored))))
        return all(map(agree, stored, found))
    if isinstance(stored, float) and isinstance(found, float):
        return bool(np.isclose(found, stored, rtol=1e-8, atol=0))
    return bool(stored == found)


def _made_up(design: Unwrapped) -> Any:
    names = design.raw_columns or list(range(design.transformers[0].n_features_in_))
    levels = dict(pair for step in design.transformers for pair in _levels(step, names))
    rng = stream(0, 2)
    columns = {
        name: rng.choice(levels[name], N_PROBES)
        if name in levels
        else 10 ** rng.uniform(-2, 3, N_PROBES)
        for name in names
    }
    frame = pd.DataFrame(columns)
    return frame if isinstance(names[0], str) else frame.to_numpy()


def _levels(transformer: Any, names: list[Any]) -> Iterator[tuple[Any, Any]]:
    """Yield each raw column's name with its categories, from the fitted encoders inside a transformer."""
    names = list(getattr(transformer, "feature_names_in_", names))
    categories = getattr(transformer, "categories_", None)
    if categories is not None and len(categories) == len(names):
        yield from zip(names, categories, strict=True)
    for _, step in getattr(transformer, "steps", []):
        yield from _levels(step, names)
    for _, step, chosen in getattr(transformer, "transformers_", []):
        by_name = np.asarray(chosen).dtype.kind in "OU" and not isinstance(chosen, slice)
        chosen = chosen if by_name else np.array(names, object)[chosen]
        yield from _levels(step, np.atleast_1d(chosen).tolist())
