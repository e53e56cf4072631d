"""Fits, losses and tests for any compiled `Likelihood`.

`fixed` has the columns that are in every model. Every column should have a mean square near 1.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, Ints, standardise
from flowcarve.solvers.folds import Folds, pooled
from flowcarve.solvers.kernels import fits, likelihoods
from flowcarve.solvers.kernels.likelihoods import COUNTS, COX, TILT_UNIT, Likelihood, weights_of
from flowcarve.solvers.kernels.steps import KNOWN_SIGMA, log_f_tails
from flowcarve.solvers.single_fit import LogLikelihood, maximise

FEW_EVENTS = 5  # for each column


def dense(values: Floats) -> Floats:
    """As the kernels take an array. Any other layout would be compiled for separately."""
    values = np.ascontiguousarray(values, float)
    return values if values.flags.writeable else values.copy()


def residuals(likelihood: Likelihood, Y: Floats, eta: Floats) -> Floats:
    """The log-likelihood's gradient in eta, for each response."""
    return likelihoods.all_residuals(likelihood, dense(Y), dense(np.broadcast_to(eta, Y.shape)))


class Observed:
    """The `LogLikelihood` of one response. Threads may share it."""

    def __init__(self, likelihood: Likelihood, y: Floats) -> None:
        self.likelihood, self.y = likelihood, dense(y)

    def value(self, eta: Floats) -> float:
        no_columns = np.empty((0, len(eta)))
        return likelihoods.derivatives(self.likelihood, self.y, no_columns, dense(eta))[0]

    def slopes(self, Z: Floats, eta: Floats) -> tuple[Floats, Floats]:
        return likelihoods.derivatives(self.likelihood, self.y, dense(Z.T), dense(eta))[1:]


def coefficients(likelihood: Likelihood, Z: Floats, Y: Floats) -> Floats:
    """Of each response's fit. Where an estimate is infinite, it is merely far out."""
    sizes, every = np.array([Z.shape[1]]), np.arange(len(Z))
    return fits.nested_fits(likelihood, dense(Z.T), sizes, dense(Y), every)[1][:, 0]


def best_predictor(likelihood: Likelihood, Z: Floats, Y: Floats) -> Floats:
    """eta at that fit."""
    return coefficients(likelihood, Z, Y) @ Z.T


def finite_predictor(likelihood: Likelihood, Z: Floats, y: Floats) -> Floats:
    """The same for one response, to full precision. A slight ridge stops an infinite estimate."""
    eta = best_predictor(likelihood, Z, y[None])[0]
    rest = maximise(Observed(likelihood, y), Z, eta, ridge=1e-3)
    return eta if rest is None else eta + Z @ rest


def sensitivities(likelihood: Likelihood, eta: Floats) -> Floats:
    """The derivative of each row's residual in its response."""
    weights = weights_of(likelihood)
    if likelihood.kind == COUNTS:
        return weights / (1 + likelihood.dispersion * np.exp(likelihood.offset + eta))
    return weights / TILT_UNIT if likelihood.kind == COX else weights


def steady_predictor(observed: LogLikelihood, fixed: Floats, Z: Floats, events: float) -> Floats:
    """A fit that is always finite, and leaves out Z if the events are too few to fit it well."""
    if events >= FEW_EVENTS * Z.shape[1]:
        fixed = np.hstack([fixed, standardise(Z, bool(fixed.size))])
    beta = maximise(observed, fixed, ridge=1.0)
    return np.zeros(len(Z)) if beta is None else fixed @ beta


class HeldOut:
    """Cross-validation of any fits, by the deviance for each test row, or each event among them."""

    def __init__(self, likelihood: Likelihood, tests: Sequence[Ints]) -> None:
        self.likelihood, self.tests, every = likelihood, tests, np.arange(len(likelihood.offset))
        self.trains = [np.setdiff1d(every, test) for test in self.tests]

    def deviance(self, fold: int, Xt: Floats, fit: tuple[Floats, Floats], Y: Floats) -> Floats:
        """Of the test rows. `fit` has the training rows' deviances, and the coefficients.

        A Cox model's is that of all rows less that of the training rows (Verweij and van
        Houwelingen, 1993), since a few rows alone make poor risk sets.
        """
        trained, betas = fit
        if self.likelihood.kind == COX:
            return fits.deviances_at(self.likelihood, Xt, betas, Y, np.arange(Y.shape[1])) - trained
        return fits.deviances_at(self.likelihood, Xt, betas, Y, self.tests[fold])

    def losses(self, deviances: list[Floats], Y: Floats) -> Floats:
        """Shape (batch, folds, models), with glmnet's weighted mean and spread over the folds."""
        is_counted = Y > 0 if self.likelihood.kind == COX else np.ones(Y.shape, dtype=bool)
        counted = is_counted * weights_of(self.likelihood)
        counts = np.stack([counted[:, test].sum(axis=1) for test in self.tests], axis=1)
        return pooled(np.stack(deviances, axis=1), counts[..., None])


class NestedLoss:
    """The cross-validated deviance of the first `sizes[m]` columns of Z."""

    def __init__(self, likelihood: Likelihood, Z: Floats, sizes: Ints, folds: Folds) -> None:
        self.likelihood, self.Xt, self.sizes = likelihood, dense(Z.T), sizes
        self.held_out = HeldOut(likelihood, folds.tests(len(Z)))

    def __call__(self, Y: Floats) -> Floats:
        Y, deviances = dense(Y), []
        for fold, train in enumerate(self.held_out.trains):
            fit = fits.nested_fits(self.likelihood, self.Xt, self.sizes, Y, train)
            deviances.append(self.held_out.deviance(fold, self.Xt, fit, Y))
        return self.held_out.losses(deviances, Y).mean(axis=1)


class LikelihoodRatios:
    """The fall in deviance as each column of Z is added: chi-squared, with one degree."""

    def __init__(self, likelihood: Likelihood, fixed: Floats, Z: Floats, alpha: float) -> None:
        self.likelihood, self.Xt = likelihood, dense(np.hstack([fixed, Z]).T)
        self.sizes = np.arange(fixed.shape[1], len(self.Xt) + 1)
        self.cut = float(special.chdtri(1, alpha))

    def __call__(self, Y: Floats) -> Floats:
        every = np.arange(Y.shape[1])
        deviances = fits.nested_fits(self.likelihood, self.Xt, self.sizes, dense(Y), every)[0]
        return -np.diff(deviances, axis=1)


class ScoreTests:
    """A `Screener`: the log p-value of each term's score test."""

    def __init__(self, likelihood: Likelihood, fixed: Floats, X: Floats, starts: Ints) -> None:
        self.likelihood, self.Xt = likelihood, dense(np.hstack([fixed, X]).T)
        self.starts, self.sizes = starts + fixed.shape[1], np.diff(starts)

    def __call__(self, Y: Floats) -> Floats:
        scores = fits.score_tests(self.likelihood, self.Xt, self.starts, dense(Y)).clip(0)
        if np.ptp(self.sizes):
            return log_f_tails(scores / KNOWN_SIGMA, self.sizes, KNOWN_SIGMA)
        return -scores / np.maximum(scores.max(axis=1, keepdims=True), 1e-300)
