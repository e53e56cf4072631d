"""The logistic lasso along a path of falling penalties, on all rows or across folds.

Responses are (blocks, n, LANES), and `alphas` are (blocks, m, LANES). A penalty is alpha times the
number of training rows.
"""

import numpy as np

from flowcarve.solvers.kernels.algebra import matrix, used, vector
from flowcarve.solvers.kernels.lanes import internal, kernel
from flowcarve.solvers.kernels.lasso_logistic import solve_at, start_fit
from flowcarve.solvers.kernels.logistic_rows import Block, Columns, new_block, tested_loss
from flowcarve.solvers.kernels.packs import (
    LANES,
    Pack,
    Packs,
    double,
    pack,
    packs,
    some,
    where,
    zero,
)

NO_FOLD = -1
HOPELESS = 1e30  # the loss of a penalty that was not tried
OVERFIT = 15.0  # in the summed log loss: see `_last_hopeful`
SLACK = 2.0  # in the summed log loss: see `fold_losses`


@kernel
def paths(columns: Columns, Y: np.ndarray, alphas: np.ndarray, tolerance: float) -> np.ndarray:
    """The coefficients fitted to all rows: (blocks, m, p, LANES)."""
    betas = np.zeros((len(Y), alphas.shape[1], len(columns.Xt), LANES), np.float32)
    for b in range(len(Y)):
        y = packs(Y)[b]
        _path(columns, new_block(y, y), packs(alphas)[b], tolerance, packs(betas)[b])
    return betas


@kernel
def fold_losses(
    columns: Columns,
    Y: np.ndarray,
    folds: np.ndarray,
    count: int,
    alphas: np.ndarray,
    tolerance: float,
    only_best: bool,
) -> np.ndarray:
    """The mean loss on each fold's test rows: (blocks, count, m, LANES).

    The folds start from the fit to all rows at the smallest penalty, and go up. A row is fitted
    better when it is trained on than when it is held out. So once the fit to all rows is worse, by
    SLACK, than the best cross-validated loss so far, no larger penalty can win. With `only_best`,
    those get the loss HOPELESS.
    """
    losses = np.full((len(Y), count, alphas.shape[1], LANES), HOPELESS)
    for b in range(len(Y)):
        block, own = new_block(packs(Y)[b], packs(folds)[b]), packs(alphas)[b]
        betas = matrix(len(own), len(columns.Xt))
        _path(columns, block, own, tolerance, betas)
        _cross_validate(columns, block, own, betas, tolerance, only_best, packs(losses)[b])
    return losses


@internal
def _path(columns: Columns, block: Block, alphas: Packs, tolerance: float, betas: Packs) -> None:
    fit = start_fit(columns, block, NO_FOLD, betas[0])
    for m in range(len(alphas)):
        solve_at(columns, block, fit, alphas[m] * len(block.y), tolerance)
        for j in range(len(fit.beta)):
            betas[m, j] = fit.beta[j]


@internal
def _cross_validate(
    columns: Columns,
    block: Block,
    alphas: Packs,
    betas: Packs,
    tolerance: float,
    only_best: bool,
    losses: Packs,
) -> None:
    count, n = len(losses), len(block.y)
    tests, sizes, every = matrix(count, n), vector(count), vector(n)
    for i in range(n):
        every[i] = 1
        for f in range(count):
            tests[f, i] = block.folds[i] == f
            sizes[f] += tests[f, i]
    tested = [used(tests[f]) for f in range(count)]
    last = _last_hopeful(columns, block, betas, every) if only_best else len(alphas) - 1
    fits = [start_fit(columns, block, f, betas[last]) for f in range(count)]
    # The loss of the fit to all rows is at least this.
    floor = tested_loss(columns, block, betas[last], every, used(every))
    best, going, was_empty = pack(HOPELESS), pack(1.0), vector(count)
    for m in range(last, -1, -1):
        if only_best and m < last:
            saved = _size(columns, betas[m + 1]) - _size(columns, betas[m])
            floor += double(n * alphas[m + 1] * saved)
            going *= floor < best + SLACK
            if not some(going):
                return
        total = pack(0.0)
        for f, fit in enumerate(fits):
            solve_at(columns, block, fit, alphas[m] * (n - sizes[f]), tolerance)
            loss = tested_loss(columns, block, fit.beta, tests[f], tested[f]) / double(sizes[f])
            # The empty model's loss is found once, so that its ties are exact.
            is_empty = _size(columns, fit.beta) == 0
            loss = where(double(is_empty * was_empty[f]), losses[f, min(m + 1, last)], loss)
            losses[f, m], was_empty[f] = where(going, loss, HOPELESS), is_empty
            total += losses[f, m]
        best = min(best, total * n / count)


@internal
def _last_hopeful(columns: Columns, block: Block, betas: Packs, every: Packs) -> int:
    """The smallest penalty that could win in some lane, if there are many columns and no ridge.

    Each column in the fit adds about 1 to the held-out log loss. So a penalty has no hope if its
    fit to all rows, plus three quarters of that, is worse than another's by OVERFIT.
    """
    last, best = 0, pack(HOPELESS)
    if len(columns.pairs) or columns.ridge:
        return len(betas) - 1
    for m in range(len(betas)):
        guess = tested_loss(columns, block, betas[m], every, used(every))
        for j in range(betas.shape[1]):
            guess += 0.75 * double(betas[m, j] != 0)
        best = min(best, guess)
        last = m if some(guess < best + OVERFIT) else last
    return last


@internal
def _size(columns: Columns, beta: Packs) -> Pack:
    """What the penalty multiplies."""
    total = zero()
    for j in range(columns.free, len(beta)):
        total += abs(beta[j]) + columns.ridge / 2 * beta[j] * beta[j]
    return total
