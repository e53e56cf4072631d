"""Tests and intervals for each gene's ratio of rates between two sets of cells.

A rate is a mean count over the cell's depth, which is its total count. In a batch, let the two sets
have the total counts y1 and y0, and the shares w1 and w0 of their joint depth. At the ratio t,
w0 y1 - t w1 y0 has the mean 0. Summed over the batches that is R - t S, so the estimate is R / S
(Mantel and Haenszel, 1959). At t = 1 it is the score of a Poisson regression.

The score's law is too skewed for a normal test, so the test is of the quasi-likelihood ratio: the
binomial deviance of the two sets' counts, over a dispersion. That dispersion is the larger of two.
The sandwich's lets each set have its own variance, but is too small when a small set happens to
have no large count. The pooled one is too small when the small set is the noisier. The interval
holds the ratios that the test does not reject.

Arrays have a row for each comparison, and a column for each gene.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special

from flowcarve.core.arrays import Floats, Ints
from flowcarve.core.sparse_sums import column_moments, row_totals
from flowcarve.models.count_splitting import fitted_rates

WELL_COUNTED = 10  # the counts that a gene must be expected to have in each set, to set the centre
FEWEST_FOR_A_CENTRE = 50  # such genes
TINY = 1e-12
FAR = 30.0  # from an estimate, where the search for an interval's end starts
NEWTON_STEPS = 20
Comparison = tuple[int, int | None]  # a cluster, and another one or None for all the rest


@dataclass(frozen=True)
class RateRatios:
    """The counts of two sets of cells, as if they came from one batch.

    Attributes:
        first, second: The two sets' counts. They are R and S, each over the other set's share.
        share: The first set's share of the depth, as one column.
        dispersion: The factor by which the counts vary more than Poisson ones would.
        cells: The number of cells of the smaller set that can be compared, as one column.
    """

    first: Floats
    second: Floats
    share: Floats
    dispersion: Floats
    cells: Floats

    @classmethod
    def of(
        cls, counts: sparse.csr_matrix, labels: Ints, batches: Ints, pairs: Sequence[Comparison]
    ) -> "RateRatios":
        """Return the sums of these comparisons. `labels` numbers each cell's cluster from 0."""
        depths = row_totals(counts)
        count = int(labels.max()) + 1
        sides = cls.sides(pairs, count)
        R, S, poisson = np.zeros((3, len(pairs), counts.shape[1]))
        # The first axis of these is the side of the comparison.
        totals, variances = np.zeros((2, 2, *R.shape))
        cells = np.zeros((2, len(pairs), 1))
        shared_depths = np.zeros_like(cells)
        for batch in np.unique(batches):
            (rows,) = np.nonzero((batches == batch) & (depths > 0))
            if not len(rows):
                continue
            moments = column_moments(counts, rows, labels, count, depths)
            powers: list[np.ndarray] = [
                np.bincount(labels[rows], depths[rows] ** k, count)[:, None] for k in range(3)
            ]
            (n1, d1, y1, v1), (n0, d0, y0, v0) = (_side(side, moments, powers) for side in sides)
            has_both = (n1 > 0) & (n0 > 0)
            w1, w0 = (has_both * depth / np.maximum(d1 + d0, 1) for depth in (d1, d0))
            R += w0 * y1
            S += w1 * y0
            poisson += w1 * w0 * (y1 + y0)
            totals += has_both * np.array([y1, y0])
            variances += has_both * np.array([v1, v0])
            cells += has_both * np.array([n1, n0])
            shared_depths += has_both * np.array([d1, d0])
        share = (shared_depths[0] + TINY) / (shared_depths.sum(axis=0) + 2 * TINY)
        own = variances / np.maximum(totals, 1)
        sandwich = (1 - share) * own[0] + share * own[1]
        pooled = variances.sum(axis=0) / np.maximum(totals.sum(axis=0), 1)
        first, second = R / (1 - share), S / share
        # Sets that are spread unevenly over the batches say less than those of one batch would.
        unevenness = (poisson + TINY) / (share * (1 - share) * (first + second) + TINY)
        dispersion = np.maximum(sandwich, pooled).clip(1) * unevenness
        return cls(first, second, share, dispersion, cells.min(axis=0))

    @staticmethod
    def sides(pairs: Sequence[Comparison], count: int) -> tuple[Floats, Floats]:
        """Return two matrices, which mark the clusters on each side of each comparison."""
        one = np.eye(count)
        outside = [1 - one[a] if b is None else one[b] for a, b in pairs]
        return one[[a for a, _ in pairs]], np.array(outside)

    @cached_property
    def log_ratios(self) -> Floats:
        """The log of each ratio. A set with no counts is given half of one."""
        counts = [np.where(side > 0, side, 0.5) for side in (self.first, self.second)]
        return np.log(counts[0] / counts[1]) - special.logit(self.share)

    def log_ratios_from(self, centres: Floats) -> Floats:
        """Return the log ratios less their centres. A set with no counts is never the higher."""
        lowest = np.where(self.second > 0, -np.inf, 0)
        return (self.log_ratios - centres).clip(lowest, np.where(self.first > 0, np.inf, 0))

    @property
    def centres(self) -> Floats:
        """The log ratio of a typical gene in each comparison, as one column.

        A few strong markers raise their cells' depth, and so lower the rate of every other gene.
        The median ratio of the well counted genes measures that, as in DESeq's normalisation.
        """
        expected = np.minimum(self.share, 1 - self.share) * (self.first + self.second)
        centres = np.zeros_like(self.cells)
        for k, log_ratios in enumerate(self.log_ratios):
            is_used = expected[k] >= WELL_COUNTED * self.dispersion[k]
            if is_used.sum() >= FEWEST_FOR_A_CENTRE:
                centres[k] = np.median(log_ratios[is_used])
        return centres

    def test(self, nulls: Floats) -> tuple[Floats, Floats]:
        """Return the t statistics and the p-values of these log ratios."""
        deviances, slopes = self._deviances(nulls)
        statistics = -np.sign(slopes) * np.sqrt(deviances.clip(0))
        return statistics, 2 * special.stdtr(self._degrees_of_freedom, -np.abs(statistics))

    def intervals(self, level: float) -> tuple[Floats, Floats]:
        """Return the ends of the log ratios' intervals. A set with no counts leaves one open."""
        limit = special.stdtrit(self._degrees_of_freedom, (1 + level) / 2) ** 2
        ends = []
        for side, counts in ((-1, self.first), (1, self.second)):
            # The deviance is convex, so from outside the interval Newton's method never overshoots.
            end = self.log_ratios + side * FAR
            for _ in range(NEWTON_STEPS):
                deviances, slopes = self._deviances(end)
                end -= (counts > 0) * (deviances - limit) / (side * np.maximum(side * slopes, TINY))
            ends.append(np.where(counts > 0, end, side * np.inf))
        return ends[0], ends[1]

    def _deviances(self, log_ratios: Floats) -> tuple[Floats, Floats]:
        """Return the scaled deviances of these log ratios, and their slopes."""
        odds = log_ratios + special.logit(self.share)
        total = self.first + self.second
        at_null = self.first * odds - total * np.logaddexp(0, odds)
        slopes = total * special.expit(odds) - self.first
        return 2 * (self._best - at_null) / self.dispersion, 2 * slopes / self.dispersion

    @cached_property
    def _best(self) -> Floats:
        """The binomial log-likelihood at the estimate."""
        total = self.first + self.second + TINY
        first, second = (special.xlogy(side, side / total) for side in (self.first, self.second))
        return first + second

    @property
    def _degrees_of_freedom(self) -> Floats:
        return np.maximum(self.cells - 1, 1)


def _side(side: Floats, moments: Floats, powers: list[Floats]) -> tuple[Floats, ...]:
    """Return one side's cells and depth, and each gene's total count and that total's variance.

    `side` marks its clusters in each comparison. `moments` are from `column_moments`, and `powers`
    has each cluster's sums of its cells' depths to the powers 0, 1 and 2.
    """
    totals, squares, products = (side @ moment for moment in moments[:3])
    cells, depth, squared_depth = (side @ power for power in powers)
    _, residuals, left = fitted_rates(totals, squares, products, depth, squared_depth)
    # A single cell has no residual, and its squared count is the most that its variance can be.
    variances = np.where(cells > 1, residuals.clip(0) / np.maximum(left, 1e-9), squares)
    return cells, depth, totals, variances
