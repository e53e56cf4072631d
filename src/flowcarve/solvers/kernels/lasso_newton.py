"""The lasso for any `Likelihood`: Newton steps along a path of penalties, one response at a time.

Each step solves a quadratic lasso, by coordinate descent on the information matrix of the admitted
columns. A column is admitted once it breaks its optimality condition, or comes near to that. The
matrix is the costly part, so it is kept for as long as its steps make good progress.

Adjacent columns may form a group, which enters or leaves as a whole. `sizes` gives, for each
column, the size of its group. Features are stored transposed, as (columns, rows).

`gradient` is the log-likelihood's. A breach is the amount by which an optimality condition is
broken. A deviance is -2 log likelihood, up to a constant.

A `Sample` is some rows of one response, whose own weights are `prior`. `arranged` cuts the features
down to those rows. `evaluate` returns the deviance at a linear predictor, and stores the
derivatives there: the gradient as `residuals`, and minus the Hessian, by which `curved` multiplies.
"""

import numpy as np

from flowcarve.solvers.kernels.fits import RIDGE, fit, inner, predictor, rows_of
from flowcarve.solvers.kernels.lanes import internal, kernel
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
NEAR = 0.6  # a new matrix also takes the columns whose gradient is over this share of the penalty
FEW = 40  # with no more columns than this, it takes them all
GOOD_STEP = 0.3  # the matrix is kept if a step leaves at most this share of the worst breach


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
    """Return the deviances (responses, alphas) and coefficients (responses, alphas, features).

    The fits to `rows` minimise -mean(log likelihood) + alpha * (|beta|_1 + ridge * |beta|^2 / 2),
    to within `tolerance * alpha` in each optimality condition. The first `free` features are not
    penalised. A group counts in |beta|_1 as its Euclidean length times the root of its size.
    """
    deviances = np.empty(alphas.shape)
    betas = np.zeros((len(Y), alphas.shape[1], len(features)))
    for b in range(len(Y)):
        sample = sample_of(likelihood, Y[b], rows)
        Xt = arranged(features, sample)
        penalties = alphas[b] * sample.prior.sum()
        _follow_path(sample, Xt, free, sizes, penalties, ridge, tolerance, deviances[b], betas[b])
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
    """Return the coefficients for squared error, of shape (responses, penalties, features).

    They minimise |y - X beta|^2 / 2 + penalty * (|beta|_1 + ridge * |beta|^2 / 2), with groups as
    in `paths`. `gram` is X'X, and `scores` has each response's X'y.
    """
    p = len(gram)
    betas = np.zeros((len(scores), penalties.shape[1], len(gram)))
    all_columns = np.arange(p)
    admitted = np.ones(p, np.bool_)
    for b in range(len(scores)):
        beta = np.zeros(p)
        gradient = scores[b].copy()
        for m, penalty in enumerate(penalties[b]):
            enough = tolerance * penalty
            for _ in range(MOST_STEPS):
                # Each 0 says that no column is exempt from the penalty.
                worst = _admit(beta, gradient, 0, sizes, penalty, ridge, admitted)[0]
                if worst <= enough:
                    break
                beta = _descend(
                    gram, all_columns, beta, gradient, 0, sizes, penalty, ridge, 0.3 * enough
                )
                gradient = scores[b] - np.dot(gram, beta)
            for j in range(p):
                betas[b, m, j] = beta[j]
    return betas


@internal
def _follow_path(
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
    """Fit one sample at each penalty in turn, and fill in `deviances` and `betas`."""
    p = len(Xt)
    beta = np.zeros(p)
    admitted = np.arange(p) < free
    columns = np.arange(free)
    fit(sample, Xt, columns, beta)  # writes the fit of the unpenalised columns to `beta`
    loss = evaluate(sample, predictor(Xt, beta)) / 2
    gradient = np.dot(Xt, sample.residuals)
    gram = np.empty((0, 0))
    stale = True  # whether `gram` must be made again, since it may lack an admitted column
    for m, penalty in enumerate(penalties):
        previous_worst = 1e300
        for _ in range(MOST_STEPS):
            worst, grew = _admit(beta, gradient, free, sizes, penalty, ridge, admitted)
            if worst <= tolerance * penalty:
                stale |= grew
                break
            if stale or grew or worst > GOOD_STEP * previous_worst:
                admitted |= _group_magnitudes(gradient, sizes) > (
                    NEAR * penalty if p > FEW else -1.0
                )
                columns = np.flatnonzero(admitted)
                Zt = rows_of(Xt, columns)
                gram = np.dot(curved(sample, Zt), Zt.T)
                stale = False
            previous_worst = worst
            enough = max(0.02 * worst, 0.3 * tolerance * penalty)
            new = _descend(gram, columns, beta, gradient, free, sizes, penalty, ridge, enough)
            before = loss + penalty * _penalty_term(beta[free:], sizes[free:], ridge)
            for _ in range(60):  # halve the step until the objective does not rise
                loss = evaluate(sample, predictor(Xt, new)) / 2
                after = loss + penalty * _penalty_term(new[free:], sizes[free:], ridge)
                if after <= before + 1e-11 * abs(before):
                    break
                new = (new + beta) / 2
            beta = new
            gradient = np.dot(Xt, sample.residuals)
        deviances[m] = 2 * loss
        for j in range(p):
            betas[m, j] = beta[j]


@internal
def _group_magnitudes(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return, for each entry, the root mean square of its group."""
    magnitudes = np.empty(len(values))
    first = 0
    while first < len(values):
        stop = first + sizes[first]
        total = 0.0
        for j in range(first, stop):
            total += values[j] ** 2
        for j in range(first, stop):
            magnitudes[j] = np.sqrt(total / sizes[first])
        first = stop
    return magnitudes


@internal
def _penalty_term(beta: np.ndarray, sizes: np.ndarray, ridge: float) -> float:
    """Return what the penalty multiplies: the groups' |beta|_1, plus ridge * |beta|^2 / 2."""
    return ridge * inner(beta, beta) / 2 + _group_magnitudes(beta, sizes).sum()


@internal
def _admit(
    beta: np.ndarray,
    gradient: np.ndarray,
    free: int,
    sizes: np.ndarray,
    penalty: float,
    ridge: float,
    admitted: np.ndarray,
) -> tuple[float, bool]:
    """Mark as `admitted` the columns that break their optimality condition.

    Return the worst breach, and whether any column was newly admitted.
    """
    magnitudes = _group_magnitudes(beta, sizes)
    slopes = gradient.copy()
    for j in range(free, len(beta)):
        if magnitudes[j]:
            slopes[j] -= penalty * (beta[j] / magnitudes[j] + ridge * beta[j])
    worst = 0.0
    grew = False
    for j, slope in enumerate(_group_magnitudes(slopes, sizes)):
        breach = slope - penalty if j >= free and not magnitudes[j] else slope
        if breach > 0 and not admitted[j]:
            admitted[j] = grew = True
        worst = max(worst, breach)
    return worst, grew


@internal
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
    """Return the quadratic problem's solution, by descent from `start`, a group at a time.

    `gram` is the information of `columns`, and `gradient` is the log-likelihood's at `start`. The
    descent stops once no step times its curvature exceeds `enough`.
    """
    beta = start.copy()
    pulls = gradient[columns]  # the quadratic's gradient, which is kept up to date with `beta`
    curvatures = _curvature_bounds(gram, sizes[columns])
    targets = np.empty(len(columns))  # the new coefficients of one group
    for _ in range(MOST_SWEEPS):
        worst = 0.0
        a = 0
        while a < len(columns):
            j = columns[a]
            curvature = curvatures[a]
            squares = 0.0
            size = sizes[j]
            bound = penalty if j >= free else 0.0
            for k in range(size):
                squares += (pulls[a + k] + curvature * beta[j + k]) ** 2
            # The group's new value is `share` times (pulls + curvature * beta). It is 0 unless that
            # vector's root mean square is over the bound.
            share = 0.0
            if squares > size * bound**2:
                share = (1 - bound * np.sqrt(size / squares)) / (curvature + ridge * bound)
            for k in range(size):
                targets[k] = share * (pulls[a + k] + curvature * beta[j + k])
            for k in range(size):
                step = targets[k] - beta[j + k]
                if step != 0:
                    beta[j + k] = targets[k]
                    worst = max(worst, abs(step) * curvature)
                    for c in range(len(pulls)):
                        pulls[c] -= gram[a + k, c] * step
            a += size
        if worst <= enough:
            break
    return beta


@internal
def _curvature_bounds(gram: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return Gershgorin's bound on each group's curvature, at the group's first column.

    That is the largest sum of absolute values in a row of the group's block of `gram`. No
    eigenvalue of the block is larger. `RIDGE` is a tiny floor, which prevents a division by 0.
    """
    bounds = np.full(len(sizes), RIDGE)
    a = 0
    while a < len(sizes):
        for b in range(a, a + sizes[a]):
            total = 0.0
            for c in range(a, a + sizes[a]):
                total += abs(gram[b, c])
            bounds[a] = max(bounds[a], total)
        a += sizes[a]
    return bounds
