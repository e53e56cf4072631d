"""The logistic lasso along a path of falling penalties, on all rows or across folds.

Responses come in blocks of LANES, each in one lane of a pack (see `packs`). Y is (blocks, n,
LANES), and `alphas` is (blocks, m, LANES). A penalty is alpha times the number of training rows.

`Columns` holds the p features. Its first `free` are not penalised, and its `pairs` is empty if
there are many. A `Block` holds a block's responses and each row's fold. `start_fit` begins a fit to
the rows outside one fold, and `solve_at` moves that fit's `beta` to the solution at a penalty.
`tested_loss` sums the log loss of the rows in a mask, and `used` lists the rows that any lane
marks. A comparison gives 1 or 0 in each lane, and `some` says whether any lane is not 0.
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

NO_FOLD = -1  # this fold tests no row, so its fit uses them all
HOPELESS = 1e30  # the loss of a penalty that was not tried
OVERFIT = 15.0  # in the summed log loss: see `_last_hopeful`
SLACK = 2.0  # in the summed log loss: see `fold_losses`


@kernel
def paths(columns: Columns, Y: np.ndarray, alphas: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the coefficients fitted to all rows, of shape (blocks, m, p, LANES)."""
    betas = np.zeros((len(Y), alphas.shape[1], len(columns.Xt), LANES), np.float32)
    for b in range(len(Y)):
        y = packs(Y)[b]
        # There are no folds here, so y stands in for them as an array of the right shape.
        _follow_path(columns, new_block(y, y), packs(alphas)[b], tolerance, packs(betas)[b])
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
    """Return the mean log loss on each fold's test rows, of shape (blocks, count, m, LANES).

    `folds` is shaped like Y, and says which of the `count` folds tests each row.

    The folds start from the fit to all rows at the smallest penalty, and go up. A row is fitted
    better when it is trained on than when it is held out. So once the fit to all rows is worse, by
    SLACK, than the best cross-validated loss so far, no larger penalty can win. With `only_best`,
    those penalties get the loss HOPELESS, as do the small ones that `_last_hopeful` rules out.
    """
    losses = np.full((len(Y), count, alphas.shape[1], LANES), HOPELESS)
    for b in range(len(Y)):
        block = new_block(packs(Y)[b], packs(folds)[b])
        block_alphas = packs(alphas)[b]
        betas = matrix(len(block_alphas), len(columns.Xt))
        _follow_path(columns, block, block_alphas, tolerance, betas)
        _cross_validate(columns, block, block_alphas, betas, tolerance, only_best, packs(losses)[b])
    return losses


@internal
def _follow_path(
    columns: Columns, block: Block, alphas: Packs, tolerance: float, betas: Packs
) -> None:
    """Fit all rows at each alpha in turn, and write the coefficients to `betas`."""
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
    """Fill in `losses`, (folds, m), for one block, as `fold_losses` describes.

    `betas` holds the fits to all rows.
    """
    count = len(losses)
    n = len(block.y)
    tests = matrix(count, n)
    test_sizes = vector(count)
    all_rows = vector(n)
    for i in range(n):
        all_rows[i] = 1
        for f in range(count):
            tests[f, i] = block.folds[i] == f
            test_sizes[f] += tests[f, i]
    tested = [used(tests[f]) for f in range(count)]
    last = _last_hopeful(columns, block, betas, all_rows) if only_best else len(alphas) - 1
    fits = [start_fit(columns, block, f, betas[last]) for f in range(count)]
    # The loss of the fit to all rows is at least `floor`. `best` is the least cross-validated loss
    # so far, summed over the rows. `going` is 1 in the lanes where a larger penalty could win.
    floor = tested_loss(columns, block, betas[last], all_rows, used(all_rows))
    best = pack(HOPELESS)
    going = pack(1.0)
    was_empty = vector(count)
    for m in range(last, -1, -1):
        if only_best and m < last:
            # Fit m + 1 has the least objective at its own penalty. So fit m's loss is higher by at
            # least that penalty times the fall in the penalty term.
            penalty_fall = _penalty_term(columns, betas[m + 1]) - _penalty_term(columns, betas[m])
            floor += double(n * alphas[m + 1] * penalty_fall)
            going *= floor < best + SLACK
            if not some(going):
                return
        total = pack(0.0)
        for f, fit in enumerate(fits):
            solve_at(columns, block, fit, alphas[m] * (n - test_sizes[f]), tolerance)
            loss = tested_loss(columns, block, fit.beta, tests[f], tested[f]) / double(
                test_sizes[f]
            )
            # The empty model's loss is found once, so that its ties are exact.
            is_empty = _penalty_term(columns, fit.beta) == 0
            loss = where(double(is_empty * was_empty[f]), losses[f, min(m + 1, last)], loss)
            losses[f, m] = where(going, loss, HOPELESS)
            was_empty[f] = is_empty
            total += losses[f, m]
        best = min(best, total * n / count)


@internal
def _last_hopeful(columns: Columns, block: Block, betas: Packs, all_rows: Packs) -> int:
    """Return the index of the smallest penalty that could win in some lane.

    Penalties are ruled out only if there are many columns and no ridge. Each column in the fit adds
    about 1 to the held-out log loss. So a penalty has no hope if the loss of its fit to all rows,
    plus 0.75 for each column, is worse than another's by OVERFIT.
    """
    last = 0
    best = pack(HOPELESS)
    if len(columns.pairs) or columns.ridge:
        return len(betas) - 1
    for m in range(len(betas)):
        guess = tested_loss(columns, block, betas[m], all_rows, used(all_rows))
        for j in range(betas.shape[1]):
            guess += 0.75 * double(betas[m, j] != 0)
        best = min(best, guess)
        last = m if some(guess < best + OVERFIT) else last
    return last


@internal
def _penalty_term(columns: Columns, beta: Packs) -> Pack:
    """Return what the penalty multiplies: |beta|_1 + ridge * |beta|^2 / 2, if penalised."""
    total = zero()
    for j in range(columns.free, len(beta)):
        total += abs(beta[j]) + columns.ridge / 2 * beta[j] * beta[j]
    return total
