"""The quadratic lasso with groups, by coordinate descent on its matrix, one fit at a time.

It minimises a quadratic loss plus penalty * (|beta|_1 + ridge * |beta|^2 / 2). Adjacent columns may
form a group, which enters or leaves as a whole. A group counts in |beta|_1 as its Euclidean length
times the root of its size. `sizes` gives, for each column, the size of its group.

A pull is an entry of minus the loss's gradient. A breach is the amount by which an optimality
condition is broken.
"""

import numpy as np

from flowcarve.solvers.kernels.lanes import internal, kernel

MOST_DESCENTS = 60  # at one penalty
MOST_SWEEPS = 1_000  # in one descent
MOST_GROWTH = 1e3  # of a later sweep's largest step over an earlier one's
LEAST_CURVATURE = 1e-9  # prevents a division by 0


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

    The loss is |y - X beta|^2 / 2. `gram` is X'X, and `scores` has each response's X'y. No breach
    is left over `tolerance` times the penalty.
    """
    p = len(gram)
    betas = np.zeros((len(scores), penalties.shape[1], len(gram)))
    all_columns = np.arange(p)
    scratch = np.empty((3, p))
    for b in range(len(scores)):
        beta = np.zeros(p)
        for j in range(p):
            scratch[0, j] = scores[b, j]
        for m, penalty in enumerate(penalties[b]):
            enough = tolerance * penalty
            for _ in range(MOST_DESCENTS):
                if _worst_breach(beta, scratch[0], sizes, penalty, ridge) <= enough:
                    break
                # The 0 says that no column is exempt from the penalty.
                _descend(gram, all_columns, beta, scratch, 0, sizes, penalty, ridge, 0.3 * enough)
            for j in range(p):
                betas[b, m, j] = beta[j]
    return betas


@kernel
def quadratic_steps(
    which: np.ndarray,
    matrices: np.ndarray,
    columns: np.ndarray,
    last_steps: np.ndarray,
    last_falls: np.ndarray,
    gradients: np.ndarray,
    free: int,
    sizes: np.ndarray,
    penalties: np.ndarray,
    ridge: float,
    enough: np.ndarray,
    betas: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Move the `betas` of the fits `which` to the solutions of their quadratic problems.

    `solvers.lasso_paths.PathFits` describes the arrays. `penalties` and `enough` have an entry for
    each of `which`, and `scratch` has three rows as long as those of `columns`.

    Each matrix is first corrected, so that it turns the last step into the fall in the gradient
    that came with it. That is the update of Broyden, Fletcher, Goldfarb and Shanno.
    """
    for place in range(len(which)):
        f = which[place]
        gram = matrices[f]
        own = columns[f]
        k = 0
        while k < len(own) and own[k] >= 0:
            scratch[0, k] = gradients[f, own[k]]
            scratch[1, k] = last_steps[f, own[k]]
            k += 1
        expected = seen = 0.0  # the curvature along the last step
        for a in range(k):
            fall = 0.0
            for c in range(k):
                fall += gram[a, c] * scratch[1, c]
            scratch[2, a] = fall
            expected += fall * scratch[1, a]
        for a in range(k):
            seen += last_falls[f, own[a]] * scratch[1, a]
            scratch[1, a] = last_falls[f, own[a]]
        # A step that is tiny, or far from what was expected, says nothing that can be trusted.
        if 1e-10 < 0.5 * expected < seen < 2 * expected:
            for a in range(k):
                gained, lost = scratch[1, a] / seen, scratch[2, a] / expected
                for c in range(k):
                    gram[a, c] += gained * scratch[1, c] - lost * scratch[2, c]
        penalty = penalties[place]
        _descend(gram, own[:k], betas[f], scratch, free, sizes, penalty, ridge, enough[place])


@internal
def _worst_breach(
    beta: np.ndarray, pulls: np.ndarray, sizes: np.ndarray, penalty: float, ridge: float
) -> float:
    """Return the largest breach of any group, as a root mean square over its columns."""
    worst = 0.0
    first = 0
    while first < len(beta):
        size = sizes[first]
        magnitude = squares = 0.0
        for j in range(first, first + size):
            magnitude += beta[j] ** 2
        magnitude = np.sqrt(magnitude / size)
        shrinkage = penalty * (1 / magnitude + ridge) if magnitude else 0.0
        for j in range(first, first + size):
            squares += (pulls[j] - shrinkage * beta[j]) ** 2
        worst = max(worst, np.sqrt(squares / size) - (0.0 if magnitude else penalty))
        first += size
    return worst


@internal
def _descend(
    gram: np.ndarray,
    columns: np.ndarray,
    beta: np.ndarray,
    scratch: np.ndarray,
    free: int,
    sizes: np.ndarray,
    penalty: float,
    ridge: float,
    enough: float,
) -> None:
    """Move the entries `columns` of `beta` towards the solution, a group at a time.

    `gram` is the matrix of those columns, and the first `free` entries of `beta` are not penalised.
    The descent stops once no step times its curvature exceeds `enough`.

    The first row of `scratch` has the columns' pulls, and is kept up to date with `beta`. The other
    two are overwritten: with each group's curvature, and with one group's new coefficients.
    """
    k = len(columns)
    # No eigenvalue of a group's block of the matrix is over the largest sum of absolute values in
    # one of its rows. That is Gershgorin's bound, which serves as the group's curvature.
    a = 0
    while a < k:
        stop = a + sizes[columns[a]]
        scratch[1, a] = LEAST_CURVATURE
        for b in range(a, stop):
            total = 0.0
            for c in range(a, stop):
                total += abs(gram[b, c])
            scratch[1, a] = max(scratch[1, a], total)
        a = stop
    most = 1e300
    for _ in range(MOST_SWEEPS):
        worst = 0.0
        a = 0
        while a < k:
            j = columns[a]
            curvature = scratch[1, a]
            size = sizes[j]
            bound = penalty if j >= free else 0.0
            squares = 0.0
            for b in range(size):
                scratch[2, b] = scratch[0, a + b] + curvature * beta[j + b]
                squares += scratch[2, b] * scratch[2, b]
            # The group's new value is `share` times (pulls + curvature * beta). It is 0 unless that
            # vector's root mean square is over the bound.
            share = 0.0
            if squares > size * bound * bound:
                share = (1 - bound * np.sqrt(size / squares)) / (curvature + ridge * bound)
            for b in range(size):
                step = share * scratch[2, b] - beta[j + b]
                if step != 0:
                    beta[j + b] = share * scratch[2, b]
                    worst = max(worst, abs(step) * curvature)
                    for c in range(k):
                        scratch[0, c] -= gram[a + b, c] * step
            a += size
        # If rounding has left the matrix with a negative curvature, the steps grow without end.
        if not enough < worst < most:
            return
        most = min(most, MOST_GROWTH * worst)
