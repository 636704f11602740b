"""Whom a fitted design enrols, in terms of the user's own columns."""

from typing import Any

import numpy as np
import pandas as pd

from skenrich._data.columns import read_numbers
from skenrich._data.frames import as_table, column, take
from skenrich._data.labels import factorise
from skenrich._data.problems import listing, quiet
from skenrich._data.trial import Covariates
from skenrich._design.unwrap import unwrap_fitted
from skenrich._stats.randomisation import shuffle
from skenrich._summary import summarise
from skenrich._typing import Array
from skenrich.inspection._rule import short_rule
from skenrich.learners._influence import influence

_MAX_SHUFFLED_ROWS = 2000
_N_SHUFFLES = 5


def explain(design: Any, X: Any) -> pd.DataFrame:
    """Say which columns drive acceptance, and give a short rule that imitates the design.

    It describes whom the design enrols. That a column matters here is no proof that the treatment
    effect depends on it; :func:`enrichment_gain` tests whether the design gains anything.

    Parameters
    ----------
    design : designer, pipeline, search or FrozenEstimator
        Any fitted design.
    X : array-like or DataFrame of shape (n_candidates, n_features)
        Subjects from the baseline population, such as Stage 1, with the columns that the design
        takes. No outcome is needed.

    Returns
    -------
    DataFrame
        A row for each column of X, the most influential first. ``influence`` is how much a
        candidate's chance of acceptance changes, on average, when that column is swapped for
        someone else's. ``read_as`` says how the design took it. ``enrolled`` and ``declined`` give
        its ``measure`` in each group: the mean, or the share of the label that differs most. The
        table prints with the short rule, and how closely that follows the real one.

    Examples
    --------
    >>> from skenrich import KLEnrichmentDesigner
    >>> from skenrich.datasets import make_trial
    >>> from skenrich.inspection import explain
    >>> X, y = make_trial(800, effect="threshold", random_state=0)
    >>> design = KLEnrichmentDesigner(penalty="auto", min_acceptance_rate=1 / 3, random_state=0)
    >>> explain(design.fit(X, y), X).index[0]
    'x0'
    """
    unwrapped = unwrap_fitted(design, "explain")
    rule = unwrapped.rule
    covariates = Covariates(as_table(X))

    def accept(table: Any) -> Array:
        return rule.enrolment(unwrapped.features(table)).acceptance

    table = covariates.table
    names = covariates.names
    accepted = accept(table)
    sample = take(table, shuffle(np.arange(len(covariates)), 0, 10)[:_MAX_SHUFFLED_ROWS])
    read = list(range(len(names)))
    readings = ["by the pipeline"] * len(names)
    swapper = None
    if not unwrapped.steps:
        readings = [rule.read_as(position) for position in read]
        read = rule.columns_read(len(names))
        with quiet():  # these rows have been read once already
            swapper = rule.swapper(unwrapped.features(sample))
    changes = np.zeros(len(names))
    changes[read] = influence(accept, sample, read, _N_SHUFFLES, swapper)
    refused = np.flatnonzero(np.isnan(changes)).tolist()
    for position in refused:
        changes[position] = _marginal_change(column(table, position), accepted)
    rows = [
        (changes[j], readings[j], *_compare(covariates, j, accepted)) for j in range(len(names))
    ]
    index = pd.Index(names, name="column", tupleize_cols=False)
    frame = pd.DataFrame(rows, index, ["influence", "read_as", "measure", "enrolled", "declined"])
    notes = [
        *short_rule(covariates, accepted, changes > 0),
        f"The design accepts {accepted.mean():.0%} of these {len(accepted):,} candidates. 'influence' "
        "is the mean change in a candidate's chance when that column is swapped for someone else's. "
        "A column without influence can still differ between the enrolled and the declined, if it "
        "goes with one that has some.",
    ]
    if refused:
        notes.append(
            f"The design refuses some swaps of {listing(names[j] for j in refused)}. For those, "
            "'influence' is how far the mean chance differs between their values."
        )
    frame = frame.iloc[np.argsort(-changes, kind="stable")]
    return summarise(frame, "Who is enrolled", notes)


def _marginal_change(values: Any, accepted: Array) -> float:
    """Return a column's influence without permuting it, for when the design refuses permuted rows.

    The values are put in at most 20 groups, and one more if any are missing. With group shares s and mean
    chances of acceptance m, the influence is Gini's mean difference, Σᵢ Σⱼ sᵢ sⱼ |mᵢ − mⱼ|.
    """
    codes, labels = factorise(values, "X")
    groups = pd.Series(accepted).groupby(codes * min(len(labels), 20) // max(len(labels), 1))
    means = groups.mean().to_numpy()
    shares = groups.size().to_numpy() / len(accepted)
    return float(shares @ np.abs(means[:, None] - means) @ shares)


def _compare(X: Covariates, position: int, accepted: Array) -> tuple[str, float, float]:
    """Return a measure of one column by name, and its value among the enrolled and among the declined.

    The measure is the mean of a number, or the share of the label that enrolment raises most.
    """
    encoder = X.encoding.encoder
    values = column(X.table, position)
    groups = (accepted, 1 - accepted)
    if position in encoder.levels:
        codes, labels = factorise(values, "X")
        names = ["missing", *map(repr, labels)]
        shares = np.array([_share(np.bincount(codes + 1, x, len(names)), x) for x in groups])
        best = int(np.nan_to_num(shares[0] - np.nan_to_num(shares[1]), nan=0).argmax())
        return f"share {names[best]}", shares[0, best], shares[1, best]
    if position not in encoder.numeric:  # a date, say
        return "", np.nan, np.nan
    numbers = read_numbers(values, "X")
    present = ~np.isnan(numbers)
    enrolled, declined = (_share(numbers[present] @ x[present], x[present]) for x in groups)
    return "mean", float(enrolled), float(declined)


def _share(total: Array, weights: Array) -> Array:
    """Return `total` over the sum of the `weights`, or NaN for a group with nobody in it."""
    return np.asarray(total / (weights.sum() if weights.sum() > 1e-9 else np.nan))
