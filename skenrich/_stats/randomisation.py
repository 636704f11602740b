"""Seeded streams, and the random draws of enrolment.

Each draw of enrolment is addressed by its position in a stream, not taken from a running
generator. So it is the same however candidates are batched, and whichever process screens them.
These addresses are part of the log format: a log must go on with the same draws in every later
version. NumPy promises that for PCG64's raw output and for `RandomState`, but not for `Generator`.

The draws come from NumPy's PCG64, seeded by `SeedSequence(seed, spawn_key=(7919, 3))`. The
candidate at position i takes uniforms 2i and 2i + 1, for acceptance and for the arm. Blocks in
subgroup j use the key `(7919, 4, j)`, and `block_size + 1` uniforms each: one rounds the number
treated, and the rest order the block. From Stage 3 on, each key ends with the stage, and positions
count from that stage's first. A uniform is the top 53 bits of one raw output.
"""

from functools import lru_cache

import numpy as np

from skenrich._typing import Array

_MAX_REMEMBERED = 10_000


def stream(seed: int, *key: int) -> np.random.Generator:
    """Return an independent generator for each `key`, unrelated to the user's `default_rng(seed)`."""
    return np.random.Generator(_bits(seed, key))


def shuffle(rows: Array, seed: int, *key: int) -> Array:
    """Return `rows` in a seeded random order that no upgrade of NumPy will change."""
    permutation = _remembered if len(rows) <= _MAX_REMEMBERED else _permutation
    return np.asarray(rows[permutation(len(rows), seed, key)])


def _permutation(size: int, seed: int, key: tuple[int, ...]) -> Array:
    return np.random.RandomState(_bits(seed, key)).permutation(size)


# Every trial of a study draws the folds of its tests from the same seed.
_remembered = lru_cache(maxsize=32)(_permutation)


def draw_candidates(
    seed: int, position: int, acceptance: Array, propensity: Array, stage: int = 2
) -> tuple[Array, Array]:
    """Return whether each candidate from `position` on is accepted, and whether they would be treated."""
    uniforms = _uniforms(seed, (3, *_later(stage)), 2 * position, 2 * len(acceptance))
    return uniforms[::2] < acceptance, uniforms[1::2] < propensity


def block_arms(
    seed: int,
    stratum: int,
    start: int,
    size: int,
    propensity: float,
    block_size: int,
    stage: int = 2,
) -> Array:
    """Return the arms of `size` subjects of a subgroup, from number `start` on, in permuted blocks.

    Where propensity × block size is not whole, it is rounded up or down at random, so that each
    subject's probability of treatment is exactly the propensity.
    """
    first, offset = divmod(start, block_size)
    n_blocks = -(-(offset + size) // block_size)
    width = block_size + 1
    draws = _uniforms(seed, (4, stratum, *_later(stage)), first * width, n_blocks * width).reshape(
        n_blocks, width
    )
    n_treated = np.floor(propensity * block_size + draws[:, :1])
    arms: Array = np.argsort(draws[:, 1:], axis=1) < n_treated
    return arms.ravel()[offset : offset + size]


def _later(stage: int) -> tuple[int, ...]:
    """Return the stage's suffix to a stream's key. Stage 2 has none, as in a trial with one look."""
    return () if stage == 2 else (stage,)


def _bits(seed: int, key: tuple[int, ...]) -> np.random.PCG64:
    return np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(7919, *key)))


def _uniforms(seed: int, key: tuple[int, ...], skip: int, size: int) -> Array:
    """Return `size` uniforms on [0, 1) from the stream of this `key`, after its first `skip`."""
    raw = _bits(seed, key).advance(skip).random_raw(size)
    raw >>= 11
    return np.asarray(raw.view(np.int64) * 2.0**-53)
