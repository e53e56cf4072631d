"""Fits, cross-validated losses and tests for any compiled `Likelihood`.

Y is a batch of responses with shape (batch, n), y is one response, and eta is a linear predictor.
`fixed` has the columns that are in every model. Every column should have a mean square near 1.

A `Likelihood` describes a logistic, count or Cox model, with any weights. A deviance is -2 log
likelihood, up to a constant. Xt is a matrix of columns, transposed. `fits.nested_fits` returns the
deviances and then the coefficients of models that use the first `sizes[m]` columns.

A Cox model's response is the rank of each row's time, and is positive only for an event.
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

FEW_EVENTS = 5  # with fewer events for each column, `steady_predictor` leaves the columns out


def dense(values: Floats) -> Floats:
    """Return the values as a contiguous, writeable array of doubles, which the kernels expect.

    Numba would compile a kernel again for any other layout.
    """
    values = np.ascontiguousarray(values, float)
    return values if values.flags.writeable else values.copy()


def residuals(likelihood: Likelihood, Y: Floats, eta: Floats) -> Floats:
    """Return the log-likelihood's gradient in eta for each response, with shape (batch, n)."""
    return likelihoods.all_residuals(likelihood, dense(Y), dense(np.broadcast_to(eta, Y.shape)))


class Observed:
    """The `LogLikelihood` of one response. Threads may share it.

    `value` returns the log-likelihood at eta. `slopes` returns its gradient and minus its Hessian
    in the coefficients of Z. The kernel `derivatives` returns all three, in that order.
    """

    def __init__(self, likelihood: Likelihood, y: Floats) -> None:
        self.likelihood = likelihood
        self.y = dense(y)

    def value(self, eta: Floats) -> float:
        no_columns = np.empty((0, len(eta)))
        return likelihoods.derivatives(self.likelihood, self.y, no_columns, dense(eta))[0]

    def slopes(self, Z: Floats, eta: Floats) -> tuple[Floats, Floats]:
        return likelihoods.derivatives(self.likelihood, self.y, dense(Z.T), dense(eta))[1:]


def coefficients(likelihood: Likelihood, Z: Floats, Y: Floats) -> Floats:
    """Return each response's maximum-likelihood coefficients on Z, with shape (batch, columns).

    An estimate that should be infinite comes back large but finite.
    """
    sizes = np.array([Z.shape[1]])
    every = np.arange(len(Z))
    return fits.nested_fits(likelihood, dense(Z.T), sizes, dense(Y), every)[1][:, 0]


def best_predictor(likelihood: Likelihood, Z: Floats, Y: Floats) -> Floats:
    """Return the linear predictor of each response's maximum-likelihood fit on Z."""
    return coefficients(likelihood, Z, Y) @ Z.T


def finite_predictor(likelihood: Likelihood, Z: Floats, y: Floats) -> Floats:
    """Return the linear predictor of one response's fit on Z, to full precision.

    A slight ridge on the final correction keeps the estimate finite.
    """
    eta = best_predictor(likelihood, Z, y[None])[0]
    correction = maximise(Observed(likelihood, y), Z, eta, ridge=1e-3)
    return eta if correction is None else eta + Z @ correction


def sensitivities(likelihood: Likelihood, eta: Floats) -> Floats:
    """Return the derivative of each row's residual with respect to its response.

    The residual is as in `residuals`. A Cox response holds a shift of its residual in multiples of
    `TILT_UNIT`, which is small enough to leave the rank readable.
    """
    weights = weights_of(likelihood)
    if likelihood.kind == COUNTS:
        return weights / (1 + likelihood.dispersion * np.exp(likelihood.offset + eta))
    return weights / TILT_UNIT if likelihood.kind == COX else weights


def steady_predictor(observed: LogLikelihood, fixed: Floats, Z: Floats, events: float) -> Floats:
    """Return the linear predictor of a ridge fit, which is always finite.

    The fit uses `fixed`, and also Z if there are enough events to fit that well.
    """
    if events >= FEW_EVENTS * Z.shape[1]:
        # Z is centred unless `fixed` is empty.
        fixed = np.hstack([fixed, standardise(Z, bool(fixed.size))])
    beta = maximise(observed, fixed, ridge=1.0)
    return np.zeros(len(Z)) if beta is None else fixed @ beta


class HeldOut:
    """Cross-validation by the deviance for each test row, or for each event in a Cox model."""

    def __init__(self, likelihood: Likelihood, tests: Sequence[Ints]) -> None:
        self.likelihood = likelihood
        self.tests = tests
        every = np.arange(len(likelihood.offset))
        self.trains = [np.setdiff1d(every, test) for test in self.tests]

    def deviance(self, fold: int, Xt: Floats, fit: tuple[Floats, Floats], Y: Floats) -> Floats:
        """Return the deviance of the fold's test rows.

        `fit` has the training rows' deviances, and the coefficients. For a Cox model, the result is
        the deviance of all rows less that of the training rows (Verweij and van Houwelingen, 1993),
        since a few rows alone make poor risk sets.
        """
        trained, betas = fit
        if self.likelihood.kind == COX:
            return fits.deviances_at(self.likelihood, Xt, betas, Y, np.arange(Y.shape[1])) - trained
        return fits.deviances_at(self.likelihood, Xt, betas, Y, self.tests[fold])

    def losses(self, deviances: list[Floats], Y: Floats) -> Floats:
        """Return each fold's deviance per row or per event, with shape (batch, folds, models).

        `deviances` has the result of `deviance` for each fold. `pooled` adjusts the losses, so that
        their plain mean and variance over the folds equal those weighted by the folds' sizes.
        """
        is_counted = Y > 0 if self.likelihood.kind == COX else np.ones(Y.shape, dtype=bool)
        counted = is_counted * weights_of(self.likelihood)
        counts = np.stack([counted[:, test].sum(axis=1) for test in self.tests], axis=1)
        return pooled(np.stack(deviances, axis=1), counts[..., None])


class NestedLoss:
    """The cross-validated deviance of nested models. Model m has the first `sizes[m]` columns."""

    def __init__(self, likelihood: Likelihood, Z: Floats, sizes: Ints, folds: Folds) -> None:
        self.likelihood = likelihood
        self.Xt = dense(Z.T)
        self.sizes = sizes
        self.held_out = HeldOut(likelihood, folds.tests(len(Z)))

    def __call__(self, Y: Floats) -> Floats:
        """Return each model's mean loss over the folds, with shape (batch, models)."""
        Y = dense(Y)
        deviances = []
        for fold, train in enumerate(self.held_out.trains):
            fit = fits.nested_fits(self.likelihood, self.Xt, self.sizes, Y, train)
            deviances.append(self.held_out.deviance(fold, self.Xt, fit, Y))
        return self.held_out.losses(deviances, Y).mean(axis=1)


class LikelihoodRatios:
    """Likelihood-ratio tests that add the columns of Z one at a time.

    Each statistic is referred to chi-squared with one degree of freedom.

    A test rejects at level `alpha` if its statistic is over `cut`.
    """

    def __init__(self, likelihood: Likelihood, fixed: Floats, Z: Floats, alpha: float) -> None:
        self.likelihood = likelihood
        self.Xt = dense(np.hstack([fixed, Z]).T)
        self.sizes = np.arange(fixed.shape[1], len(self.Xt) + 1)
        self.cut = float(special.chdtri(1, alpha))

    def __call__(self, Y: Floats) -> Floats:
        """Return the fall in deviance as each column is added, with shape (batch, tests)."""
        every = np.arange(Y.shape[1])
        deviances = fits.nested_fits(self.likelihood, self.Xt, self.sizes, dense(Y), every)[0]
        return -np.diff(deviances, axis=1)


class ScoreTests:
    """A screener that ranks terms by the score test of adding each one to `fixed`.

    Term t has the columns of X from `starts[t]` up to `starts[t + 1]`.
    """

    def __init__(self, likelihood: Likelihood, fixed: Floats, X: Floats, starts: Ints) -> None:
        self.likelihood = likelihood
        self.Xt = dense(np.hstack([fixed, X]).T)
        self.starts = starts + fixed.shape[1]
        self.sizes = np.diff(starts)

    def __call__(self, Y: Floats) -> Floats:
        """Return each term's log p-value, or a number in the same order if all are of one size."""
        # These are chi-squared statistics. A term that is collinear with `fixed` comes back as -1.
        scores = fits.score_tests(self.likelihood, self.Xt, self.starts, dense(Y)).clip(0)
        if np.ptp(self.sizes):  # the terms differ in their numbers of columns
            # `KNOWN_SIGMA` is so many degrees of freedom that this F-test is the chi-squared test.
            return log_f_tails(scores / KNOWN_SIGMA, self.sizes, KNOWN_SIGMA)
        return -scores / np.maximum(scores.max(axis=1, keepdims=True), 1e-300)
