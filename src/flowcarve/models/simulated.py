"""A model that is known only by its simulations, in the coordinates of `models.base`.

Near the observed statistic, its mean is about linear in theta. A regression on simulations gives
that slope J and the covariance V of the rest. The information is J' V^-1 J, and u is the change in
the weighted least-squares estimate of theta, whitened. The approximation only chooses coordinates:
the law of u is learnt, and is not taken to be normal.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, stats

from flowcarve.core.arrays import Bools, Floats, Rng, with_intercept
from flowcarve.core.normality import look_normal
from flowcarve.data.experiment import Experiment
from flowcarve.errors import FlowcarveError
from flowcarve.models.base import Line
from flowcarve.models.protocols import Simulator

FIRST_DRAWS, ROUND_DRAWS, LAST_DRAWS = 1_000, 400, 4_000
MOST_ROUNDS = 30
SPREAD = 2.0  # standard errors of theta, over which the slope is measured
MOST_OUTSIDE = 4.0  # standard errors by which an estimate may lie beyond its range


@dataclass(frozen=True)
class LocalFit:
    """`weights` turn a change of the statistic into one of the estimate."""

    thetas: Floats
    statistics: Floats
    estimate: Floats
    information: Floats
    weights: Floats

    @classmethod
    def of(cls, experiment: Experiment, thetas: Floats, rng: Rng) -> "LocalFit":
        thetas, statistics = _defined(experiment, thetas, rng)
        centre, unit = thetas.mean(axis=0), thetas.std(axis=0)
        design = with_intercept((thetas - centre) / unit, True)
        coefficients = np.linalg.lstsq(design, statistics - experiment.observed)[0]
        residuals = statistics - experiment.observed - design @ coefficients
        scale = residuals.std(axis=0)
        if (fixed := ~(scale > 1e-9 * statistics.std(axis=0)) | (np.ptp(statistics, 0) == 0)).any():
            raise FlowcarveError(
                f"Entry {fixed.argmax()} of the statistic does not vary between simulations near "
                f"theta = {experiment.ranges.as_given(centre[None])[0]}."
            )
        gap, slope = coefficients[0] / scale, coefficients[1:] / scale
        weighted = slope @ np.linalg.pinv(np.atleast_2d(np.cov((residuals / scale).T)), 1e-10)
        information = weighted @ slope.T + 1e-9 * np.eye(len(unit))
        weights = unit[:, None] * np.linalg.solve(information, weighted)
        estimate = centre - weights @ gap
        return cls(
            thetas, statistics, estimate, information / np.outer(unit, unit), weights / scale
        )


def _defined(experiment: Experiment, thetas: Floats, rng: Rng) -> tuple[Floats, Floats]:
    """The draws that have a statistic. If those are few, the rest are tried again."""
    statistics = experiment.run(thetas, rng)[0]
    for _ in range(20):
        if (missing := np.isnan(statistics[:, 0])).mean() < 0.5:
            break
        statistics[missing] = experiment.run(thetas[missing], rng)[0]
    if (kept := ~np.isnan(statistics[:, 0])).sum() < 20 + 3 * statistics.shape[1]:
        raise FlowcarveError(f"Only {kept.sum()} of {len(kept):,} simulations have a statistic.")
    return thetas[kept], statistics[kept]


def local_fit(experiment: Experiment, rng: Rng) -> LocalFit:
    """Start among the simulations that are most like the data, and close in by regressions."""
    low, width = experiment.ranges.low, experiment.ranges.high - experiment.ranges.low
    thetas: Floats = low + width * rng.random((FIRST_DRAWS, len(low)))
    thetas, statistics = _defined(experiment, thetas, rng)
    ranks = stats.rankdata(np.vstack([experiment.observed, statistics]), axis=0)
    nearest = thetas[np.argsort(((ranks[1:] - ranks[0]) ** 2).sum(axis=1))[: len(thetas) // 5 + 2]]
    centre, root = nearest.mean(axis=0), np.diag(1 / nearest.std(axis=0))

    def around(count: int) -> Floats:
        steps = linalg.solve_triangular(root, rng.standard_normal((len(low), count))).T
        shares = (centre + steps - low) / width
        return low + width * np.abs((shares + 1) % 2 - 1)  # reflected into the range

    for _ in range(MOST_ROUNDS):
        fit = LocalFit.of(experiment, around(ROUND_DRAWS + 20 * statistics.shape[1]), rng)
        step = fit.estimate.clip(low, low + width) - centre
        centre = centre + step / max(1, np.linalg.norm(root @ step) / 3)
        old, root = root, linalg.cholesky(fit.information / SPREAD**2 + np.diag(12 / width**2))
        change = np.abs(np.log(np.diag(root) / np.diag(old))).max()
        if change < 0.3 and np.linalg.norm(root @ step) < 0.5:
            break
    return LocalFit.of(experiment, around(LAST_DRAWS), rng)


class SimulatedModel(Simulator):
    """Its response is one number: 1 if a simulation makes the observed choice, and otherwise 0.

    An entry of the statistic that takes few values has `gaps` between them, and is spread over
    those. `is_normal` says that u looks like N(context, I) near the estimate.
    """

    def __init__(self, experiment: Experiment, rng: Rng) -> None:
        self.experiment, ranges, fit = experiment, experiment.ranges, local_fit(experiment, rng)
        super().__init__(ranges.reported, fit.estimate, linalg.cholesky(fit.information), 1)
        self._check_estimates()
        self.weights, self.gaps = self.root @ fit.weights, _gaps(fit.statistics)
        contexts = self.context(fit.thetas)
        errors = self._whitened(fit.statistics, rng) - contexts
        self.is_normal = look_normal(errors, contexts)

    def _check_estimates(self) -> None:
        ranges, errors = self.experiment.ranges, np.linalg.norm(self.inverse_root, axis=1)
        outside = np.abs(self.estimate - self.estimate.clip(ranges.low, ranges.high)) / errors
        for j, name in enumerate(ranges.names):
            if errors[j] > 2 * (ranges.high[j] - ranges.low[j]):
                raise FlowcarveError(
                    f"The statistic says almost nothing about {name} within its bounds. Add an "
                    "entry that does, or widen them."
                )
            if outside[j] > MOST_OUTSIDE:
                raise FlowcarveError(
                    f"No {name} within its bounds gives a statistic like the observed one, which "
                    f"suggests about {self.estimate[j]:.3g}."
                )

    def shifts(self, line: Line) -> tuple[float, float]:
        """Those of the bounds of its parameter."""
        ranges, contrast, null = self.experiment.ranges, line.target.contrast, line.target.null
        low, high = (float(contrast @ bounds) - null for bounds in (ranges.low, ranges.high))
        return line.shift(low), line.shift(high)

    def draws(self, context: Floats, rng: Rng) -> tuple[Floats, Bools]:
        """u, which is NaN where the statistic is undefined, and which draws are selected."""
        statistics, selected = self.experiment.run(
            self.estimate + context @ self.inverse_root.T, rng
        )
        return self._whitened(statistics, rng), selected

    def _whitened(self, statistics: Floats, rng: Rng) -> Floats:
        jitter = self.gaps * (rng.random(statistics.shape) - 0.5)
        return (statistics + jitter - self.experiment.observed) @ self.weights.T

    def simulate(self, context: Floats, rng: Rng) -> tuple[Floats, Floats]:
        u, selected = self.draws(context, rng)
        return selected[:, None].astype(float), u

    def statistics(self, Y: Floats, context: Floats, rng: Rng) -> Floats:
        raise NotImplementedError("Only chains ask for it, and this model has no moves.")

    def on_line(self, line: Line, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        raise NotImplementedError("A simulator cannot be held to a line.")


def _gaps(statistics: Floats) -> Floats:
    """For each entry that often ties, the distance to the next value for the median draw."""
    gaps = np.zeros(statistics.shape[1])
    for j, column in enumerate(statistics.T):
        values, counts = np.unique(np.round(column / column.std(), 9), return_counts=True)
        if len(values) < len(column) / 4:
            gaps[j] = column.std() * np.median(np.repeat(np.diff(values), counts[:-1]))
    return gaps
