"""The scikit-learn conventions that both tests share."""

from typing import Any

from skenrich._summary import SummaryDisplayMixin
from skenrich.learners._base import TrialReader


class StagewiseTest(SummaryDisplayMixin, TrialReader):
    """A test that reads each stage on its own. It is fitted on a trial, and predicts nothing."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
