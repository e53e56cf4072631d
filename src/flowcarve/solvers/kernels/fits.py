"""Unpenalised fits of any `Likelihood`, by Newton's method, for one response at a time.

Features are stored transposed: Xt is (columns, rows), and Zt holds some of its columns in the same
way. Y is (responses, rows). A `Sample` is some rows of one response, with the derivatives from its
last evaluation. The deviance is -2 log likelihood, up to a constant.

`sample_of` makes a sample, and `arranged` puts the features in the order of its rows. `evaluate`
returns the deviance at a linear predictor, and stores the log-likelihood's gradient there as
`residuals`. `curved` multiplies by minus the Hessian there, which gives the information matrix.
"""

import numpy as np

from flowcarve.solvers.kernels.lanes import internal, kernel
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

SETTLED = 1e-4  # a fit stops once a Newton step would lower the deviance by less than this
RIDGE = 1e-9  # times the rows; it keeps the information of an infinite estimate invertible


@internal
def fit(sample: Sample, Xt: np.ndarray, columns: np.ndarray, beta: np.ndarray) -> float:
    """Fit these `columns` of Xt, and return the least deviance.

    The fit starts from `beta`, which has an entry for every column of Xt, and is written back to
    it.
    """
    n = len(sample.y)
    Zt = rows_of(Xt, columns)
    coefficients = beta[columns]
    deviance = evaluate(sample, predictor(Zt, coefficients))
    for _ in range(50 if len(columns) else 0):
        gradient = np.dot(Zt, sample.residuals)
        information = np.dot(curved(sample, Zt), Zt.T)
        invert(information, RIDGE * n)  # from here on, `information` holds its inverse
        step = np.dot(information, gradient)
        gain = np.dot(step, gradient)  # the fall in deviance that the step should give
        if gain < SETTLED:
            coefficients = coefficients + step
            deviance = deviance - gain
            break
        for _ in range(60):  # halve the step until the deviance does not rise
            new_deviance = evaluate(sample, predictor(Zt, coefficients + step))
            if new_deviance <= deviance:
                break
            step /= 2
        coefficients = coefficients + step
        deviance = new_deviance
    for a in range(len(columns)):
        beta[columns[a]] = coefficients[a]
    return deviance


@internal
def score_statistic(sample: Sample, Zt: np.ndarray, cross: np.ndarray, mixes: np.ndarray) -> float:
    """Return the score statistic for adding the columns Zt to the model that was last evaluated.

    It is -1 if they are collinear. `cross` is the information between that model's columns and
    these, and `mixes` is the model's inverse information times `cross`.
    """
    size = len(Zt)
    hessian_products = curved(sample, Zt)
    information = np.empty((size, size))
    score = np.empty(size)
    for i in range(size):
        score[i] = inner(Zt[i], sample.residuals)
        for j in range(size):
            information[i, j] = inner(hessian_products[i], Zt[j])
            for a in range(len(cross)):
                information[i, j] -= cross[a, i] * mixes[a, j]
    # This is score' information^-1 score. The last argument is the pivot at or below which the
    # matrix counts as singular.
    return quadratic_form(information, score, size, 10 * RIDGE * len(sample.y))


@internal
def crossed(
    sample: Sample, Xt: np.ndarray, columns: np.ndarray, beta: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Evaluate the model with these `columns` at `beta`, and return three matrices.

    They are the model's inverse information; `cross`, the information between its columns and every
    column of Xt; and `mixes`, the product of those two.
    """
    Zt = rows_of(Xt, columns)
    k = len(columns)
    evaluate(sample, predictor(Zt, beta[columns]))
    cross = np.dot(curved(sample, Zt), Xt.T)
    inverse = np.empty((k, k))
    for a in range(k):
        for c in range(k):
            inverse[a, c] = cross[a, columns[c]]
    invert(inverse, RIDGE * len(sample.y))
    return inverse, cross, np.dot(inverse, cross)


@kernel
def score_tests(
    likelihood: Likelihood, Xt: np.ndarray, starts: np.ndarray, Y: np.ndarray
) -> np.ndarray:
    """Return the score statistic for adding each term alone: (responses, terms).

    Term t has rows `starts[t]` up to `starts[t + 1]` of Xt. The rows before the first term are in
    the model.
    """
    statistics = np.empty((len(Y), len(starts) - 1))
    fixed = np.arange(starts[0])
    for b in range(len(Y)):
        sample = sample_of(likelihood, Y[b], np.arange(Y.shape[1]))
        beta = np.zeros(len(Xt))
        sample_Xt = arranged(Xt, sample)
        fit(sample, sample_Xt, fixed, beta)
        _, cross, mixes = crossed(sample, sample_Xt, fixed, beta)
        for t in range(len(starts) - 1):
            first, stop = starts[t], starts[t + 1]
            statistics[b, t] = score_statistic(
                sample, sample_Xt[first:stop], cross[:, first:stop], mixes[:, first:stop]
            )
    return statistics


@kernel
def nested_fits(
    likelihood: Likelihood, Xt: np.ndarray, sizes: np.ndarray, Y: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the deviances and the coefficients of nested models, fitted to the data's `rows`.

    Model m has the first `sizes[m]` features. The shapes are (responses, models) and (responses,
    models, columns).
    """
    deviances = np.empty((len(Y), len(sizes)))
    betas = np.zeros((len(Y), len(sizes), len(Xt)))
    for b in range(len(Y)):
        sample = sample_of(likelihood, Y[b], rows)
        beta = np.zeros(len(Xt))
        sample_Xt = arranged(Xt, sample)
        for m in range(len(sizes)):
            deviances[b, m] = fit(sample, sample_Xt, np.arange(sizes[m]), beta)
            for j in range(len(beta)):
                betas[b, m, j] = beta[j]
    return deviances, betas


@kernel
def deviances_at(
    likelihood: Likelihood, Xt: np.ndarray, betas: np.ndarray, Y: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Return the deviances of these `rows` at `betas`, of shape (responses, models, columns).

    The result is (responses, models). For counts and for weighted logistic responses, it is
    measured from the saturated model, which fits each row exactly.
    """
    deviances = np.empty(betas.shape[:2])
    for b in range(len(Y)):
        sample = sample_of(likelihood, Y[b], rows)
        saturated = 0.0
        sample_Xt = arranged(Xt, sample)
        # The saturated model has mean y. A scan can move y out of its range, so it is clipped.
        if likelihood.kind == COUNTS:
            clipped = sample_of(likelihood, np.maximum(Y[b], 0.0), rows)
            saturated = evaluate(clipped, np.log(np.maximum(clipped.y, 1e-30)) - clipped.offset)
        elif likelihood.kind == LOGISTIC and len(likelihood.weights):
            clipped = sample_of(likelihood, np.minimum(np.maximum(Y[b], 1e-15), 1 - 1e-15), rows)
            saturated = evaluate(clipped, np.log(clipped.y / (1 - clipped.y)))
        for m in range(betas.shape[1]):
            deviances[b, m] = evaluate(sample, predictor(sample_Xt, betas[b, m])) - saturated
    return deviances


@internal
def predictor(Zt: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """Return the linear predictor Z beta, skipping the coefficients that are 0."""
    eta = np.zeros(Zt.shape[1])
    for a in range(len(beta)):
        coefficient = beta[a]
        if coefficient != 0:
            for i in range(len(eta)):
                eta[i] += coefficient * Zt[a, i]
    return eta


@internal
def inner(a: np.ndarray, b: np.ndarray) -> float:
    """Return the inner product. For short vectors, a call of BLAS costs more than this loop."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@internal
def rows_of(Xt: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return a copy of `Xt[columns]`."""
    Zt = np.empty((len(columns), Xt.shape[1]))
    for a in range(len(columns)):
        for i in range(Xt.shape[1]):
            Zt[a, i] = Xt[columns[a], i]
    return Zt


@internal
def invert(matrix: np.ndarray, ridge: float) -> None:
    """Invert a positive definite matrix in place, by Gauss-Jordan elimination.

    `ridge` is added to its diagonal.
    """
    k = len(matrix)
    for j in range(k):
        inverse_pivot = 1 / (max(matrix[j, j], 0.0) + ridge)
        matrix[j, j] = 1.0
        for c in range(k):
            matrix[j, c] *= inverse_pivot
        for a in range(k):
            if a != j:
                factor = matrix[a, j]
                matrix[a, j] = 0.0
                for c in range(k):
                    matrix[a, c] -= factor * matrix[j, c]
