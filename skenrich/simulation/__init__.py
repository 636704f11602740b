"""Planning a trial by simulating it."""

from skenrich.simulation._accrual import Accrual
from skenrich.simulation._compare import compare
from skenrich.simulation._penalty import PenaltyTuning, tune_penalty
from skenrich.simulation._resampled import ResampledScenario
from skenrich.simulation._result import SimulationResult
from skenrich.simulation._sample_size import SampleSize, sample_size
from skenrich.simulation._scenarios import CovariateScenario, SubgroupScenario
from skenrich.simulation._simulate import simulate
from skenrich.simulation._survival import SurvivalScenario

__all__ = [
    "Accrual",
    "CovariateScenario",
    "PenaltyTuning",
    "ResampledScenario",
    "SampleSize",
    "SimulationResult",
    "SubgroupScenario",
    "SurvivalScenario",
    "compare",
    "sample_size",
    "simulate",
    "tune_penalty",
]
