"""How the calibration grid simulates each family's data, and finds the targets of inference.

A data set has predictors X, a true linear predictor eta, and a response drawn from the family. The
selected model need not be the true one. So the targets are the coefficients that maximise that
model's expected log-likelihood under the truth, for the X that was drawn.

A cell is one setting of the grid. It names a family, the size of the signal, and a `Shape`, which
gives the rows, the columns and any departures from the model.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import special, stats
from sklearn.datasets import load_diabetes

from flowcarve.core.arrays import Floats, Rng, standardise, stream, with_intercept
from flowcarve.paper.studies import shapes
from flowcarve.paper.studies.grid import Cell
from flowcarve.paper.studies.shapes import Shape
from flowcarve.solvers.likelihood import Observed
from flowcarve.solvers.samples import COUNTS, COX, LOGISTIC, Likelihood
from flowcarve.solvers.single_fit import maximise

MODERATE = 2.0  # a moderate signal, in standard errors: the selection is most in doubt there
CLEAR = 4.0  # a clear signal, in standard errors
OUTLYING = 5.0  # what is added to an outlier's linear predictor
DISPERSION = 0.5  # of the negative binomial, whose variance is m + DISPERSION * m^2 at the mean m
# The sum of the two parameters of the beta law of a row's chance, when successes are overdispersed.
BETA_SIZE = 9.0  # two trials of one row are then correlated 1 / (1 + 9)
COARSE = {"tolerance": 0.04}  # a quarter of the Monte Carlo draws, where they are costly
TARGET_DRAWS = 200  # responses behind a Cox target, whose error is then 0.07 of a standard error


@dataclass(frozen=True)
class Truth:
    """What generates one data set. `eta` is the true linear predictor, without any offset."""

    shape: Shape
    X: Floats
    eta: Floats

    @property
    def offset(self) -> Floats:
        """Each row's offset, which is 0 if the shape has none."""
        return np.asarray(self.shape.options.get("offset", np.zeros(len(self.X))))

    @property
    def weights(self) -> Floats:
        """Each row's weight or number of trials; empty if there are none, as in a `Likelihood`."""
        given = self.shape.options.get("weights", self.shape.trials)
        return np.empty(0) if given is None else np.asarray(given)

    @property
    def is_clustered(self) -> bool:
        """Whether the responses are dependent within clusters of rows."""
        return "clusters" in self.shape.options

    def uniforms(self, rng: Rng) -> Floats:
        """Return a uniform draw for each row, dependent within clusters.

        Responses that are made from them are dependent, yet each keeps the family's own law.
        """
        return special.ndtr(_clustered(rng.standard_normal(len(self.eta)), self.shape, rng))


@dataclass(frozen=True)
class Simulation:
    """How one family is simulated.

    Attributes:
        shapes: The family's shapes of table, by name.
        strong: The largest coefficient of a strong signal, on a standardised predictor.
        baseline: Gives the linear predictor when there is no signal.
        noise: Gives a coefficient's standard error, times the square root of the number of rows.
        draw: Draws a response.
        best_fit: Gives the targets of some columns, with any intercept first; None if it fails.
        when_probed: Further options of `infer`, for cells with method="probes".
    """

    shapes: dict[str, Shape]
    strong: float
    baseline: Callable[[Shape], float]
    noise: Callable[[Shape], float]
    draw: Callable[[Truth, Rng], Floats]
    best_fit: Callable[[Truth, Floats], Floats | None]
    when_probed: dict[str, Any] = field(default_factory=dict)


def _draw_gaussian(truth: Truth, rng: Rng) -> Floats:
    noise: Floats = rng.standard_normal(len(truth.eta))
    if truth.shape.unequal:
        noise *= np.abs(truth.X[:, 0])
    if truth.shape.precise:
        noise /= np.sqrt(truth.weights)
    if truth.shape.spreads is not None:
        noise *= truth.shape.spreads
    if truth.is_clustered:
        noise = _clustered(noise, truth.shape, rng)
    return truth.eta + noise


def _fit_gaussian(truth: Truth, X: Floats) -> Floats:
    """Return the weighted least squares of eta on any absorbed factors, an intercept and X."""
    # With nothing absorbed, a slice of no columns gives no factors.
    factors = truth.shape.options.get("absorb", X[:, :0]).T
    indicators = [np.eye(levels.max() + 1)[levels] for levels in factors]
    Z = np.hstack([*indicators, with_intercept(X, True)])
    roots = np.sqrt(truth.weights) if len(truth.weights) else np.ones(len(X))
    return np.linalg.lstsq(roots[:, None] * Z, roots * truth.eta)[0]


def _draw_binomial(truth: Truth, rng: Rng) -> Floats:
    """Return zeros and ones, or columns of successes and failures if the shape has trials."""
    chances = special.expit(truth.eta)
    trials = truth.shape.trials
    if truth.shape.overdispersed:
        chances = rng.beta(BETA_SIZE * chances, BETA_SIZE * (1 - chances))
    if trials is not None:
        successes = rng.binomial(trials.astype(int), chances)
        return np.column_stack([successes, trials - successes])
    uniforms = truth.uniforms(rng) if truth.is_clustered else rng.random(len(chances))
    return 1.0 * (uniforms < chances)


def _fit_binomial(truth: Truth, X: Floats) -> Floats | None:
    """Return the logistic fit of the true probabilities on an intercept and X."""
    # There is no offset and no dispersion. The log-likelihood is linear in the response, so its
    # expectation is its value at the true probabilities.
    likelihood = Likelihood(LOGISTIC, np.zeros(len(X)), 0.0, truth.weights)
    return maximise(Observed(likelihood, special.expit(truth.eta)), with_intercept(X, True))


def _draw_counts(dispersion: float, truth: Truth, rng: Rng) -> Floats:
    """Return counts with mean m and variance m + dispersion * m^2."""
    means = np.exp(truth.offset + truth.eta)
    if truth.shape.overdispersed:
        dispersion = DISPERSION
    if truth.is_clustered:
        law = (
            stats.nbinom(1 / dispersion, 1 / (1 + dispersion * means))
            if dispersion
            else stats.poisson(means)
        )
        return np.asarray(law.ppf(truth.uniforms(rng)))
    if dispersion:
        # A Poisson count whose mean has a gamma law is negative binomial.
        means *= rng.gamma(1 / dispersion, dispersion, len(means))
    return rng.poisson(means).astype(float)


def _fit_counts(dispersion: float, truth: Truth, X: Floats) -> Floats | None:
    """Return the log-linear fit of the true means on an intercept and X."""
    Z = with_intercept(X, True)
    likelihood = Likelihood(COUNTS, truth.offset, dispersion, truth.weights)
    # As for the binomial, the true means stand in for the response.
    expected = Observed(likelihood, np.exp(truth.offset + truth.eta))
    return maximise(expected, Z, start=np.linalg.lstsq(Z, truth.eta)[0])


def _counts(dispersion: float) -> Simulation:
    """Return the simulation of negative binomial counts, which are Poisson if `dispersion` is 0."""
    return Simulation(
        shapes=shapes.COUNTS,
        strong=1.0,
        baseline=lambda shape: np.log(shape.events),
        noise=lambda shape: np.sqrt(1 / shape.events + dispersion),
        draw=partial(_draw_counts, dispersion),
        best_fit=partial(_fit_counts, dispersion),
        when_probed=COARSE,
    )


def _draw_survival(truth: Truth, rng: Rng) -> Floats:
    """Return columns of times and of event indicators, after one of start times if there are any.

    Both the event and the censoring come after an exponential wait.
    """
    shape = truth.shape
    waits = rng.standard_exponential((2, len(truth.eta)))
    if truth.is_clustered:
        waits[0] = -np.log(truth.uniforms(rng))
    # With no signal the two hazards add up to 1, so `shape.events` is the chance of an event.
    event = waits[0] / (shape.events * np.exp(truth.eta))
    censoring = waits[1] / ((1 - shape.events) * np.exp(shape.follow_up * truth.X[:, 0]))
    times = np.minimum(event, censoring)
    if shape.starts is not None:
        return np.column_stack([shape.starts, shape.starts + times, event < censoring])
    return np.column_stack([np.ceil(3 * times) if shape.tied else times, event < censoring])


class _MeanPartialLikelihood:
    """A `LogLikelihood`: Cox's log partial likelihood, averaged over many simulated responses."""

    def __init__(self, truth: Truth) -> None:
        strata = truth.shape.options.get("strata", np.empty(0, int))  # empty means no strata
        rng = stream("target")
        self.each = []  # the log partial likelihood of each simulated response
        for _ in range(TARGET_DRAWS):
            # `starts` is a list of one column of start times, or is empty.
            *starts, times, events = _draw_survival(truth, rng).T
            distinct, places = np.unique(times, return_inverse=True)
            # A row is at risk only at the times whose ranks are above its entry.
            entries = np.searchsorted(distinct, np.ravel(starts), side="right")
            likelihood = Likelihood(COX, truth.offset, 0.0, truth.weights, strata, entries)
            # A response is the rank of its time, negated if it is censored.
            signed_ranks = np.where(events, places + 1.0, -places - 1.0)
            self.each.append(Observed(likelihood, signed_ranks))

    def value(self, eta: Floats) -> float:
        """Return the mean log partial likelihood at this linear predictor."""
        return float(np.mean([one.value(eta) for one in self.each]))

    def slopes(self, Z: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """Return the mean gradient and the mean information, for the coefficients of Z."""
        scores, informations = zip(*(one.slopes(Z, eta) for one in self.each), strict=True)
        return np.mean(scores, axis=0), np.mean(informations, axis=0)


def _fit_survival(truth: Truth, X: Floats) -> Floats | None:
    """Return the Cox coefficients of X that maximise the expected log partial likelihood."""
    Z = with_intercept(X, True)
    linear = np.linalg.lstsq(Z, truth.eta)[0]
    if not truth.shape.tied and np.allclose(Z @ linear, truth.eta):  # the model is the true one
        return linear[1:]
    start = linear[1:]
    return maximise(_MeanPartialLikelihood(truth), X, start=start)


FAMILIES = {
    "gaussian": Simulation(
        shapes=shapes.GAUSSIAN,
        strong=5.0,
        baseline=lambda shape: 0.0,
        noise=lambda shape: 1.0,
        draw=_draw_gaussian,
        best_fit=_fit_gaussian,
    ),
    "binomial": Simulation(
        shapes=shapes.BINOMIAL,
        strong=3.0,
        baseline=lambda shape: special.logit(shape.events),
        noise=lambda shape: (shape.events * (1 - shape.events)) ** -0.5,
        draw=_draw_binomial,
        best_fit=_fit_binomial,
    ),
    "poisson": _counts(0.0),
    "negative-binomial": _counts(DISPERSION),
    "cox": Simulation(
        shapes=shapes.SURVIVAL,
        strong=1.5,
        baseline=lambda shape: 0.0,
        noise=lambda shape: shape.events**-0.5,
        draw=_draw_survival,
        best_fit=_fit_survival,
        when_probed=COARSE,
    ),
}


def simulate(cell: Cell, rng: Rng) -> tuple[Truth, Floats]:
    """Return the truth of a new data set for this cell, and a response drawn from it."""
    family = FAMILIES[cell.family]
    shape = family.shapes[cell.shape]
    X = _predictors(shape, rng)
    if shape.rebuilt:
        X = shape.rebuilt(X)
    # `size` is the signal: the coefficient of a standardised column whose entry in `effects` is 1.
    # The columns that have such entries are `real_columns`.
    observations = shape.rows if shape.trials is None else shape.trials.sum()
    error = family.noise(shape) / np.sqrt(observations)
    size = {
        "none": 0.0,
        "moderate": MODERATE * error,
        "clear": CLEAR * error,
        "strong": family.strong,
    }[cell.signal]
    eta = family.baseline(shape) + size * standardise(X[:, shape.real_columns]) @ shape.effects
    if shape.groups is not None and {"strata", "absorb"} & shape.options.keys():
        # Each group's effect is its mean of a predictor, which would confound a plain fit.
        group_means = np.bincount(shape.groups, X[:, 0]) / np.bincount(shape.groups)
        eta += group_means[shape.groups]
    if shape.extra:
        eta += shape.extra(X)
    eta[: shape.outliers] += OUTLYING
    truth = Truth(shape, X, eta)
    return truth, family.draw(truth, rng)


def _predictors(shape: Shape, rng: Rng) -> Floats:
    """Return X for this shape: real data, indicators of arms, or normal or binary draws."""
    if shape.real:
        return _diabetes()[: shape.rows]
    if shape.arms:
        return np.eye(shape.columns).repeat(shape.rows // shape.columns, axis=0)
    lags = np.abs(np.subtract.outer(np.arange(shape.columns), np.arange(shape.columns)))
    X: Floats = rng.standard_normal((shape.rows, shape.columns))
    if shape.groups is not None:
        X = _clustered(X, shape, rng)
    X = X @ np.linalg.cholesky(shape.correlation**lags).T
    return (special.ndtr(X) < shape.ones).astype(float) if shape.ones else X


@cache
def _diabetes() -> Floats:
    """Return the diabetes predictors of Efron, Hastie, Johnstone and Tibshirani (2004).

    They are in their own units, and include age, sex as 1 or 2, and blood measurements.
    """
    return np.asarray(load_diabetes(scaled=False).data)


def _clustered(values: Floats, shape: Shape, rng: Rng) -> Floats:
    """Return the values mixed with a normal draw that each group of rows shares.

    Values of variance 1 keep that variance, and half of it is then between the groups.
    """
    assert shape.groups is not None
    shared = rng.standard_normal((shape.groups.max() + 1, *values.shape[1:]))
    return (values + shared[shape.groups]) / np.sqrt(2)
