"""How the calibration grid simulates each family, and what the inference aims at."""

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
from flowcarve.solvers.kernels.likelihoods import COUNTS, COX, LOGISTIC, Likelihood
from flowcarve.solvers.likelihood import Observed
from flowcarve.solvers.single_fit import maximise

MODERATE = 2.0  # standard errors, where the selection is most in doubt
CLEAR = 4.0
OUTLYING = 5.0
DISPERSION = 0.5  # of the negative binomial
BETA_SIZE = 9.0  # two trials of one row are then correlated 0.1
COARSE = {"tolerance": 0.04}  # a quarter of the probes, where they are costly
TARGET_DRAWS = 200  # behind a Cox target, whose error is then 0.07 of a standard error


@dataclass(frozen=True)
class Truth:
    """`eta` is the linear predictor, without any offset."""

    shape: Shape
    X: Floats
    eta: Floats

    @property
    def offset(self) -> Floats:
        return np.asarray(self.shape.options.get("offset", np.zeros(len(self.X))))

    @property
    def weights(self) -> Floats:
        """As a `Likelihood` takes them."""
        given = self.shape.options.get("weights", self.shape.trials)
        return np.empty(0) if given is None else np.asarray(given)

    @property
    def is_clustered(self) -> bool:
        return "clusters" in self.shape.options

    def uniforms(self, rng: Rng) -> Floats:
        """They are dependent within clusters, so each row keeps the family's own law."""
        return special.ndtr(_clustered(rng.standard_normal(len(self.eta)), self.shape, rng))


@dataclass(frozen=True)
class Simulation:
    shapes: dict[str, Shape]
    strong: float  # the largest coefficient of a strong signal, on a standardised predictor
    baseline: Callable[[Shape], float]
    noise: Callable[[Shape], float]  # a coefficient's standard error, times the root of the rows
    draw: Callable[[Truth, Rng], Floats]
    best_fit: Callable[[Truth, Floats], Floats | None]  # for these columns, any intercept first
    when_probed: dict[str, Any] = field(default_factory=dict)  # options of `infer`


def _draw_gaussian(truth: Truth, rng: Rng) -> Floats:
    noise = rng.standard_normal(len(truth.eta))
    if truth.shape.unequal:
        noise *= np.abs(truth.X[:, 0])
    if truth.shape.precise:
        noise /= np.sqrt(truth.weights)
    if truth.shape.spreads is not None:
        noise *= truth.shape.spreads
    return truth.eta + (_clustered(noise, truth.shape, rng) if truth.is_clustered else noise)


def _fit_gaussian(truth: Truth, X: Floats) -> Floats:
    factors = truth.shape.options.get("absorb", X[:, :0]).T
    Z = np.hstack([*(np.eye(each.max() + 1)[each] for each in factors), with_intercept(X, True)])
    roots = np.sqrt(truth.weights) if len(truth.weights) else np.ones(len(X))
    return np.linalg.lstsq(roots[:, None] * Z, roots * truth.eta)[0]


def _draw_binomial(truth: Truth, rng: Rng) -> Floats:
    chances, trials = special.expit(truth.eta), truth.shape.trials
    if truth.shape.overdispersed:
        chances = rng.beta(BETA_SIZE * chances, BETA_SIZE * (1 - chances))
    if trials is not None:
        successes = rng.binomial(trials.astype(int), chances)
        return np.column_stack([successes, trials - successes])
    return 1.0 * (
        (truth.uniforms(rng) if truth.is_clustered else rng.random(len(chances))) < chances
    )


def _fit_binomial(truth: Truth, X: Floats) -> Floats | None:
    likelihood = Likelihood(LOGISTIC, np.zeros(len(X)), 0.0, truth.weights)
    return maximise(Observed(likelihood, special.expit(truth.eta)), with_intercept(X, True))


def _draw_counts(dispersion: float, truth: Truth, rng: Rng) -> Floats:
    means = np.exp(truth.offset + truth.eta)
    dispersion = DISPERSION if truth.shape.overdispersed else dispersion
    if truth.is_clustered:
        law = (
            stats.nbinom(1 / dispersion, 1 / (1 + dispersion * means))
            if dispersion
            else stats.poisson(means)
        )
        return np.asarray(law.ppf(truth.uniforms(rng)))
    if dispersion:
        means *= rng.gamma(1 / dispersion, dispersion, len(means))
    return rng.poisson(means).astype(float)


def _fit_counts(dispersion: float, truth: Truth, X: Floats) -> Floats | None:
    Z = with_intercept(X, True)
    likelihood = Likelihood(COUNTS, truth.offset, dispersion, truth.weights)
    expected = Observed(likelihood, np.exp(truth.offset + truth.eta))
    return maximise(expected, Z, start=np.linalg.lstsq(Z, truth.eta)[0])


def _counts(dispersion: float) -> Simulation:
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
    """Times and events. Both the event and the censoring come after an exponential wait."""
    shape, waits = truth.shape, rng.standard_exponential((2, len(truth.eta)))
    if truth.is_clustered:
        waits[0] = -np.log(truth.uniforms(rng))
    event = waits[0] / (shape.events * np.exp(truth.eta))
    censoring = waits[1] / ((1 - shape.events) * np.exp(shape.follow_up * truth.X[:, 0]))
    times = np.minimum(event, censoring)
    if shape.starts is not None:
        return np.column_stack([shape.starts, shape.starts + times, event < censoring])
    return np.column_stack([np.ceil(3 * times) if shape.tied else times, event < censoring])


class _MeanPartialLikelihood:
    """The `LogLikelihood` that is the mean over many simulated responses."""

    def __init__(self, truth: Truth) -> None:
        strata, rng = truth.shape.options.get("strata", np.empty(0, int)), stream("target")
        self.each = []
        for _ in range(TARGET_DRAWS):
            *starts, times, events = _draw_survival(truth, rng).T
            distinct, places = np.unique(times, return_inverse=True)
            entries = np.searchsorted(distinct, np.ravel(starts), side="right")
            likelihood = Likelihood(COX, truth.offset, 0.0, truth.weights, strata, entries)
            self.each.append(Observed(likelihood, np.where(events, places + 1.0, -places - 1.0)))

    def value(self, eta: Floats) -> float:
        return float(np.mean([one.value(eta) for one in self.each]))

    def slopes(self, Z: Floats, eta: Floats) -> tuple[Floats, Floats]:
        scores, informations = zip(*(one.slopes(Z, eta) for one in self.each), strict=True)
        return np.mean(scores, axis=0), np.mean(informations, axis=0)


def _fit_survival(truth: Truth, X: Floats) -> Floats | None:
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
    """The truth and a response."""
    family = FAMILIES[cell.family]
    shape = family.shapes[cell.shape]
    X = _predictors(shape, rng)
    X = shape.rebuilt(X) if shape.rebuilt else X
    error = family.noise(shape) / np.sqrt(
        shape.rows if shape.trials is None else shape.trials.sum()
    )
    size = {
        "none": 0.0,
        "moderate": MODERATE * error,
        "clear": CLEAR * error,
        "strong": family.strong,
    }[cell.signal]
    eta = family.baseline(shape) + size * standardise(X[:, shape.real_columns]) @ shape.effects
    if shape.groups is not None and {"strata", "absorb"} & shape.options.keys():
        # Each group's effect is its mean of a predictor, which would confound a plain fit.
        eta += (np.bincount(shape.groups, X[:, 0]) / np.bincount(shape.groups))[shape.groups]
    if shape.extra:
        eta += shape.extra(X)
    eta[: shape.outliers] += OUTLYING
    truth = Truth(shape, X, eta)
    return truth, family.draw(truth, rng)


def _predictors(shape: Shape, rng: Rng) -> Floats:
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
    """Efron, Hastie, Johnstone and Tibshirani's (2004): ages, sex as 1 or 2, blood measures."""
    return np.asarray(load_diabetes(scaled=False).data)


def _clustered(values: Floats, shape: Shape, rng: Rng) -> Floats:
    assert shape.groups is not None
    shared = rng.standard_normal((shape.groups.max() + 1, *values.shape[1:]))
    return (values + shared[shape.groups]) / np.sqrt(2)
