"""Moments of the outcome in each subgroup and arm."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from skenrich._typing import Array

# A cell without any spread borrows this many observations' worth of the overall variance. At a
# risk of one half that is close to adding two events and two non-events (Agresti and Coull).
_BORROWED_OBSERVATIONS = 10

# Rows are summed in blocks that stay in cache.
_BLOCK = 65_536


class Units(NamedTuple):
    """A linear change of an outcome's units: new = `factor` × old + `shift`."""

    factor: float
    shift: float

    def mirrored(self, centre: float) -> "Units":
        """Return this change of units, followed by a reflection of the new outcome about `centre`."""
        return Units(-self.factor, 2 * centre - self.shift)


@dataclass(frozen=True)
class Cells:
    """Counts, means and summed powers of deviations, each of shape (batch, subgroup, arm).

    An empty cell has a finite, arbitrary mean. Only the interim needs `cubes` and `fourths`.
    """

    count: Array
    mean: Array
    squares: Array
    cubes: Array | float = 0.0
    fourths: Array | float = 0.0

    @classmethod
    def from_rows(
        cls, cell: Array, outcome: Array, n_subgroups: int, *, higher: bool = False
    ) -> "Cells":
        """Summarise one trial, where `cell` is 2 * subgroup + arm for each row."""
        size = 2 * n_subgroups
        blocks = [slice(start, start + _BLOCK) for start in range(0, len(cell), _BLOCK)]
        # Measuring from one of the cell's own outcomes survives a large offset, and gives a
        # constant cell a variance of exactly zero.
        mean = np.zeros(size)
        mean[cell] = outcome
        count = np.zeros(size)
        shift = np.zeros(size)
        for rows in blocks:
            count += np.bincount(cell[rows], minlength=size)
            shift += np.bincount(cell[rows], outcome[rows] - mean.take(cell[rows]), size)
        mean += shift / np.maximum(count, 1)
        sums = [np.zeros(size) for _ in range(3 if higher else 1)]
        for rows in blocks:
            power = deviation = outcome[rows] - mean.take(cell[rows])
            for total in sums:
                power = power * deviation
                total += np.bincount(cell[rows], power, size)
        return cls(*[values.reshape(1, n_subgroups, 2) for values in (count, mean, *sums)])

    def split(self, size: int) -> list["Cells"]:
        """Split the subgroups into consecutive runs of `size`, and return the cells of each run."""
        if size == self.count.shape[1]:
            return [self]
        moments = [x for x in vars(self).values() if isinstance(x, np.ndarray)]
        starts = range(0, self.count.shape[1], size)
        return [Cells(*[x[:, start : start + size] for x in moments]) for start in starts]

    def merge(self, other: "Cells") -> "Cells":
        """Pool two sets of subjects, up to the second moment."""
        count = self.count + other.count
        share = other.count / np.maximum(count, 1)
        gap = other.mean - self.mean
        squares = self.squares + other.squares + self.count * share * gap * gap
        return Cells(count, self.mean + share * gap, squares)

    def in_units(self, units: Units) -> "Cells":
        """Return the cells that the outcome would have after this change of units."""
        factor, shift = units
        return Cells(
            self.count,
            self.mean * factor + shift,
            self.squares * factor**2,
            self.cubes * factor**3,
            self.fourths * factor**4,
        )

    def exchangeable(self) -> "Cells":
        """Return the cells with each subgroup's overall variance in both arms, as in a permutation test."""
        control, treated = (
            Cells(self.count[..., x], self.mean[..., x], self.squares[..., x]) for x in (0, 1)
        )
        both = control.merge(treated)
        variance = both.squares / np.maximum(both.count - 1, 1)
        return Cells(self.count, self.mean, variance[..., None] * np.maximum(self.count - 1, 0))

    def filled(self) -> "Cells":
        """Return the cells with one stand-in outcome in each empty arm, which shows no effect.

        The stand-in is the other arm's mean or, if both arms are empty, the mean of all outcomes.
        """
        if self.count.all():
            return self
        size = self.count.sum(axis=(1, 2), keepdims=True)
        overall = (self.count * self.mean).sum(axis=(1, 2), keepdims=True) / np.maximum(size, 1)
        other_arm = np.where(self.count > 0, self.mean, overall)[..., ::-1]
        mean = np.where(self.count > 0, self.mean, other_arm)
        return Cells(np.maximum(self.count, 1), mean, self.squares)

    def overall_variance(self) -> Array:
        """Return the sample variance of all outcomes together, of shape (batch, 1, 1)."""
        size = self.count.sum(axis=(1, 2), keepdims=True)
        gap = self.mean - self.mean[:, :1, :1]
        gap = gap - (self.count * gap).sum(axis=(1, 2), keepdims=True) / np.maximum(size, 1)
        squares = (self.squares + self.count * gap * gap).sum(axis=(1, 2), keepdims=True)
        variance: Array = squares / np.maximum(size - 1, 1)
        return variance

    def variance(self) -> Array:
        """Return each cell's sample variance σ̂²; a constant cell takes a share of the overall variance."""
        freedom = np.maximum(self.count - 1, 1)
        variance: Array = self.squares / freedom
        if variance.all():
            return variance
        return np.where(variance > 0, variance, self.borrowed_share() * self.overall_variance())

    def borrowed_share(self) -> Array:
        """Return the share of a wider variance that a constant cell takes: 10 / (its freedom + 10)."""
        freedom = np.maximum(self.count - 1, 1)
        return np.asarray(_BORROWED_OBSERVATIONS / (freedom + _BORROWED_OBSERVATIONS))


class Support(NamedTuple):
    """The observed outcomes behind each cell, under inverse probability weighting for missing ones.

    Each array is (batch, subgroup, arm).
    """

    n_observed: Array
    size: Array  # Kish's effective sample size, (Σ w)² / Σ w²
    freedom: Array  # Satterthwaite's degrees of freedom, (Σ w²)² / Σ w⁴ − 1

    @classmethod
    def from_rows(cls, cell: Array, weights: Array, n_subgroups: int) -> "Support":
        """Summarise one trial. A subject without an outcome has the weight zero."""

        def total(values: Array) -> Array:
            return np.bincount(cell, values, 2 * n_subgroups).reshape(1, n_subgroups, 2)

        squares = total(weights**2)
        size = total(weights) ** 2 / np.maximum(squares, 1e-300)
        freedom = squares**2 / np.maximum(total(weights**4), 1e-300) - 1
        return cls(total(weights > 0), size, freedom)

    def observed(self, cells: Cells) -> Cells:
        """Return cells that count only the observed outcomes, keeping each mean and its standard error."""
        pairs = cells.count * (cells.count - 1)
        shrink = np.sqrt(self.n_observed * (self.n_observed - 1) / np.maximum(pairs, 1))
        return Cells(
            self.n_observed,
            cells.mean,
            cells.squares * shrink**2,
            cells.cubes * shrink**3,
            cells.fourths * shrink**4,
        )


def weighted_sum(weights: Array, values: Array) -> Array:
    """Return Σ `weights` × `values` over the subgroup axis, which is the second and is kept."""
    total: Array = (weights * values).sum(axis=1, keepdims=True)
    return total
