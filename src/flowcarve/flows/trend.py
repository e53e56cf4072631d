"""The first layer of a line's flow, which standardises the statistic by a fitted trend.

s is the statistic along one parameter's line, and r, or `rest`, is the part across it. The shift is
the parameter's distance from its estimate, in standard errors. The layer subtracts the mean of s
given r and the shift, and divides by its standard deviation.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from flowcarve.core.arrays import Floats
from flowcarve.sampling.along import LineDraws

MOST_PIECES = 8  # of a spline
DRAWS_A_PIECE = 2_000  # the draws that each piece of a spline needs
WARP_ROUNDS = 2  # times that the warp is fitted, each followed by the splines
WARP_POINTS = 200  # the most corners of the warp
Warp = tuple[Floats, Floats]  # the x and y of the corners of an increasing, piecewise linear map


@dataclass(frozen=True)
class Trend:
    """A regression of the mean and the log variance of s, linear in r and cubic in the shift.

    Attributes:
        knots: The knots of the cubic splines of the shift. With none, the mean is linear and the
            variance is constant.
        mean: The coefficients of the mean.
        log_variance: The coefficients of the log variance.
        warp: An increasing map that is applied to s first, to even out its variance. The mean and
            the variance are those of the warped s.
    """

    knots: Floats
    mean: Floats
    log_variance: Floats
    warp: Warp | None = None

    @classmethod
    def straight(cls, draws: LineDraws) -> "Trend":
        """Return the least-squares trend with a linear mean and a constant variance.

        Its knots are an empty array, which tells `_terms` to use no splines.
        """
        terms = _terms(np.empty(0), draws.rest, draws.shift)
        mean = np.linalg.lstsq(terms, draws.s)[0]
        log_variance = np.zeros(terms.shape[1])
        log_variance[0] = np.log(np.var(draws.s - terms @ mean))
        return cls(np.empty(0), mean, log_variance)

    @classmethod
    def curved(cls, draws: LineDraws) -> "Trend":
        """Return the trend with splines and a warp, which are fitted in turn.

        The warp's slope is 1 over the standard deviation, so a scale family gets a logarithm.
        """
        shifts = np.quantile(np.unique(draws.shift), np.linspace(0, 1, WARP_POINTS))
        points = np.unique(np.quantile(draws.s, np.linspace(0.001, 0.999, WARP_POINTS)))
        trend = cls._fit_splines(draws, None)
        on_line = np.zeros((WARP_POINTS, draws.rest.shape[1]))  # r is 0 on the line
        for _ in range(WARP_ROUNDS):
            # Read off the standard deviation as a function of the mean. Then divide each step
            # between the warped points by the standard deviation there, and add up the steps.
            terms = _terms(trend.knots, on_line, shifts, trend.warp)
            means, order = np.unique(terms @ trend.mean, return_index=True)
            before = _warped(points, trend.warp)
            middles = (before[1:] + before[:-1]) / 2
            sds = np.exp(np.interp(middles, means, terms[order] @ trend.log_variance / 2))
            after = np.append(0, np.cumsum(np.diff(before) / sds))
            trend = cls._fit_splines(draws, (points, after))
        return trend

    @classmethod
    def _fit_splines(cls, draws: LineDraws, warp: Warp | None) -> "Trend":
        """Return the spline trend for this warp, fitting the mean and the variance in turn."""
        pieces = int(np.clip(len(draws) // DRAWS_A_PIECE, 1, MOST_PIECES))
        knots = np.quantile(np.unique(draws.shift), np.linspace(0, 1, pieces + 1))
        terms = _terms(knots, draws.rest, draws.shift, warp)
        s = _warped(draws.s, warp)
        inverse = np.linalg.pinv(terms, 1e-8)
        variance = np.ones(len(draws))
        for step in range(4):
            weights = variance**-0.5
            mean = np.linalg.lstsq(weights[:, None] * terms, weights * s, 1e-8)[0]
            squares = (s - terms @ mean) ** 2
            if step:
                # Fisher scoring. The scores are capped, since an outlier would make it overshoot.
                scores = np.minimum(squares / variance, 25) - 1
                working = np.log(variance) + scores
            else:
                # Start from a regression of the logs. The log of a squared normal has mean -1.27.
                working = np.log(squares + 1e-12) + 1.27
            log_variance = inverse @ working
            variance = np.exp(terms @ log_variance)
        return cls(knots, mean, log_variance, warp)

    def errors(self, s: Floats, rest: Floats, shift: Floats) -> Floats:
        """Return the standardised residuals of s, which has a row for each r and shift."""
        terms = _terms(self.knots, rest, shift, self.warp)
        residuals = _warped(s, self.warp) - terms @ self.mean[:, None]
        return residuals / np.exp(terms @ self.log_variance[:, None] / 2)


def _warped(s: Floats, warp: Warp | None) -> Floats:
    """Return s after any warp, which is extended linearly beyond its points."""
    return s if warp is None else make_interp_spline(*warp, k=1)(s)


def _terms(knots: Floats, rest: Floats, shift: Floats, warp: Warp | None = None) -> Floats:
    """Return the design matrix of the trend.

    The mean of s is about the shift, so the warped shift is a column beside the splines.

    Its columns are the regressors, and have nothing to do with the terms of a user's model.
    """
    if not len(knots):
        return np.column_stack([np.ones(len(shift)), shift, rest])
    basis = BSpline.design_matrix(shift.clip(*knots[[0, -1]]), np.pad(knots, 3, "edge"), 3)
    return np.column_stack([basis.toarray(), rest, _warped(shift, warp)])
