"""Where a simulator's statistic matches the observed one, found by regressions on simulations.

Near such a theta, the statistic's mean is about linear in theta. A regression gives that slope J,
and the draws nearest to it give the covariance V. The information is J' V^-1 J.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, stats

from flowcarve.core.arrays import Floats, Rng, with_intercept
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.experiment import Experiment

FIRST_DRAWS, ROUND_DRAWS, LAST_DRAWS = 1_000, 400, 4_000
MOST_ROUNDS = 30
SPREAD = 2.0  # standard errors of theta, over which the slope is measured
CLOSE = 0.25  # the share of that spread over which the covariance is measured
STARTS = 8  # of the search for other values that fit as well
APART = 3.0  # standard errors between two estimates that count as different
BETWEEN = 0.5, 0.29, 0.81  # uneven, so that no period of the statistic hides each gap
MISS = 0.01  # the chance of a statistic beyond the observed one, below which a theta misses it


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
        """The variance may change with theta, so it comes from the nearer half of the draws."""
        thetas, statistics = _defined(experiment, thetas, rng)
        centre, unit = np.median(thetas, axis=0), thetas.std(axis=0)
        steps = (thetas - centre) / unit
        design = with_intercept(steps, True)
        coefficients = np.linalg.lstsq(design, statistics - experiment.observed)[0]
        distances = np.einsum("nj,jn->n", steps, np.linalg.lstsq(steps.T @ steps, steps.T)[0])
        is_near = distances <= np.median(distances)
        residuals = (statistics - experiment.observed - design @ coefficients)[is_near]
        scale = residuals.std(axis=0)
        if (fixed := ~(scale > 1e-9 * statistics.std(axis=0)) | (np.ptp(statistics, 0) == 0)).any():
            raise FlowcarveError(
                f"Entry {fixed.argmax()} of the statistic does not vary between simulations near "
                f"theta = {experiment.ranges.as_given(centre[None])[0]}."
            )
        gap, slope = (coefficients[0] + residuals.mean(axis=0)) / scale, coefficients[1:] / scale
        precision = np.linalg.pinv(np.atleast_2d(np.cov((residuals / scale).T)), 1e-10)
        information = slope @ precision @ slope.T + 1e-9 * np.eye(len(unit))
        weights = unit[:, None] * np.linalg.solve(information, slope @ precision)
        estimate = centre - weights @ gap
        information = information / np.outer(unit, unit)
        return cls(thetas, statistics, estimate, information, weights / scale)

    def distance(self, theta: Floats) -> float:
        """Return the distance of theta from the estimate, in standard errors."""
        step = theta - self.estimate
        return float(np.sqrt(step @ self.information @ step))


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
    nearest = _most_like_the_data(experiment, rng)
    return _closed_in(experiment, nearest.mean(axis=0), nearest.std(axis=0), LAST_DRAWS, rng)


def best_fits(experiment: Experiment, rng: Rng) -> list[Floats]:
    """Return each theta, well apart from the others, at which the statistic matches the observed.

    The searches start from simulations that are like the data, and far from each other.
    """
    width = experiment.ranges.high - experiment.ranges.low
    nearest = _most_like_the_data(experiment, rng)
    nearest = nearest[: len(nearest) // 2]
    gaps, fits = np.full(len(nearest), np.inf), list[LocalFit]()
    for _ in range(STARTS):
        start = nearest[gaps.argmax()]
        gaps = np.minimum(gaps, np.linalg.norm((nearest - start) / width, axis=1))
        if any(fit.distance(start) < APART for fit in fits):
            continue
        try:
            fit = _closed_in(experiment, start, width / 50, ROUND_DRAWS, rng)
        except FlowcarveError:  # the statistic is undefined or constant there, so it cannot match
            continue
        is_new = all(_are_apart(experiment, fit, other, rng) for other in fits)
        if is_new and not _misses(experiment, fit.estimate, rng):
            fits.append(fit)
    return [fit.estimate.clip(experiment.ranges.low, experiment.ranges.high) for fit in fits]


def _are_apart(experiment: Experiment, first: LocalFit, second: LocalFit, rng: Rng) -> bool:
    """Whether some theta between the two estimates clearly does not match the observed statistic.

    Standard errors cannot say that, since those of a skewed statistic mislead.
    """
    if first.distance(second.estimate) < APART:
        return False
    between = (share * first.estimate + (1 - share) * second.estimate for share in BETWEEN)
    return any(_misses(experiment, theta, rng) for theta in between)


def _misses(experiment: Experiment, theta: Floats, rng: Rng) -> bool:
    """Whether some entry of the statistic is almost always on one side of the observed value."""
    changes = experiment.run(np.tile(theta, (ROUND_DRAWS, 1)), rng)[0] - experiment.observed
    sides = (changes < 0).mean(axis=0), (changes > 0).mean(axis=0)
    return bool(np.max(sides) > 1 - MISS / len(experiment.observed))


def _most_like_the_data(experiment: Experiment, rng: Rng) -> Floats:
    """Return the fifth of some evenly drawn thetas whose statistics are nearest, the best first."""
    low, width = experiment.ranges.low, experiment.ranges.high - experiment.ranges.low
    thetas: Floats = low + width * rng.random((FIRST_DRAWS, len(low)))
    thetas, statistics = _defined(experiment, thetas, rng)
    ranks = stats.rankdata(np.vstack([experiment.observed, statistics]), axis=0)
    return thetas[np.argsort(((ranks[1:] - ranks[0]) ** 2).sum(axis=1))[: len(thetas) // 5 + 2]]


def _closed_in(
    experiment: Experiment, centre: Floats, spreads: Floats, last_draws: int, rng: Rng
) -> LocalFit:
    low, width = experiment.ranges.low, experiment.ranges.high - experiment.ranges.low
    root, more = np.diag(1 / spreads), 20 * len(experiment.observed)

    def around(count: int) -> Floats:
        steps = linalg.solve_triangular(root, rng.standard_normal((len(low), count))).T
        steps[::2] *= CLOSE
        shares = (centre + steps - low) / width
        return low + width * np.abs((shares + 1) % 2 - 1)  # reflected into the range

    for _ in range(MOST_ROUNDS):
        fit = LocalFit.of(experiment, around(ROUND_DRAWS + 2 * more), rng)
        step = fit.estimate.clip(low, low + width) - centre
        centre = centre + step / max(1, np.linalg.norm(root @ step) / 3)
        old, root = root, linalg.cholesky(fit.information / SPREAD**2 + np.diag(12 / width**2))
        change = np.abs(np.log(np.diag(root) / np.diag(old))).max()
        if change < 0.3 and np.linalg.norm(root @ step) < 0.5:
            break
    return LocalFit.of(experiment, around(last_draws + 2 * more), rng)
