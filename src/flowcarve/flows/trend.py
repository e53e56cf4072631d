"""The first layer of a line's flow: the statistic less its mean, over its standard deviation."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from flowcarve.core.arrays import Floats
from flowcarve.sampling.along import LineDraws

MOST_PIECES, DRAWS_A_PIECE = 8, 2_000
WARP_ROUNDS, WARP_POINTS = 2, 200
Warp = tuple[Floats, Floats]  # the points of a rising broken line


@dataclass(frozen=True)
class Trend:
    """The mean and the log variance are linear in r, and cubic splines of the shift.

    With no `knots`, the mean is straight and the variance constant. Both are of the statistic
    after any `warp`, which evens out its variance.
    """

    knots: Floats
    mean: Floats
    log_variance: Floats
    warp: Warp | None = None

    @classmethod
    def straight(cls, draws: LineDraws) -> "Trend":
        terms = _terms(np.empty(0), draws.rest, draws.shift)
        mean, log_variance = np.linalg.lstsq(terms, draws.s)[0], np.zeros(terms.shape[1])
        log_variance[0] = np.log(np.var(draws.s - terms @ mean))
        return cls(np.empty(0), mean, log_variance)

    @classmethod
    def curved(cls, draws: LineDraws) -> "Trend":
        """The warp's slope is 1 over the standard deviation, so a scale family gets a logarithm."""
        shifts = np.quantile(np.unique(draws.shift), np.linspace(0, 1, WARP_POINTS))
        points = np.unique(np.quantile(draws.s, np.linspace(0.001, 0.999, WARP_POINTS)))
        trend, on_line = cls._by_splines(draws, None), np.zeros((WARP_POINTS, draws.rest.shape[1]))
        for _ in range(WARP_ROUNDS):
            terms = _terms(trend.knots, on_line, shifts, trend.warp)
            means, order = np.unique(terms @ trend.mean, return_index=True)
            before = _warped(points, trend.warp)
            middles = (before[1:] + before[:-1]) / 2
            sds = np.exp(np.interp(middles, means, terms[order] @ trend.log_variance / 2))
            trend = cls._by_splines(draws, (points, np.append(0, np.cumsum(np.diff(before) / sds))))
        return trend

    @classmethod
    def _by_splines(cls, draws: LineDraws, warp: Warp | None) -> "Trend":
        pieces = int(np.clip(len(draws) // DRAWS_A_PIECE, 1, MOST_PIECES))
        knots = np.quantile(np.unique(draws.shift), np.linspace(0, 1, pieces + 1))
        terms, s = _terms(knots, draws.rest, draws.shift, warp), _warped(draws.s, warp)
        inverse, variance = np.linalg.pinv(terms, 1e-8), np.ones(len(draws))
        for step in range(4):
            weights = variance**-0.5
            mean = np.linalg.lstsq(weights[:, None] * terms, weights * s, 1e-8)[0]
            squares = (s - terms @ mean) ** 2
            # Fisher scoring, from a regression of the logs. An outlier would make it overshoot.
            scores = np.minimum(squares / variance, 25) - 1
            working = np.log(variance) + scores if step else np.log(squares + 1e-12) + 1.27
            variance = np.exp(terms @ (log_variance := inverse @ working))
        return cls(knots, mean, log_variance, warp)

    def errors(self, s: Floats, rest: Floats, shift: Floats) -> Floats:
        """`s` has a row for each r and shift."""
        terms = _terms(self.knots, rest, shift, self.warp)
        gaps = _warped(s, self.warp) - terms @ self.mean[:, None]
        return gaps / np.exp(terms @ self.log_variance[:, None] / 2)


def _warped(s: Floats, warp: Warp | None) -> Floats:
    """Beyond its points, the warp goes straight on."""
    return s if warp is None else make_interp_spline(*warp, k=1)(s)


def _terms(knots: Floats, rest: Floats, shift: Floats, warp: Warp | None = None) -> Floats:
    """The mean of s is about the shift, so the warped shift is a term too."""
    if not len(knots):
        return np.column_stack([np.ones(len(shift)), shift, rest])
    basis = BSpline.design_matrix(shift.clip(*knots[[0, -1]]), np.pad(knots, 3, "edge"), 3)
    return np.column_stack([basis.toarray(), rest, _warped(shift, warp)])
