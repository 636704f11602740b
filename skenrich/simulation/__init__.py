"""Planning a trial by simulating it."""

from skenrich.simulation._calendar.accrual import Accrual
from skenrich.simulation._compare import compare
from skenrich.simulation._results.result import SimulationResult
from skenrich.simulation._scenarios.means import CovariateScenario, SubgroupScenario
from skenrich.simulation._scenarios.resampled import ResampledScenario
from skenrich.simulation._scenarios.survival import SurvivalScenario
from skenrich.simulation._searches.penalty import PenaltyTuning, tune_penalty
from skenrich.simulation._searches.sample_size import SampleSize, sample_size
from skenrich.simulation._simulate import simulate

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
