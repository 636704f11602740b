"""The draws that logs and folds rest on, which no upgrade of NumPy may change."""

import numpy as np

from skenrich._stats.randomisation import draw_candidates, shuffle, stream


def test_the_draws_are_those_that_generator_gave():
    uniforms, chance = stream(7, 3).random((50, 2)), np.full(40, 0.4)
    assert np.array_equal(np.transpose(draw_candidates(7, 10, chance, chance)), uniforms[10:] < 0.4)
    assert shuffle(np.arange(500), 7, 0).tolist() == stream(7, 0).permutation(500).tolist()
