"""The first layer of a line's flow: the statistic less its mean, over its standard deviation."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

from flowcarve.core.arrays import Floats
from flowcarve.sampling.along import LineDraws

MOST_PIECES, DRAWS_A_PIECE = 8, 2_000


@dataclass(frozen=True)
class Trend:
    """The mean and the log variance are linear in r, and cubic splines of the shift.

    With no `knots`, the mean is straight and the variance constant.
    """

    knots: Floats
    mean: Floats
    log_variance: Floats

    @classmethod
    def straight(cls, draws: LineDraws) -> "Trend":
        terms = _terms(np.empty(0), draws.rest, draws.shift)
        mean, log_variance = np.linalg.lstsq(terms, draws.s)[0], np.zeros(terms.shape[1])
        log_variance[0] = np.log(np.var(draws.s - terms @ mean))
        return cls(np.empty(0), mean, log_variance)

    @classmethod
    def curved(cls, draws: LineDraws) -> "Trend":
        pieces = int(np.clip(len(draws) // DRAWS_A_PIECE, 1, MOST_PIECES))
        knots = np.quantile(np.unique(draws.shift), np.linspace(0, 1, pieces + 1))
        terms = _terms(knots, draws.rest, draws.shift)
        inverse, variance = np.linalg.pinv(terms), np.ones(len(draws))
        for step in range(4):
            weights = variance**-0.5
            mean = np.linalg.lstsq(weights[:, None] * terms, weights * draws.s)[0]
            squares = (draws.s - terms @ mean) ** 2
            # Fisher scoring, from a regression of the logs. An outlier would make it overshoot.
            scores = np.minimum(squares / variance, 25) - 1
            working = np.log(variance) + scores if step else np.log(squares + 1e-12) + 1.27
            variance = np.exp(terms @ (log_variance := inverse @ working))
        return cls(knots, mean, log_variance)

    def errors(self, s: Floats, rest: Floats, shift: Floats) -> Floats:
        """`s` has a row for each r and shift."""
        terms = _terms(self.knots, rest, shift)
        return (s - terms @ self.mean[:, None]) / np.exp(terms @ self.log_variance[:, None] / 2)


def _terms(knots: Floats, rest: Floats, shift: Floats) -> Floats:
    if not len(knots):
        return np.column_stack([np.ones(len(shift)), shift, rest])
    basis = BSpline.design_matrix(shift.clip(*knots[[0, -1]]), np.pad(knots, 3, "edge"), 3)
    return np.column_stack([basis.toarray(), rest])
