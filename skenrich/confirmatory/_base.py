"""The base class of `ClosedTest` and `SequentialTest`."""

from typing import Any, TypeVar

from skenrich._analysis.base import TrialAnalysis
from skenrich.learners._base import TrialReader

Result = TypeVar("Result")


class StagewiseTest(TrialAnalysis[Result], TrialReader):
    """A test that reads each stage on its own. It is fitted on a trial, and predicts nothing."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
