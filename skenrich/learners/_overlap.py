"""Signs that earlier evidence came from the new trial's own subjects."""

from contextlib import suppress

import numpy as np
import pandas as pd

from skenrich._data.frames import select
from skenrich._data.problems import is_quiet, quiet, warn
from skenrich._data.trial import Trial
from skenrich._kernels.ridge import fit_ridge
from skenrich._typing import Array
from skenrich.learners._earlier_trial import shared_columns

# Few real effects vary enough to have this correlation with the outcomes' contrasts.
_MEMORISED = 0.35
# A true model reaches this correlation only if the effect's SD is about twice that of the noise.
_IMPLAUSIBLE = 0.7
_DECISIVE_Z = 3.5
_FEWEST_TO_TELL = 30
# Independent trials' counts of a row differ by about their root. A gap below this share of it is suspect.
_TOO_CLOSE = 0.15
_FEWEST_KINDS = 12
OF_OTHERS = "A weighted test that has seen its own outcomes is not valid."


def warn_of_repeats(earlier: Trial, new: Trial) -> None:
    """Warn if the earlier trial and the new one seem to share subjects."""
    n_repeated = 0 if is_quiet() else count_repeated(earlier, new)
    if n_repeated:
        warn(
            f"{n_repeated:,} of these {len(new):,} subjects seem to be in the earlier trial too, and "
            f"would count twice. {OF_OTHERS} The earlier trial must be of other subjects."
        )


def count_repeated(earlier: Trial, new: Trial) -> int:
    """Return how many new subjects seem to be in the earlier trial; 0 if chance explains the matches."""
    # The covariates may have been rescaled since, or an outcome corrected, so each is tried alone too.
    outcomes = [np.column_stack([trial.treatment, _as_recorded(trial)]) for trial in (earlier, new)]
    counts = [_count_matches(*outcomes)]
    with suppress(TypeError, ValueError):  # columns that cannot be matched are refused elsewhere
        covariates = _shared_covariates(earlier, new)
        whole = [np.column_stack(pair) for pair in zip(covariates, outcomes, strict=True)]
        if _are_too_alike(*whole):
            return min(len(earlier), len(new))
        counts += [_count_matches(*covariates), _count_matches(*whole)]
    return max(counts)


def _as_recorded(trial: Trial) -> Array:
    return trial.outcome if trial.times is None else trial.times.time


def _shared_covariates(earlier: Trial, new: Trial) -> list[Array]:
    own, theirs = shared_columns(earlier.X, new.X)
    encoder = new.X.encoding.encoder.restricted(theirs)
    with quiet():
        return [
            encoder.transform(select(earlier.X.table, own)),
            encoder.transform(select(new.X.table, theirs)),
        ]


def _kinds(rows: Array) -> "pd.Series[int]":
    """Return how often each distinct row occurs, indexed by its hash."""
    table = pd.DataFrame(rows.astype(np.float32))
    return pd.util.hash_pandas_object(table, index=False).value_counts()


def _are_too_alike(earlier: Array, new: Array) -> bool:
    """Return whether the trials' counts of each distinct row agree too closely to be independent.

    This is for discrete rows, where single matches are expected by chance.
    """
    counts = _kinds(new)
    gap = counts.sub(_kinds(earlier), fill_value=0).abs().sum()
    if len(counts) >= _FEWEST_KINDS:
        return bool(gap < _TOO_CLOSE * np.sqrt(counts).sum())
    return bool(gap == 0 and len(counts) > 4)


def _count_matches(earlier: Array, new: Array) -> int:
    """Return how many `new` rows are also among the `earlier` ones; 0 if chance explains that many."""
    old_counts = _kinds(earlier)
    new_counts = _kinds(new)
    # Two different subjects match about as often across the trials as within them.
    pairs_within = sum(float(x @ (x - 1)) for x in (old_counts, new_counts)) + 1
    chance = pairs_within / sum(len(x) * (len(x) - 1) for x in (earlier, new))
    expected = min(chance * len(earlier), 1) * len(new)
    n_matched = int(new_counts[new_counts.index.isin(old_counts.index)].sum())
    return n_matched if n_matched > expected + 4 * np.sqrt(expected) else 0


def warn_if_memorised(predicted: Array, trial: Trial) -> None:
    """Warn if an earlier model seems to have been fitted on this trial's subjects.

    The sign is that its `predicted` effects correlate implausibly well with the outcomes' contrasts, or
    far better in Stage 1 than in later stages.
    """
    if is_quiet():
        return
    is_known = ~np.isnan(trial.outcome)
    parts = [is_known & (trial.stage == 1), is_known & (trial.stage > 1)]
    if any(rows.sum() < _FEWEST_TO_TELL or not np.ptp(predicted[rows]) for rows in parts):
        return
    matrix = trial.X.encoding.matrix
    (prognosis,) = fit_ridge(matrix, np.nan_to_num(trial.outcome), [np.flatnonzero(is_known)])
    sign = trial.treatment - trial.treatment.mean()
    contrast = sign * (trial.outcome - prognosis.predict(matrix))
    with np.errstate(invalid="ignore", divide="ignore"):
        early, late = (np.corrcoef(predicted[rows], contrast[rows])[0, 1] for rows in parts)
        gap = np.arctanh(early) - np.arctanh(late)
    stderr = np.sqrt(sum(1 / (rows.sum() - 3) for rows in parts))
    if early > _MEMORISED and gap > _DECISIVE_Z * stderr:
        warn(
            f"The earlier model's effects have a correlation of {early:.2f} with Stage 1's results, but "
            f"{late:.2f} with the later ones. Was it fitted on Stage 1? {OF_OTHERS}"
        )
    elif max(early, late) > _IMPLAUSIBLE:
        warn(
            f"The earlier model's effects have a correlation of {max(early, late):.2f} with a stage's "
            f"results, which few real effects allow. Was it fitted on these subjects? {OF_OTHERS}"
        )
