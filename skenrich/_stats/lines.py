"""The selection region: the interim estimates at which the looks would have decided as they did.

It is searched for along lines through the observed estimates. A problem is one estimate to be corrected.

A view is one stage's estimate of a population, as one decision saw it. Given the plain estimate t,
the views are normal around t, with a covariance that does not depend on the true effect. One number,
x, says where they lie along the direction in which t moves them. The rest is independent of t and x.

Where there is a rest, it is integrated out over a lattice that is shifted to pass through the
observed value. Given that lattice, the observed value is any one of its points with equal chance.
So the result is exact for any number of points, and nothing is drawn.

The region is probed every third of an SD and its edges are bisected, so a narrower island that does
not hold the observed x can be missed. Under adjustment, the unadjusted view moves by its regression
on the adjusted estimate, and the residual is held fixed, so the adjustment need not be a good one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from skenrich._stats.conditional import Region
from skenrich._typing import Array

N_LINES = 31
# Korobov's lattice: its steps are the powers of this number, which spread well in few dimensions.
_GENERATOR = 12
# A variance below this, in those of t, is rounding.
_NEGLIGIBLE = 1e-7
# In SDs of x, from its observed value. What holds at either end is taken to hold beyond it.
_PROBES = np.concatenate([[-8, -6.5, -5], np.arange(-12, 13) / 3, [5, 6.5, 8]])
_HALVINGS = 12


class Views(NamedTuple):
    """Each problem's interim estimates, in standard errors of its plain estimate t.

    A view that is not to move has zeros throughout.
    """

    noise: Array  # (problem, view): as observed, less its mean given t
    covariance: Array  # (problem, view, view)
    direction: Array  # (problem, view): how far each moves with t


class Lines(NamedTuple):
    """Parallel lines through the space of views, along which the selection region is searched for.

    `problem` and `offset` have a row for each line. The other fields have one for each problem.
    """

    problem: Array
    offset: Array  # (line, view): from the observed views, to those on the line at the observed x
    direction: Array
    position: Array  # the observed x − t
    spread: Array  # the SD of x given t


def lines_through(views: Views) -> Lines:
    """Return each problem's line through the observed views, and parallel lines on a lattice.

    A problem whose views are determined by x has only the observed line.
    """
    noise, covariance, direction = views
    factor = _cholesky(covariance)
    loading = _whiten(factor, direction)
    precision = (loading**2).sum(axis=1)
    variance = 1 / np.where(precision > 0, precision, 1)
    position = variance * (loading * _whiten(factor, noise)).sum(axis=1)

    along = variance[:, None, None] * direction[:, :, None] * direction[:, None]
    factor = _cholesky(covariance - along)
    observed = _whiten(factor, noise - position[:, None] * direction)
    is_free = np.diagonal(factor, axis1=1, axis2=2) > 0
    powers = np.array([pow(_GENERATOR, power, N_LINES) for power in range(noise.shape[1])])
    steps = powers[is_free.cumsum(axis=1) - 1] / N_LINES

    n_lines = np.where(is_free.any(axis=1), N_LINES, 1)
    problem, number = np.nonzero(np.arange(N_LINES) < n_lines[:, None])
    uniform = (ndtr(observed[problem]) + number[:, None] * steps[problem]) % 1
    change = ndtri(np.clip(uniform, 1e-12, 1 - 1e-12)) - observed[problem]
    change[number == 0] = 0
    offset = np.einsum("lvs,ls->lv", factor[problem], change)
    return Lines(problem, offset, direction, position, np.sqrt(variance))


def region_of(
    lines: Lines, decides_alike: Callable[[Array, Array], Array], most_at_once: int
) -> Region:
    """Return the intervals of x in which each line gives the observed decision.

    `decides_alike` takes the numbers of some problems, and how far to move the views of each. It is
    given no more than `most_at_once` of them in one call, which bounds its memory.
    """

    def is_inside(line: Array, distance: Array) -> Array:
        problem = lines.problem[line]
        moves = lines.offset[line] + distance[:, None] * lines.direction[problem]
        blocks = [slice(start, start + most_at_once) for start in range(0, len(line), most_at_once)]
        is_alike = np.concatenate([decides_alike(problem[rows], moves[rows]) for rows in blocks])
        # The observed decision was made, whatever rounding does to a value at its threshold.
        return np.asarray(is_alike | ~moves.any(axis=1))

    n_lines = len(lines.problem)
    probes = np.sqrt(1 + lines.spread[lines.problem, None] ** 2) * _PROBES
    inside = is_inside(np.arange(n_lines).repeat(len(_PROBES)), probes.ravel())
    inside = inside.reshape(probes.shape)

    line, place = np.nonzero(inside[:, 1:] != inside[:, :-1])
    left = probes[line, place]
    right = probes[line, place + 1]
    for _ in range(_HALVINGS if len(line) else 0):
        middle = (left + right) / 2
        is_as_left = is_inside(line, middle) == inside[line, place]
        left = np.where(is_as_left, middle, left)
        right = np.where(is_as_left, right, middle)
    edges = np.full((n_lines, len(_PROBES) + 1), np.inf)
    edges[:, 0] = -np.inf
    edges[line, place + 1] = (left + right) / 2
    edges += lines.position[lines.problem, None]

    change = np.diff(inside.astype(int), prepend=0, append=0)
    problem = lines.problem[np.nonzero(change > 0)[0]]
    return Region(problem, edges[change > 0], edges[change < 0])


def _cholesky(covariance: Array) -> Array:
    """Return the lower Cholesky factor of each `covariance`, which may be singular.

    A view that the earlier ones determine gets a column of zeros.
    """
    factor = np.zeros(covariance.shape)
    for view in range(covariance.shape[1]):
        explained = np.einsum("pvs,ps->pv", factor[:, view:], factor[:, view])
        rest = covariance[:, view:, view] - explained
        pivot = np.where(rest[:, :1] > _NEGLIGIBLE, rest[:, :1], np.inf)
        factor[:, view:, view] = rest / np.sqrt(pivot)
    return factor


def _whiten(factor: Array, values: Array) -> Array:
    """Solve `factor` @ parts = `values` for the independent parts; a column of zeros gets a part of zero."""
    parts = np.zeros(values.shape)
    for view in range(values.shape[1]):
        pivot = factor[:, view, view]
        rest = values[:, view] - (factor[:, view] * parts).sum(axis=1)
        parts[:, view] = rest / np.where(pivot > 0, pivot, np.inf)
    return parts
