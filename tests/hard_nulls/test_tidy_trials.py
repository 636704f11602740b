"""Sound trials with tidy data go through. tests/benchmarks/false_refusals.py runs many more."""

import numpy as np
import pytest
from hard_nulls.tidy_trials import FACTORS, run_tidy_trial


@pytest.mark.thorough
@pytest.mark.parametrize("number", range(max(map(len, FACTORS.values()))))
def test_a_tidy_trial_is_neither_doubted_nor_refused(number):
    """Each factor takes its levels in turn, so every level is in some trial."""
    levels = {factor: list(x)[number % len(x)] for factor, x in FACTORS.items()}
    course = run_tidy_trial(levels, np.random.default_rng(number))
    assert [notice for notice in course.notices if notice.kind != "warning"] == []
    assert course.result.analysis is not None
