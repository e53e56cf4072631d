"""Unpenalised fits of any `Likelihood`, by Newton's method, for one response at a time."""

import numpy as np

from flowcarve.solvers.kernels.lanes import kernel
from flowcarve.solvers.kernels.likelihoods import (
    COUNTS,
    LOGISTIC,
    Likelihood,
    Sample,
    arranged,
    curved,
    evaluate,
    sample_of,
)
from flowcarve.solvers.kernels.steps import quadratic_form

SETTLED = 1e-4  # of the deviance still to be gained
RIDGE = 1e-9  # times the rows; it keeps the information of an infinite estimate invertible


@kernel
def fit(sample: Sample, Xt: np.ndarray, columns: np.ndarray, beta: np.ndarray) -> float:
    """The least deviance with these columns. It starts from `beta`, and leaves the fit there."""
    n, Zt, own = len(sample.y), rows_of(Xt, columns), beta[columns]
    deviance = evaluate(sample, predictor(Zt, own))
    for _ in range(50 if len(columns) else 0):
        gradient, information = np.dot(Zt, sample.residuals), np.dot(curved(sample, Zt), Zt.T)
        invert(information, RIDGE * n)
        step = np.dot(information, gradient)
        gain = np.dot(step, gradient)
        if gain < SETTLED:
            own, deviance = own + step, deviance - gain
            break
        for _ in range(60):
            found = evaluate(sample, predictor(Zt, own + step))
            if found <= deviance:
                break
            step /= 2
        own, deviance = own + step, found
    for a in range(len(columns)):
        beta[columns[a]] = own[a]
    return deviance


@kernel
def score_statistic(sample: Sample, Zt: np.ndarray, cross: np.ndarray, mixes: np.ndarray) -> float:
    """For adding the rows of Zt to the model that was last evaluated; -1 if they are collinear.

    `cross` is the information between that model's columns and these, and `mixes` its product with
    the inverse of the model's own.
    """
    size, bent = len(Zt), curved(sample, Zt)
    block, vector = np.empty((size, size)), np.empty(size)
    for i in range(size):
        vector[i] = inner(Zt[i], sample.residuals)
        for j in range(size):
            block[i, j] = inner(bent[i], Zt[j])
            for a in range(len(cross)):
                block[i, j] -= cross[a, i] * mixes[a, j]
    return quadratic_form(block, vector, size, 10 * RIDGE * len(sample.y))


@kernel
def crossed(
    sample: Sample, Xt: np.ndarray, columns: np.ndarray, beta: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At `beta`: the inverse information of `columns`, and every column's `cross` and `mixes`."""
    Zt, k = rows_of(Xt, columns), len(columns)
    evaluate(sample, predictor(Zt, beta[columns]))
    cross, inverse = np.dot(curved(sample, Zt), Xt.T), np.empty((k, k))
    for a in range(k):
        for c in range(k):
            inverse[a, c] = cross[a, columns[c]]
    invert(inverse, RIDGE * len(sample.y))
    return inverse, cross, np.dot(inverse, cross)


@kernel
def score_tests(
    likelihood: Likelihood, Xt: np.ndarray, starts: np.ndarray, Y: np.ndarray
) -> np.ndarray:
    """Each term's statistic. Term t has rows `starts[t]` to `starts[t + 1]` of Xt.

    The rows before the first term are in the model.
    """
    found, fixed = np.empty((len(Y), len(starts) - 1)), np.arange(starts[0])
    for b in range(len(Y)):
        sample, beta = sample_of(likelihood, Y[b], np.arange(Y.shape[1])), np.zeros(len(Xt))
        own = arranged(Xt, sample)
        fit(sample, own, fixed, beta)
        _, cross, mixes = crossed(sample, own, fixed, beta)
        for t in range(len(starts) - 1):
            first, stop = starts[t], starts[t + 1]
            found[b, t] = score_statistic(
                sample, own[first:stop], cross[:, first:stop], mixes[:, first:stop]
            )
    return found


@kernel
def nested_fits(
    likelihood: Likelihood, Xt: np.ndarray, sizes: np.ndarray, Y: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the first `sizes[m]` rows of Xt to `rows`. Gives the deviances and the coefficients."""
    deviances, betas = np.empty((len(Y), len(sizes))), np.zeros((len(Y), len(sizes), len(Xt)))
    for b in range(len(Y)):
        sample, beta = sample_of(likelihood, Y[b], rows), np.zeros(len(Xt))
        own = arranged(Xt, sample)
        for m in range(len(sizes)):
            deviances[b, m] = fit(sample, own, np.arange(sizes[m]), beta)
            for j in range(len(beta)):
                betas[b, m, j] = beta[j]
    return deviances, betas


@kernel
def deviances_at(
    likelihood: Likelihood, Xt: np.ndarray, betas: np.ndarray, Y: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Of these rows, at `betas` of shape (responses, models, columns)."""
    found = np.empty(betas.shape[:2])
    for b in range(len(Y)):
        sample, least = sample_of(likelihood, Y[b], rows), 0.0
        own = arranged(Xt, sample)
        if likelihood.kind == COUNTS:
            whole = sample_of(likelihood, np.maximum(Y[b], 0.0), rows)
            least = evaluate(whole, np.log(np.maximum(whole.y, 1e-30)) - whole.offset)
        elif likelihood.kind == LOGISTIC and len(likelihood.weights):
            whole = sample_of(likelihood, np.minimum(np.maximum(Y[b], 1e-15), 1 - 1e-15), rows)
            least = evaluate(whole, np.log(whole.y / (1 - whole.y)))
        for m in range(betas.shape[1]):
            found[b, m] = evaluate(sample, predictor(own, betas[b, m])) - least
    return found


@kernel
def predictor(Zt: np.ndarray, beta: np.ndarray) -> np.ndarray:
    eta = np.zeros(Zt.shape[1])
    for a in range(len(beta)):
        coefficient = beta[a]
        if coefficient != 0:
            for i in range(len(eta)):
                eta[i] += coefficient * Zt[a, i]
    return eta


@kernel
def inner(a: np.ndarray, b: np.ndarray) -> float:
    """For a short vector, a call of BLAS costs more than the sum."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def rows_of(Xt: np.ndarray, columns: np.ndarray) -> np.ndarray:
    Zt = np.empty((len(columns), Xt.shape[1]))
    for a in range(len(columns)):
        for i in range(Xt.shape[1]):
            Zt[a, i] = Xt[columns[a], i]
    return Zt


@kernel
def invert(matrix: np.ndarray, ridge: float) -> None:
    """Gauss-Jordan elimination in place, of a positive definite matrix plus `ridge`."""
    k = len(matrix)
    for j in range(k):
        pivot = 1 / (max(matrix[j, j], 0.0) + ridge)
        matrix[j, j] = 1.0
        for c in range(k):
            matrix[j, c] *= pivot
        for a in range(k):
            if a != j:
                factor, matrix[a, j] = matrix[a, j], 0.0
                for c in range(k):
                    matrix[a, c] -= factor * matrix[j, c]
