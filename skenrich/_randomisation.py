"""The random draws of enrolment.

Each draw is addressed by its position in a stream, not taken from a running generator. So it is
the same however candidates are batched, and whichever process screens them. These addresses are
part of the log format: a log must go on with the same draws in every later version.
"""

import numpy as np

from skenrich._data.settings import stream
from skenrich._typing import Array


def candidate_uniforms(seed: int, position: int, size: int) -> Array:
    """Two uniforms for each candidate from `position` on: for acceptance, and for the arm."""
    return _uniforms(seed, (3,), 2 * position, 2 * size).reshape(size, 2)


def block_arms(
    seed: int, stratum: int, start: int, size: int, propensity: float, block_size: int
) -> Array:
    """The arms of a subgroup's subjects number `start` on, in permuted blocks.

    Where propensity × block size is not whole, it is rounded up or down at random, so that each
    subject's probability of treatment is exactly the propensity.
    """
    first, offset = divmod(start, block_size)
    n_blocks, width = -(-(offset + size) // block_size), block_size + 1
    draws = _uniforms(seed, (4, stratum), first * width, n_blocks * width).reshape(n_blocks, width)
    n_treated = np.floor(propensity * block_size + draws[:, :1])
    arms: Array = np.argsort(draws[:, 1:], axis=1) < n_treated
    return arms.ravel()[offset : offset + size]


def _uniforms(seed: int, key: tuple[int, ...], skip: int, size: int) -> Array:
    rng = stream(seed, *key)
    rng.bit_generator.advance(skip)  # type: ignore[attr-defined]
    return rng.random(size)
