"""Translating a `TrialProtocol` into the separate arguments of `simulate`."""

import copy
from types import SimpleNamespace
from typing import Any

import numpy as np

from skenrich._analysis.estimator import AdaptiveATEEstimator
from skenrich._data.kinds import HAZARDS
from skenrich._data.settings import check_count, refuse_settings
from skenrich._design.unwrap import unwrap
from skenrich._protocol.protocol import TrialProtocol
from skenrich._protocol.terms import Terms, terms_of
from skenrich.confirmatory._closed_test import ClosedTest
from skenrich.confirmatory._sequential_test import SequentialTest
from skenrich.simulation._calendar.accrual import ending_by
from skenrich.simulation._scenarios.model import TrueModel
from skenrich.simulation._scenarios.survival import SurvivalModel

_STATED_BY_IT = {
    "estimator": None,
    "confidence": None,
    "futility": None,
    "closed_test": None,
    "sequential_test": None,
}


def unpack(
    protocol: TrialProtocol, given: SimpleNamespace, model: TrueModel
) -> tuple[Terms, SimpleNamespace, TrueModel]:
    """Return the protocol's terms, the `simulate` arguments that they imply, and the model to draw from.

    `given` holds the user's arguments. Any that the protocol already states are refused.
    """
    size = None if given.n_subjects is None else check_count(given.n_subjects, "n_subjects", 2)
    has_covariates = model.table() is None or bool(unwrap(protocol.design).steps)
    terms = terms_of(protocol, has_covariates=has_covariates, n_subjects=size)
    context = "beside a protocol, which states the analysis and the randomisation itself"
    refuse_settings(given, _STATED_BY_IT, context)
    for name, own, default in (
        ("alpha", terms.alpha, 0.05),
        ("stage1_propensity", terms.propensity, 0.5),
    ):
        if getattr(given, name) != own:
            refuse_settings(given, {name: default}, context)
    analysis = terms.analysis
    arguments: dict[str, Any] = {
        "n_subjects": sum(terms.sizes),
        "alpha": terms.alpha,
        "confidence": 1 - 2 * terms.alpha,
        "stage1_propensity": terms.propensity,
        "closed_test": False,
    }
    if isinstance(analysis, ClosedTest):
        arguments["closed_test"] = analysis
        # A study always computes an overall estimate. This one is never reported, so use the cheapest.
        arguments["estimator"] = AdaptiveATEEstimator(estimand="enrolled", missing="drop")
    else:
        arguments["sequential_test" if isinstance(analysis, SequentialTest) else "estimator"] = (
            analysis
        )
    if terms.endpoint == "survival":
        arguments["accrual"] = ending_by(given.accrual, terms.event_share)
    return terms, SimpleNamespace(**vars(given) | arguments), _for_endpoint(model, terms)


def _for_endpoint(model: TrueModel, terms: Terms) -> TrueModel:
    """Return the scenario's model as the protocol needs it; raise if the endpoint or horizon differs."""
    found = "binary" if model.binary else "continuous"
    if isinstance(model, SurvivalModel):
        found = "survival"
    # A finished trial does not declare its endpoint, and a running trial also accepts outcomes of 0
    # and 1 as continuous.
    if model.finished_trial is not None and (found, terms.endpoint) == ("binary", "continuous"):
        return model
    if found != terms.endpoint:
        coding = " A binary outcome takes the values 0 and 1." if terms.endpoint == "binary" else ""
        raise ValueError(
            f"The protocol has endpoint={terms.endpoint!r}, but the scenario's outcome is "
            f"{found}.{coding}"
        )
    if not isinstance(model, SurvivalModel):
        return model
    if model.horizon != terms.horizon:
        horizons = [None if np.isinf(x) else x for x in (terms.horizon, model.horizon)]
        raise ValueError(
            f"The protocol has horizon={horizons[0]}, but the scenario has {horizons[1]}."
        )
    if terms.kind == HAZARDS:  # a protocol never takes ready-made scores
        model = copy.copy(model)
        model.kind = HAZARDS
    return model
