"""Synthetic trials with a known effect."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from skenrich._data.settings import check_choice, check_count, entropy
from skenrich._stats.randomisation import stream
from skenrich._typing import Array, Seed
from skenrich.simulation import CovariateScenario
from skenrich.simulation._engines.trial import run_trial, stage_sizes
from skenrich.simulation._scenarios.model import model_of

_MAX_FEATURES = 10**6
_EFFECTS: dict[str, Callable[[pd.DataFrame], Any]] = {
    "null": lambda X: 0.0,
    "flat": lambda X: 0.3,
    "linear": lambda X: 0.3 + 0.5 * X["x0"],
    "threshold": lambda X: 1.0 * (X["x0"] > 0.5),
    "interaction": lambda X: 0.3 + 0.5 * X["x0"] * X["x1"],
}


def make_trial(
    n_subjects: int = 400,
    *,
    n_features: int = 5,
    n_subgroups: int | None = None,
    effect: str = "linear",
    outcome: str = "normal",
    design: Any = None,
    random_state: Seed = None,
) -> tuple[pd.DataFrame, Array]:
    """Make a randomised trial: Stage 1 alone, or every stage under a design.

    The covariates ``x0``, ``x1``, … are independent standard normals. The outcome is
    ``0.5 * x1``, plus the effect for the treated, plus standard normal noise.

    Parameters
    ----------
    n_subjects : int, default=400
        The number of rows.
    n_features : int, default=5
        The number of covariates, at least 2.
    n_subgroups : int, optional
        Add a column ``subgroup``, which cuts ``x0`` into this many equally likely bands.
    effect : {"linear", "threshold", "interaction", "flat", "null"}, default="linear"
        τ(x): ``0.3 + 0.5 * x0``; 1 where ``x0 > 0.5``; ``0.3 + 0.5 * x0 * x1``; 0.3; or 0.
    outcome : {"normal", "binary"}, default="normal"
        "binary" says whether the normal outcome is positive.
    design : designer or pipeline, optional
        A template. At each look a copy is fitted on the rows so far, and enrols the next stage.
    random_state : int, Generator or RandomState, optional
        Seeds everything.

    Returns
    -------
    X : DataFrame
        The covariates.
    y : ndarray
        The outcomes, as :func:`~skenrich.trial_outcomes` packs them, with their propensities.

    Examples
    --------
    >>> from skenrich.datasets import make_trial
    >>> X, y = make_trial(100, n_features=2, n_subgroups=3, random_state=0)
    >>> list(X.columns), y.dtype.names
    (['x0', 'x1', 'subgroup'], ('outcome', 'treatment', 'stage', 'propensity'))
    """
    n_subjects = check_count(n_subjects, "n_subjects")
    n_features = check_count(n_features, "n_features", 2, _MAX_FEATURES)
    check_count(n_subjects * n_features, "n_subjects times n_features")
    names = [f"x{index}" for index in range(n_features)]
    n_bands = None if n_subgroups is None else check_count(n_subgroups, "n_subgroups")
    benefit = _EFFECTS[check_choice(effect, "effect", list(_EFFECTS))]

    def covariates(size: int, rng: np.random.Generator) -> pd.DataFrame:
        X = pd.DataFrame(rng.standard_normal((size, len(names))), columns=names)
        if n_bands is not None:
            X["subgroup"] = (n_bands * ndtr(X["x0"])).astype(int)
        return X

    scenario = CovariateScenario(covariates, benefit, control_mean=lambda X: 0.5 * X["x1"])
    if check_choice(outcome, "outcome", ("normal", "binary")) == "binary":
        scenario = CovariateScenario(
            covariates,
            lambda X: ndtr(0.5 * X["x1"] + benefit(X)) - ndtr(0.5 * X["x1"]),
            control_mean=lambda X: ndtr(0.5 * X["x1"]),
            outcome="binary",
        )
    rng = stream(entropy(random_state), 9)
    sizes = (n_subjects,) if design is None else stage_sizes(design, n_subjects)
    trial = run_trial(design, model_of(scenario), sizes, rng).known(final=True)
    return trial.X.table, trial.pack()
