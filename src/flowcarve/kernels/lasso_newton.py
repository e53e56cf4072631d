"""The lasso for any `Likelihood`: Newton steps along a path of penalties, one response at a time.

Each step solves a quadratic lasso on the columns that have been admitted, by coordinate descent on
their information matrix. That matrix is the dear part, so it is kept until it stops serving.
"""

import numpy as np

from flowcarve.kernels.fits import RIDGE, fit, inner, predictor, rows_of
from flowcarve.kernels.lanes import kernel
from flowcarve.kernels.likelihoods import Likelihood, Sample, arranged, curved, evaluate, sample_of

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
    Y: np.ndarray,
    rows: np.ndarray,
    alphas: np.ndarray,
    ridge: float,
    tolerance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The deviances and the coefficients of fits to `rows`: (responses, alphas[, features]).

    They minimise -mean(log likelihood) + alpha * (|beta|_1 + ridge * |beta|^2 / 2), to within
    `tolerance * alpha` in each optimality condition. The first `free` features are not penalised.
    """
    deviances, betas = np.empty(alphas.shape), np.zeros((len(Y), alphas.shape[1], len(features)))
    for b in range(len(Y)):
        sample = sample_of(likelihood, Y[b], rows)
        Xt = arranged(features, sample)
        _path(sample, Xt, free, alphas[b] * len(rows), ridge, tolerance, deviances[b], betas[b])
    return deviances, betas


@kernel
def _path(
    sample: Sample,
    Xt: np.ndarray,
    free: int,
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
            worst, grew = _admit(beta, gradient, free, penalty, ridge, admitted)
            if worst <= tolerance * penalty:
                stale |= grew
                break
            if stale or grew or worst > GOOD_STEP * last:
                admitted |= np.abs(gradient) > (NEAR * penalty if p > FEW else -1.0)
                columns = np.flatnonzero(admitted)
                Zt = rows_of(Xt, columns)
                gram, stale = np.dot(curved(sample, Zt), Zt.T), False
            last, enough = worst, max(0.02 * worst, 0.3 * tolerance * penalty)
            new = _descend(gram, columns, beta, gradient, free, penalty, ridge, enough)
            before = loss + penalty * _size(beta[free:], ridge)
            for _ in range(60):
                loss = evaluate(sample, predictor(Xt, new)) / 2
                if loss + penalty * _size(new[free:], ridge) <= before + 1e-11 * abs(before):
                    break
                new = (new + beta) / 2
            beta, gradient = new, np.dot(Xt, sample.residuals)
        deviances[m] = 2 * loss
        for j in range(p):
            betas[m, j] = beta[j]


@kernel
def _size(beta: np.ndarray, ridge: float) -> float:
    total = ridge * inner(beta, beta) / 2
    for value in beta:
        total += abs(value)
    return total


@kernel
def _admit(
    beta: np.ndarray,
    gradient: np.ndarray,
    free: int,
    penalty: float,
    ridge: float,
    admitted: np.ndarray,
) -> tuple[float, bool]:
    """Admit the columns that break their condition. Gives the worst breach, and if any is new."""
    worst, grew = 0.0, False
    for j in range(len(beta)):
        if j < free:
            breach = abs(gradient[j])
        elif beta[j] == 0:
            breach = abs(gradient[j]) - penalty
        else:
            breach = abs(gradient[j] - penalty * (np.sign(beta[j]) + ridge * beta[j]))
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
    penalty: float,
    ridge: float,
    enough: float,
) -> np.ndarray:
    """The quadratic problem's solution."""
    beta, pulls = start.copy(), gradient[columns]
    for _ in range(MOST_SWEEPS):
        worst = 0.0
        for a, j in enumerate(columns):
            bound, bend = penalty if j >= free else 0.0, max(gram[a, a], RIDGE)
            pull = pulls[a] + bend * beta[j]
            target = (pull - min(max(pull, -bound), bound)) / (bend + ridge * bound)
            step = target - beta[j]
            if step != 0:
                beta[j], worst = target, max(worst, abs(step) * bend)
                for c in range(len(pulls)):
                    pulls[c] -= gram[a, c] * step
        if worst <= enough:
            break
    return beta
