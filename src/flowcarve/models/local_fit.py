"""The theta at which a simulator's statistic matches the observed one, found by regressions.

Near such a theta, the statistic's mean is about linear in theta. A regression on simulations gives
that slope J, and the draws nearest to it give the covariance V. The information is J' V^-1 J. The
search simulates around its estimate and fits again, until the estimate settles.

An `Experiment` holds the user's simulator, the `observed` statistic and the `ranges` of theta. Its
`run` returns one simulated statistic for each theta, which is NaN where it is undefined, and a mask
of the selected simulations, which is not used here.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, stats

from flowcarve.core.arrays import Floats, Rng, with_intercept
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.experiment import Experiment

FIRST_DRAWS = 1_000  # over the whole range of theta, to find where to start
ROUND_DRAWS = 400  # in each round of the search
LAST_DRAWS = 4_000  # for the final fit
MOST_ROUNDS = 30
SPREAD = 2.0  # standard errors of theta, over which the slope is measured
CLOSE = 0.25  # the share of that spread over which the covariance is measured
STARTS = 8  # of the search for other values that fit as well
APART = 3.0  # standard errors between two estimates that count as different
# The shares of the way between two estimates at which the statistic is checked. They are uneven, so
# that no period of the statistic hides each gap.
BETWEEN = 0.5, 0.29, 0.81
MISS = 0.01  # the chance of a statistic beyond the observed one, below which a theta misses it


@dataclass(frozen=True)
class LocalFit:
    """A linear regression of simulated statistics on theta, and the estimate that it implies.

    Attributes:
        thetas: The parameters of the simulations, one in each row.
        statistics: The statistics of the same simulations.
        estimate: The theta whose fitted statistic best matches the observed one.
        information: The information on theta, J' V^-1 J.
        weights: The matrix that turns a change of the statistic into one of the estimate.
    """

    thetas: Floats
    statistics: Floats
    estimate: Floats
    information: Floats
    weights: Floats

    @classmethod
    def of(cls, experiment: Experiment, thetas: Floats, rng: Rng) -> "LocalFit":
        """Return the fit to simulations at these thetas.

        The variance may change with theta, so it comes from the nearer half of the draws.
        """
        thetas, statistics = _simulate_defined(experiment, thetas, rng)
        centre = np.median(thetas, axis=0)
        unit = thetas.std(axis=0)
        steps = (thetas - centre) / unit
        design = with_intercept(steps, True)
        coefficients = np.linalg.lstsq(design, statistics - experiment.observed)[0]
        # Each theta's squared Mahalanobis distance from the centre, up to a common factor.
        distances = np.einsum("nj,jn->n", steps, np.linalg.lstsq(steps.T @ steps, steps.T)[0])
        is_near = distances <= np.median(distances)
        residuals = (statistics - experiment.observed - design @ coefficients)[is_near]
        scale = residuals.std(axis=0)
        fixed = ~(scale > 1e-9 * statistics.std(axis=0)) | (np.ptp(statistics, 0) == 0)
        if fixed.any():
            raise FlowcarveError(
                f"Entry {fixed.argmax()} of the statistic does not vary between simulations near "
                f"theta = {experiment.ranges.as_given(centre[None])[0]}. Leave that entry out."
            )
        # The mean statistic at the centre less the observed one, in its standard deviations.
        gap = (coefficients[0] + residuals.mean(axis=0)) / scale
        slope = coefficients[1:] / scale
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


def _simulate_defined(experiment: Experiment, thetas: Floats, rng: Rng) -> tuple[Floats, Floats]:
    """Return the thetas whose simulations have a statistic, and those statistics.

    While half or more have none, those are simulated again, up to 20 times.
    """
    statistics = experiment.run(thetas, rng)[0]
    for _ in range(20):
        missing = np.isnan(statistics[:, 0])
        if missing.mean() < 0.5:
            break
        statistics[missing] = experiment.run(thetas[missing], rng)[0]
    kept = ~np.isnan(statistics[:, 0])
    if kept.sum() < 20 + 3 * statistics.shape[1]:
        raise FlowcarveError(
            f"Only {kept.sum()} of {len(kept):,} simulations have a statistic. Use a statistic "
            "that is defined more often, or narrow the bounds to where it is."
        )
    return thetas[kept], statistics[kept]


def local_fit(experiment: Experiment, rng: Rng) -> LocalFit:
    """Return the fit that is reached from the simulations that are most like the data."""
    nearest = _most_like_the_data(experiment, rng)
    return _close_in(experiment, nearest.mean(axis=0), nearest.std(axis=0), LAST_DRAWS, rng)


def best_fits(experiment: Experiment, rng: Rng) -> list[Floats]:
    """Return each theta, well apart from the others, at which the statistic matches the observed.

    The searches start from simulations that are like the data, and far from each other.
    """
    width = experiment.ranges.high - experiment.ranges.low
    nearest = _most_like_the_data(experiment, rng)
    nearest = nearest[: len(nearest) // 2]
    distances = np.full(len(nearest), np.inf)  # from each to the closest start that was tried
    fits: list[LocalFit] = []
    for _ in range(STARTS):
        start = nearest[distances.argmax()]
        distances = np.minimum(distances, np.linalg.norm((nearest - start) / width, axis=1))
        if any(fit.distance(start) < APART for fit in fits):
            continue
        try:
            fit = _close_in(experiment, start, width / 50, ROUND_DRAWS, rng)
        except FlowcarveError:  # the statistic is undefined or constant there, so it cannot match
            continue
        is_new = all(_are_apart(experiment, fit, other, rng) for other in fits)
        if is_new and not _misses(experiment, fit.estimate, rng):
            fits.append(fit)
    return [fit.estimate.clip(experiment.ranges.low, experiment.ranges.high) for fit in fits]


def _are_apart(experiment: Experiment, first: LocalFit, second: LocalFit, rng: Rng) -> bool:
    """Return whether some theta between two estimates clearly misses the observed statistic.

    Standard errors cannot say that, since those of a skewed statistic mislead.
    """
    if first.distance(second.estimate) < APART:
        return False
    between = (share * first.estimate + (1 - share) * second.estimate for share in BETWEEN)
    return any(_misses(experiment, theta, rng) for theta in between)


def _misses(experiment: Experiment, theta: Floats, rng: Rng) -> bool:
    """Return whether some entry of the statistic is almost always on one side of the observed."""
    changes = experiment.run(np.tile(theta, (ROUND_DRAWS, 1)), rng)[0] - experiment.observed
    sides = (changes < 0).mean(axis=0), (changes > 0).mean(axis=0)
    return bool(np.max(sides) > 1 - MISS / len(experiment.observed))


def _most_like_the_data(experiment: Experiment, rng: Rng) -> Floats:
    """Return the fifth of some evenly drawn thetas whose statistics are nearest, the best first."""
    low = experiment.ranges.low
    width = experiment.ranges.high - experiment.ranges.low
    thetas: Floats = low + width * rng.random((FIRST_DRAWS, len(low)))
    thetas, statistics = _simulate_defined(experiment, thetas, rng)
    ranks = stats.rankdata(np.vstack([experiment.observed, statistics]), axis=0)
    distances = ((ranks[1:] - ranks[0]) ** 2).sum(axis=1)
    return thetas[np.argsort(distances)[: len(thetas) // 5 + 2]]


def _close_in(
    experiment: Experiment, centre: Floats, spreads: Floats, last_draws: int, rng: Rng
) -> LocalFit:
    """Return the fit from `last_draws` simulations, after repeated regressions have settled.

    The first round draws theta around `centre`, with these `spreads`.
    """
    low = experiment.ranges.low
    width = experiment.ranges.high - experiment.ranges.low
    root = np.diag(1 / spreads)  # of the precision with which theta is drawn
    more = 20 * len(experiment.observed)

    def draw_thetas(count: int) -> Floats:
        steps = linalg.solve_triangular(root, rng.standard_normal((len(low), count))).T
        # Half of the draws are kept close in, for the covariance.
        steps[::2] *= CLOSE
        shares = (centre + steps - low) / width
        return low + width * np.abs((shares + 1) % 2 - 1)  # reflected into the range

    for _ in range(MOST_ROUNDS):
        fit = LocalFit.of(experiment, draw_thetas(ROUND_DRAWS + 2 * more), rng)
        step = fit.estimate.clip(low, low + width) - centre
        # The centre moves by at most 3 standard deviations of the draws.
        centre = centre + step / max(1, np.linalg.norm(root @ step) / 3)
        old_root = root
        # 12 / width^2 is the precision of a uniform law on the range, which caps the spread.
        root = linalg.cholesky(fit.information / SPREAD**2 + np.diag(12 / width**2))
        change = np.abs(np.log(np.diag(root) / np.diag(old_root))).max()
        if change < 0.3 and np.linalg.norm(root @ step) < 0.5:
            break
    return LocalFit.of(experiment, draw_thetas(last_draws + 2 * more), rng)
