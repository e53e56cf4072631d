"""The calibration grid's simulated tables."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, Rng, standardise
from flowcarve.solvers.logistic_fit import maximise
from flowcarve.studies.grid import Cell

MODERATE = 2.0  # standard errors, where the selection is most in doubt
CLUSTERS = np.arange(30).repeat(10)
LEVELS = 5  # of the factor


@dataclass(frozen=True)
class Shape:
    rows: int
    correlation: float = 0.0  # between neighbouring columns
    ones: float | None = None  # the share of ones, if the predictors are binary
    events: float = 0.5  # the share of ones in a binary response with no signal
    columns: int = 6
    unequal: bool = False  # the noise is proportional to the size of the first predictor
    clustered: bool = False  # half of the variance, of X and of the noise, is between CLUSTERS
    factor: bool = False  # there is also a factor with no effect, and only its test is scored
    one_term: bool = False  # only one term, drawn at random, is scored: there are many
    options: dict[str, Any] = field(default_factory=dict)  # of `infer`


@dataclass(frozen=True)
class Family:
    """How to simulate a family, and what its inference aims at. `eta` is the linear predictor."""

    shapes: dict[str, Shape]
    strong: float  # the largest coefficient of a strong signal, on a standardised predictor
    baseline: Callable[[Shape], float]
    noise: Callable[[Shape], float]  # a coefficient's standard error, times the root of the rows
    draw: Callable[[Floats, Rng], Floats]
    best_fit: Callable[[Floats, Floats], Floats | None]


SHAPES = {
    "few_rows": Shape(40),
    "many_rows": Shape(500),
    "correlated": Shape(150, correlation=0.8),
    "binary": Shape(150, ones=0.4),
}
UNTIDY_SHAPES = {
    "seven_df": Shape(20, columns=12),
    "unequal": Shape(150, unequal=True, options={"robust": True}),
    "clustered": Shape(len(CLUSTERS), clustered=True, options={"clusters": CLUSTERS}),
    "wide": Shape(60, columns=200, one_term=True),
    "treatment": Shape(100, correlation=0.6, columns=10, options={"keep": ["x1"]}),
    "factor": Shape(100, factor=True),
}
FAMILIES = {
    "gaussian": Family(
        shapes=SHAPES | {"rare_events": Shape(150, ones=0.05)} | UNTIDY_SHAPES,
        strong=5.0,
        baseline=lambda shape: 0.0,
        noise=lambda shape: 1.0,
        draw=lambda eta, rng: eta + rng.standard_normal(len(eta)),
        best_fit=lambda Z, eta: np.linalg.lstsq(Z, eta)[0],
    ),
    "binomial": Family(
        shapes=SHAPES | {"rare_events": Shape(300, events=0.05)},
        strong=3.0,
        baseline=lambda shape: special.logit(shape.events),
        noise=lambda shape: (shape.events * (1 - shape.events)) ** -0.5,
        draw=lambda eta, rng: (rng.random(len(eta)) < special.expit(eta)).astype(float),
        best_fit=lambda Z, eta: maximise(
            Z, special.expit(eta), np.zeros(len(eta)), np.zeros(Z.shape[1])
        ),
    ),
}


def simulate(cell: Cell, rng: Rng) -> tuple[Floats, Floats, Floats]:
    """X, y and the linear predictor. Two columns have an effect, one of half the size."""
    family = FAMILIES[cell.family]
    shape = family.shapes[cell.shape]
    lags = np.abs(np.subtract.outer(np.arange(shape.columns), np.arange(shape.columns)))
    X: Floats = rng.standard_normal((shape.rows, shape.columns))
    if shape.clustered:
        X = _clustered(X, rng)
    X = X @ np.linalg.cholesky(shape.correlation**lags).T
    if shape.ones:
        X = (special.ndtr(X) < shape.ones).astype(float)
    size = {
        "none": 0.0,
        "moderate": MODERATE * family.noise(shape) / np.sqrt(shape.rows),
        "strong": family.strong,
    }[cell.signal]
    eta = family.baseline(shape) + size * standardise(X[:, [0, 3]]) @ [1, -0.5]
    y = family.draw(eta, rng)
    if shape.unequal:
        y = eta + np.abs(X[:, 0]) * (y - eta)
    if shape.clustered:
        y = eta + _clustered(y - eta, rng)
    return X, y, eta


def _clustered(values: Floats, rng: Rng) -> Floats:
    shared = rng.standard_normal((CLUSTERS[-1] + 1, *values.shape[1:]))
    return np.asarray((values + shared[CLUSTERS]) / np.sqrt(2))
