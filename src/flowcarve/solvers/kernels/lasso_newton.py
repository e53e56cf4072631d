"""The lasso for any `Likelihood`: Newton steps along a path of penalties, one response at a time.

Each step solves a quadratic lasso on the columns that have been admitted, by coordinate descent on
their information matrix. That matrix is the dear part, so it is kept until it stops serving.
"""

import numpy as np

from flowcarve.solvers.kernels.fits import RIDGE, fit, inner, predictor, rows_of
from flowcarve.solvers.kernels.lanes import kernel
from flowcarve.solvers.kernels.likelihoods import (
    Likelihood,
    Sample,
    arranged,
    curved,
    evaluate,
    sample_of,
)

MOST_STEPS = 60  # at one penalty
MOST_SWEEPS = 1_000
# A new matrix also takes the columns whose gradient is this near its bound, or all if they are few.
NEAR, FEW = 0.6, 40
GOOD_STEP = 0.3  # of the worst violation is left after a step whose matrix still serves


@kernel
def paths(
    likelihood: Likelihood,
    features: np.ndarray,
    free: int,
    sizes: np.ndarray,
    Y: np.ndarray,
    rows: np.ndarray,
    alphas: np.ndarray,
    ridge: float,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The deviances and the coefficients of fits to `rows`: (responses, alphas[, features]).

    They minimise -mean(log likelihood) + alpha * (|beta|_1 + ridge * |beta|^2 / 2), to within
    `tolerance * alpha` in each optimality condition. The first `free` features are not penalised.
    `sizes` has that of each feature's group, which counts in |beta|_1 as its length times the root
    of its size.
    """
    deviances, betas = np.empty(alphas.shape), np.zeros((len(Y), alphas.shape[1], len(features)))
    for b in range(len(Y)):
        sample = sample_of(likelihood, Y[b], rows)
        Xt = arranged(features, sample)
        penalties = alphas[b] * sample.prior.sum()
        _path(sample, Xt, free, sizes, penalties, ridge, tolerance, deviances[b], betas[b])
    return deviances, betas


@kernel
def quadratic_paths(
    gram: np.ndarray,
    sizes: np.ndarray,
    scores: np.ndarray,
    penalties: np.ndarray,
    ridge: float,
    tolerance: float,
) -> np.ndarray:
    """The same for squared error, from X'X and each response's X'y."""
    p, betas = len(gram), np.zeros((len(scores), penalties.shape[1], len(gram)))
    every, admitted = np.arange(p), np.ones(p, np.bool_)
    for b in range(len(scores)):
        beta, gradient = np.zeros(p), scores[b].copy()
        for m, penalty in enumerate(penalties[b]):
            enough = tolerance * penalty
            for _ in range(MOST_STEPS):
                if _admit(beta, gradient, 0, sizes, penalty, ridge, admitted)[0] <= enough:
                    break
                beta = _descend(gram, every, beta, gradient, 0, sizes, penalty, ridge, 0.3 * enough)
                gradient = scores[b] - np.dot(gram, beta)
            for j in range(p):
                betas[b, m, j] = beta[j]
    return betas


@kernel
def _path(
    sample: Sample,
    Xt: np.ndarray,
    free: int,
    sizes: np.ndarray,
    penalties: np.ndarray,
    ridge: float,
    tolerance: float,
    deviances: np.ndarray,
    betas: np.ndarray,
) -> None:
    p = len(Xt)
    beta, admitted, columns = np.zeros(p), np.arange(p) < free, np.arange(free)
    fit(sample, Xt, columns, beta)
    loss = evaluate(sample, predictor(Xt, beta)) / 2
    gradient, gram, stale = np.dot(Xt, sample.residuals), np.empty((0, 0)), True
    for m, penalty in enumerate(penalties):
        last = 1e300
        for _ in range(MOST_STEPS):
            worst, grew = _admit(beta, gradient, free, sizes, penalty, ridge, admitted)
            if worst <= tolerance * penalty:
                stale |= grew
                break
            if stale or grew or worst > GOOD_STEP * last:
                admitted |= _strengths(gradient, sizes) > (NEAR * penalty if p > FEW else -1.0)
                columns = np.flatnonzero(admitted)
                Zt = rows_of(Xt, columns)
                gram, stale = np.dot(curved(sample, Zt), Zt.T), False
            last, enough = worst, max(0.02 * worst, 0.3 * tolerance * penalty)
            new = _descend(gram, columns, beta, gradient, free, sizes, penalty, ridge, enough)
            before = loss + penalty * _size(beta[free:], sizes[free:], ridge)
            for _ in range(60):
                loss = evaluate(sample, predictor(Xt, new)) / 2
                after = loss + penalty * _size(new[free:], sizes[free:], ridge)
                if after <= before + 1e-11 * abs(before):
                    break
                new = (new + beta) / 2
            beta, gradient = new, np.dot(Xt, sample.residuals)
        deviances[m] = 2 * loss
        for j in range(p):
            betas[m, j] = beta[j]


@kernel
def _strengths(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """For each entry, the root mean square of its group."""
    found, first = np.empty(len(values)), 0
    while first < len(values):
        stop, total = first + sizes[first], 0.0
        for j in range(first, stop):
            total += values[j] ** 2
        for j in range(first, stop):
            found[j] = np.sqrt(total / sizes[first])
        first = stop
    return found


@kernel
def _size(beta: np.ndarray, sizes: np.ndarray, ridge: float) -> float:
    return ridge * inner(beta, beta) / 2 + _strengths(beta, sizes).sum()


@kernel
def _admit(
    beta: np.ndarray,
    gradient: np.ndarray,
    free: int,
    sizes: np.ndarray,
    penalty: float,
    ridge: float,
    admitted: np.ndarray,
) -> tuple[float, bool]:
    """Admit the columns that break their condition. Gives the worst breach, and if any is new."""
    strengths, rests = _strengths(beta, sizes), gradient.copy()
    for j in range(free, len(beta)):
        if strengths[j]:
            rests[j] -= penalty * (beta[j] / strengths[j] + ridge * beta[j])
    worst, grew = 0.0, False
    for j, rest in enumerate(_strengths(rests, sizes)):
        breach = rest - penalty if j >= free and not strengths[j] else rest
        if breach > 0 and not admitted[j]:
            admitted[j] = grew = True
        worst = max(worst, breach)
    return worst, grew


@kernel
def _descend(
    gram: np.ndarray,
    columns: np.ndarray,
    start: np.ndarray,
    gradient: np.ndarray,
    free: int,
    sizes: np.ndarray,
    penalty: float,
    ridge: float,
    enough: float,
) -> np.ndarray:
    """The quadratic problem's solution, a group at a time."""
    beta, pulls, corrections = start.copy(), gradient[columns], _corrections(gram, sizes[columns])
    targets = np.empty(len(columns))
    for _ in range(MOST_SWEEPS):
        worst, a = 0.0, 0
        while a < len(columns):
            j, correction, squares = columns[a], corrections[a], 0.0
            size, bound = sizes[j], penalty if j >= free else 0.0
            for k in range(size):
                squares += (pulls[a + k] + correction * beta[j + k]) ** 2
            share = 0.0
            if squares > size * bound**2:
                share = (1 - bound * np.sqrt(size / squares)) / (correction + ridge * bound)
            for k in range(size):
                targets[k] = share * (pulls[a + k] + correction * beta[j + k])
            for k in range(size):
                step = targets[k] - beta[j + k]
                if step != 0:
                    beta[j + k], worst = targets[k], max(worst, abs(step) * correction)
                    for c in range(len(pulls)):
                        pulls[c] -= gram[a + k, c] * step
            a += size
        if worst <= enough:
            break
    return beta


@kernel
def _corrections(gram: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """At each group's first column, Gershgorin's bound on its curvature."""
    corrections, a = np.full(len(sizes), RIDGE), 0
    while a < len(sizes):
        for b in range(a, a + sizes[a]):
            total = 0.0
            for c in range(a, a + sizes[a]):
                total += abs(gram[b, c])
            corrections[a] = max(corrections[a], total)
        a += sizes[a]
    return corrections
