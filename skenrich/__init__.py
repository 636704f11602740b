"""Adaptive enrichment trials, with a scikit-learn interface.

The method is that of Shao, Gong, Shen and Wei, *A Unified Adaptive Enrichment Design for Power
Enhancement*.
"""

from skenrich import baselines as baselines
from skenrich._analysis.estimator import AdaptiveATEEstimator
from skenrich._data.outcome_input import trial_outcomes
from skenrich._data.problems import EnrichmentWarning
from skenrich._design.designer import KLEnrichmentDesigner
from skenrich._enrolment.join import join_outcomes
from skenrich._enrolment.sampler import TiltSampler
from skenrich._protocol.protocol import TrialProtocol
from skenrich._running.trial import Trial
from skenrich._store.design import load_design, read_manifest, save_design
from skenrich._store.log import read_log
from skenrich._version import __version__

__all__ = [
    "AdaptiveATEEstimator",
    "EnrichmentWarning",
    "KLEnrichmentDesigner",
    "TiltSampler",
    "Trial",
    "TrialProtocol",
    "__version__",
    "join_outcomes",
    "load_design",
    "read_log",
    "read_manifest",
    "save_design",
    "trial_outcomes",
]
