"""Fits, cross-validated losses and tests for any `Likelihood`.

Y is a batch of responses with shape (batch, n), y is one response, and eta is a linear predictor.
`fixed` has the columns that are in every model. Every column should have a mean square near 1.

A `Likelihood` describes a logistic, count or Cox model, with any weights: see `solvers.samples`. A
deviance is -2 log likelihood, up to a constant. Xt is a matrix of columns, transposed.

A Cox model's response is the rank of each row's time, and is positive only for an event.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, Ints, standardise
from flowcarve.solvers.folds import Folds, pooled
from flowcarve.solvers.kernels.steps import KNOWN_SIGMA, log_f_tails
from flowcarve.solvers.newton import nested_fits
from flowcarve.solvers.samples import (
    COUNTS,
    COX,
    LOGISTIC,
    TILT_UNIT,
    Likelihood,
    SampleBatch,
    dense,
    in_steps,
    weights_of,
)
from flowcarve.solvers.single_fit import LogLikelihood, maximise
from flowcarve.solvers.term_tests import TermTests

FEW_EVENTS = 5  # with fewer events for each column, `steady_predictor` leaves the columns out


def for_each(likelihood: Likelihood, Y: Floats, work: Callable[[SampleBatch], Floats]) -> Floats:
    """Return the results of `work` for all the responses, which it gets a batch at a time."""
    return np.concatenate([work(SampleBatch(likelihood, Y[part])) for part in in_steps(*Y.shape)])


def residuals(likelihood: Likelihood, Y: Floats, eta: Floats) -> Floats:
    """Return the log-likelihood's gradient in eta for each response, with shape (batch, n)."""
    etas = np.broadcast_to(eta, Y.shape)
    found = np.empty(Y.shape)
    for part in in_steps(*Y.shape):
        samples = SampleBatch(likelihood, Y[part])
        found[part] = samples.evaluate(samples.all, etas[part]).residuals
    return found


class Observed:
    """The `LogLikelihood` of one response. Threads may share it."""

    def __init__(self, likelihood: Likelihood, y: Floats) -> None:
        self.likelihood = likelihood
        self.y = dense(y)

    @cached_property
    def samples(self) -> SampleBatch:
        """The response, as a batch of one sample."""
        return SampleBatch(self.likelihood, self.y[None])

    def value(self, eta: Floats) -> float:
        return -float(self.samples.evaluate(self.samples.all, eta[None]).deviances[0]) / 2

    def slopes(self, Z: Floats, eta: Floats) -> tuple[Floats, Floats]:
        samples = self.samples
        found = samples.evaluate(samples.all, eta[None], with_weights=True)
        information = samples.information(samples.all, found, Z.T)
        return found.residuals[0] @ Z, information.between(slice(None), slice(None))[0]


def coefficients(likelihood: Likelihood, Z: Floats, Y: Floats) -> Floats:
    """Return each response's maximum-likelihood coefficients on Z, with shape (batch, columns).

    An estimate that should be infinite comes back large but finite.
    """
    sizes = np.array([Z.shape[1]])
    return for_each(likelihood, Y, lambda samples: nested_fits(samples, Z.T, sizes)[1][:, 0])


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


def cross_validate(
    likelihood: Likelihood,
    Xt: Floats,
    Y: Floats,
    folds: Ints,
    fit_models: Callable[[SampleBatch], tuple[Floats, Floats]],
) -> Floats:
    """Return each fold's deviance per row or per event, with shape (batch, folds, models).

    `folds` has the fold that tests each row, for each response or for all. `fit_models` gets the
    training rows of each fold of each response, in that order. It returns their deviances and their
    coefficients, as `nested_fits` does.

    `pooled` adjusts the losses, so that their plain mean and variance over the folds equal those
    weighted by the folds' sizes.
    """
    count = folds.max() + 1
    tests = np.broadcast_to(folds, Y.shape)[:, None] == np.arange(count)[:, None]
    tests = tests.reshape(-1, Y.shape[1])
    Y = np.repeat(Y, count, axis=0)
    trained, betas = fit_models(SampleBatch(likelihood, Y, ~tests))
    is_cox = likelihood.kind == COX
    tested = SampleBatch(likelihood, Y, None if is_cox else tests)
    found = [tested.evaluate(tested.all, beta @ Xt).deviances for beta in betas.swapaxes(0, 1)]
    # A few rows alone make poor risk sets. So a Cox model's test rows get the deviance of all rows,
    # less that of the training rows (Verweij and van Houwelingen, 1993).
    deviances = np.column_stack(found) - (trained if is_cox else _saturated(tested)[:, None])
    sizes = (tests & (Y > 0) if is_cox else tests) @ weights_of(likelihood)
    return pooled(deviances.reshape(-1, count, betas.shape[1]), sizes.reshape(-1, count, 1))


def _saturated(samples: SampleBatch) -> Floats:
    """Return the deviances of the model that fits each row exactly, which is 0 for two classes."""
    likelihood = samples.likelihood
    if likelihood.kind == LOGISTIC and not len(likelihood.weights):
        return np.zeros(len(samples.all))
    # That model has the mean y. A scan can move y out of its range, so it is clipped.
    if likelihood.kind == COUNTS:
        means = samples.Y.clip(0)
        etas = np.log(means.clip(1e-30)) - likelihood.offset
    else:
        means = samples.Y.clip(1e-15, 1 - 1e-15)
        etas = special.logit(means)
    return SampleBatch(likelihood, means, samples.priors > 0).evaluate(samples.all, etas).deviances


class NestedLoss:
    """The cross-validated deviance of nested models. Model m has the first `sizes[m]` columns."""

    def __init__(self, likelihood: Likelihood, Z: Floats, sizes: Ints, folds: Folds) -> None:
        self.likelihood = likelihood
        self.Xt = dense(Z.T)
        self.fit_models = partial(nested_fits, Zt=self.Xt, sizes=sizes)
        self.count = folds.count
        self.folds = folds.of_rows(len(Z))

    def __call__(self, Y: Floats) -> Floats:
        """Return each model's mean loss over the folds, with shape (batch, models)."""
        losses = [
            cross_validate(self.likelihood, self.Xt, Y[part], self.folds, self.fit_models)
            for part in in_steps(len(Y), self.count * Y.shape[1])
        ]
        return np.concatenate(losses).mean(axis=1)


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
        fit_models = partial(nested_fits, Zt=self.Xt, sizes=self.sizes)
        deviances = for_each(self.likelihood, Y, lambda samples: fit_models(samples)[0])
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
        scores = for_each(self.likelihood, Y, self._statistics).clip(0)
        if np.ptp(self.sizes):  # the terms differ in their numbers of columns
            # `KNOWN_SIGMA` is so many degrees of freedom that this F-test is the chi-squared test.
            return log_f_tails(dense(scores / KNOWN_SIGMA), self.sizes, KNOWN_SIGMA)
        return -scores / np.maximum(scores.max(axis=1, keepdims=True), 1e-300)

    def _statistics(self, samples: SampleBatch) -> Floats:
        betas = nested_fits(samples, self.Xt, self.starts[:1])[1][:, 0]
        is_used = np.broadcast_to(np.arange(len(self.Xt)) < self.starts[0], betas.shape)
        return TermTests(samples, samples.all, self.Xt, self.starts, betas, is_used).statistics
