"""Tests of each term at a batch of fits: Wald's if the model has it, and else the score test.

A term is a run of columns. Both tests have the form `vector' block^-1 vector`:

- For Wald's, the vector is the term's coefficients, and the block is its part of the inverse
  information.
- For the score test, the vector is the term's score. The block is its information, less what the
  model's columns explain of that.

The same blocks give the inverse information of the model with one term added or dropped, from which
that model's fit can start.
"""

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints
from flowcarve.solvers.newton import RIDGE, inverse
from flowcarve.solvers.samples import SampleBatch


class TermTests:
    """The tests at the fits of the samples `which`, with the columns `is_used` and these `betas`.

    Xt has all the columns, transposed. Term t has those from `starts[t]` up to `starts[t + 1]`.

    Attributes:
        used: The indices of the columns that some fit has.
        inverses: Each fit's inverse information on those, with 0 for the ones that it lacks.
        mixes: For a column that a fit has, its column of `inverses`. For any other, minus its
            regression on the fit's columns. The shape is (fits, used, all columns).
        blocks: Each term's blocks, of shape (fits, size, size).
        statistics: The chi-squared statistics, with shape (fits, terms). A term that is collinear
            with the model has -1.
    """

    def __init__(
        self,
        samples: SampleBatch,
        which: Ints,
        Xt: Floats,
        starts: Ints,
        betas: Floats,
        is_used: Bools,
    ) -> None:
        self.starts = starts
        self.is_used = is_used
        self.used = used = np.flatnonzero(is_used.any(axis=0))
        large = {t: slice(starts[t], starts[t + 1]) for t in np.flatnonzero(np.diff(starts) > 1)}
        etas = betas[:, used] @ Xt[used]
        pairs: list[tuple[Ints | slice, slice]] = [
            (used, slice(None)),
            *((term, term) for term in large.values()),
        ]
        parts = [
            [each.diagonal(), *(each.between(*pair) for pair in pairs)]
            for each in samples.informations(which, etas, Xt)
        ]
        diagonal, cross, *owns = map(np.concatenate, zip(*parts, strict=True))
        self.inverses = inverse(cross[:, :, used], is_used[:, used], Xt.shape[1])
        self.mixes = -self.inverses @ cross
        has = is_used[:, None, used]
        self.mixes[:, :, used] = np.where(has, self.inverses, self.mixes[:, :, used])
        # A block is `left' mixes`, plus the term's own information for a score test.
        left = np.where(is_used[:, None], used[:, None] == np.arange(len(Xt)), cross)
        scores = samples.evaluate(which, etas).residuals @ Xt.T
        vectors = np.where(is_used, betas, scores)
        # A pivot at or below this makes a term collinear.
        floors = np.where(is_used, 0, 10 * RIDGE * Xt.shape[1])[:, starts[:-1]]

        # First every term is tested as if it were only its first column.
        variances = np.einsum("fap,fap->fp", left, self.mixes) + diagonal * ~is_used
        firsts = variances[:, starts[:-1], None, None]
        self.blocks = list(firsts.swapaxes(0, 1))
        self.statistics = _quadratic_forms(firsts, vectors[:, starts[:-1], None], floors)
        for (t, term), own in zip(large.items(), owns, strict=True):
            explained = left[:, :, term].swapaxes(1, 2) @ self.mixes[:, :, term]
            self.blocks[t] = explained + own * ~is_used[:, term, None]
            self.statistics[:, t] = _quadratic_forms(self.blocks[t], vectors[:, term], floors[:, t])

    def inverses_after(self, fits: Ints, terms: Ints) -> tuple[Ints, Floats]:
        """Return the inverse information of these `fits`, each with a term added or dropped.

        It comes after the indices of the columns that it covers.
        """
        runs = {t: np.arange(self.starts[t], self.starts[t + 1]) for t in np.unique(terms)}
        columns = np.unique(np.concatenate([self.used, *runs.values()]))
        old = np.searchsorted(columns, self.used)
        inverses = np.zeros((len(fits), len(columns), len(columns)))
        inverses[:, old[:, None], old] = self.inverses[fits]
        for t, run in runs.items():
            # The inverse changes by V block^-1 V'. It gains that if the term is added.
            rows = np.flatnonzero(terms == t)
            is_added = ~self.is_used[fits[rows], run[0], None, None]
            V = np.zeros((len(rows), len(columns), len(run)))
            V[:, old] = self.mixes[:, :, run[0] : run[-1] + 1][fits[rows]]
            V += is_added * (columns[:, None] == run)
            blocks = self.blocks[t][fits[rows]]
            solved = V.mT / blocks if len(run) == 1 else np.linalg.pinv(blocks) @ V.mT
            inverses[rows] += np.where(is_added, V, -V) @ solved
        return columns, inverses


def _quadratic_forms(matrices: Floats, vectors: Floats, floors: Floats) -> Floats:
    """Return each `vector' matrix^-1 vector` by elimination, or -1 if a pivot is at its floor."""
    totals = np.zeros(floors.shape)
    is_singular = np.zeros(floors.shape, dtype=bool)
    while vectors.shape[-1]:
        is_singular |= matrices[..., 0, 0] <= floors
        pivots = np.where(is_singular, np.inf, matrices[..., 0, 0])
        totals += vectors[..., 0] ** 2 / pivots
        factors = matrices[..., 1:, 0] / pivots[..., None]
        vectors = vectors[..., 1:] - factors * vectors[..., :1]
        matrices = matrices[..., 1:, 1:] - factors[..., None] * matrices[..., :1, 1:]
    return np.where(is_singular, -1.0, totals)
