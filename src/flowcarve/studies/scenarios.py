"""How the calibration grid simulates each family, and what the inference aims at."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import special
from sklearn.datasets import load_diabetes

from flowcarve.core.arrays import Floats, Rng, standardise, stream, with_intercept
from flowcarve.kernels.likelihoods import COUNTS, COX, Likelihood
from flowcarve.solvers.likelihood import Observed
from flowcarve.solvers.logistic_fit import Bernoulli
from flowcarve.solvers.newton import maximise
from flowcarve.studies import shapes
from flowcarve.studies.grid import Cell
from flowcarve.studies.shapes import CLUSTERS, Shape

MODERATE = 2.0  # standard errors, where the selection is most in doubt
CLEAR = 4.0
DISPERSION = 0.5  # of the negative binomial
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


@dataclass(frozen=True)
class Simulation:
    shapes: dict[str, Shape]
    strong: float  # the largest coefficient of a strong signal, on a standardised predictor
    baseline: Callable[[Shape], float]
    noise: Callable[[Shape], float]  # a coefficient's standard error, times the root of the rows
    draw: Callable[[Truth, Rng], Floats]
    best_fit: Callable[[Truth, Floats], Floats | None]  # for these columns, any intercept first
    options: dict[str, Any] = field(default_factory=dict)  # of `infer`


def _draw_gaussian(truth: Truth, rng: Rng) -> Floats:
    noise = rng.standard_normal(len(truth.eta))
    if truth.shape.unequal:
        noise *= np.abs(truth.X[:, 0])
    return truth.eta + (_clustered(noise, rng) if truth.shape.clustered else noise)


def _fit_binomial(truth: Truth, X: Floats) -> Floats | None:
    return maximise(Bernoulli(special.expit(truth.eta)), with_intercept(X, True))


def _draw_counts(dispersion: float, truth: Truth, rng: Rng) -> Floats:
    means = np.exp(truth.offset + truth.eta)
    if dispersion:
        means *= rng.gamma(1 / dispersion, dispersion, len(means))
    return rng.poisson(means).astype(float)


def _fit_counts(dispersion: float, truth: Truth, X: Floats) -> Floats | None:
    Z, likelihood = with_intercept(X, True), Likelihood(COUNTS, truth.offset, dispersion)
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
        options=COARSE,
    )


def _draw_survival(truth: Truth, rng: Rng) -> Floats:
    """Times and events. Both the event and the censoring come after an exponential wait."""
    shape, waits = truth.shape, rng.standard_exponential((2, len(truth.eta)))
    event = waits[0] / (shape.events * np.exp(truth.eta))
    censoring = waits[1] / ((1 - shape.events) * np.exp(shape.follow_up * truth.X[:, 0]))
    times = np.minimum(event, censoring)
    return np.column_stack([np.ceil(3 * times) if shape.tied else times, event < censoring])


class _MeanPartialLikelihood:
    """The `LogLikelihood` that is the mean over many simulated responses."""

    def __init__(self, truth: Truth) -> None:
        likelihood, rng = Likelihood(COX, truth.offset, 0.0), stream("target")
        self.each = []
        for _ in range(TARGET_DRAWS):
            times, events = _draw_survival(truth, rng).T
            ranks = np.unique(times, return_inverse=True)[1] + 1.0
            self.each.append(Observed(likelihood, np.where(events, ranks, -ranks)))

    def value(self, eta: Floats) -> float:
        return float(np.mean([one.value(eta) for one in self.each]))

    def slopes(self, Z: Floats, eta: Floats) -> tuple[Floats, Floats]:
        scores, informations = zip(*(one.slopes(Z, eta) for one in self.each), strict=True)
        return np.mean(scores, axis=0), np.mean(informations, axis=0)


def _fit_survival(truth: Truth, X: Floats) -> Floats | None:
    start = np.linalg.lstsq(with_intercept(X, True), truth.eta)[0][1:]
    return maximise(_MeanPartialLikelihood(truth), X, start=start)


FAMILIES = {
    "gaussian": Simulation(
        shapes=shapes.GAUSSIAN,
        strong=5.0,
        baseline=lambda shape: 0.0,
        noise=lambda shape: 1.0,
        draw=_draw_gaussian,
        best_fit=lambda truth, X: np.linalg.lstsq(with_intercept(X, True), truth.eta)[0],
    ),
    "binomial": Simulation(
        shapes=shapes.BINOMIAL,
        strong=3.0,
        baseline=lambda shape: special.logit(shape.events),
        noise=lambda shape: (shape.events * (1 - shape.events)) ** -0.5,
        draw=lambda truth, rng: 1.0 * (rng.random(len(truth.eta)) < special.expit(truth.eta)),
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
        options=COARSE,
    ),
}


def simulate(cell: Cell, rng: Rng) -> tuple[Truth, Floats]:
    """The truth and a response."""
    family = FAMILIES[cell.family]
    shape = family.shapes[cell.shape]
    X = _predictors(shape, rng)
    error = family.noise(shape) / np.sqrt(shape.rows)
    size = {
        "none": 0.0,
        "moderate": MODERATE * error,
        "clear": CLEAR * error,
        "strong": family.strong,
    }[cell.signal]
    eta = family.baseline(shape) + size * standardise(X[:, shape.real_columns]) @ shape.effects
    truth = Truth(shape, X, eta)
    return truth, family.draw(truth, rng)


def _predictors(shape: Shape, rng: Rng) -> Floats:
    if shape.real:
        return _diabetes()[: shape.rows]
    if shape.arms:
        return np.eye(shape.columns).repeat(shape.rows // shape.columns, axis=0)
    lags = np.abs(np.subtract.outer(np.arange(shape.columns), np.arange(shape.columns)))
    X: Floats = rng.standard_normal((shape.rows, shape.columns))
    if shape.clustered:
        X = _clustered(X, rng)
    X = X @ np.linalg.cholesky(shape.correlation**lags).T
    return (special.ndtr(X) < shape.ones).astype(float) if shape.ones else X


@cache
def _diabetes() -> Floats:
    """Efron, Hastie, Johnstone and Tibshirani's (2004): ages, sex as 1 or 2, blood measures."""
    return np.asarray(load_diabetes(scaled=False).data)


def _clustered(values: Floats, rng: Rng) -> Floats:
    shared = rng.standard_normal((CLUSTERS[-1] + 1, *values.shape[1:]))
    return (values + shared[CLUSTERS]) / np.sqrt(2)
