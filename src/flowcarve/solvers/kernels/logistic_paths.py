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
LOOSER = 5.0  # multiplies the tolerance of a fit that only rules penalties out
# These are in units of the summed log loss: see `fold_losses`.
SLACK = 2.0
COLUMN_COST = 0.75
OVERFIT = 15.0


@kernel
def paths(columns: Columns, Y: np.ndarray, alphas: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the coefficients fitted to all rows, of shape (blocks, m, p, LANES)."""
    betas = np.zeros((len(Y), alphas.shape[1], len(columns.Xt), LANES), np.float32)
    for b in range(len(Y)):
        y = packs(Y)[b]
        block = new_block(y, vector(len(y)))  # every row is in fold 0, which is not left out
        _follow_path(columns, block, packs(alphas)[b], tolerance, packs(betas)[b])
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

    With `only_best`, the folds start at the penalty that looks best, and go down and then up for as
    long as a penalty could win. The others get the loss HOPELESS.

    - A row is fitted better when it is trained on than when it is held out. So once the fit to all
      rows is worse, by SLACK, than the best cross-validated loss so far, no larger penalty can win.
    - Each column in the fit adds about 1 to the held-out log loss. So a smaller penalty's loss is
      guessed from the last one found, by adding the change in the loss of the fit to all rows, and
      COLUMN_COST for each further column. It has no hope if that is worse than the best by OVERFIT.
      This rule is used only if there are many columns and no ridge.
    """
    losses = np.full((len(Y), count, alphas.shape[1], LANES), HOPELESS)
    for b in range(len(Y)):
        block = new_block(packs(Y)[b], packs(folds)[b])
        block_alphas = packs(alphas)[b]
        betas = matrix(len(block_alphas), len(columns.Xt))
        _follow_path(columns, block, block_alphas, LOOSER * tolerance, betas)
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
    penalties = len(alphas)
    trained = packs(np.zeros((penalties, LANES)))  # the losses of the fits to all rows
    guesses = packs(np.zeros((penalties, LANES)))
    start = penalties - 1
    if only_best:
        start = _guess_losses(columns, block, betas, all_rows, trained, guesses)
    best = pack(HOPELESS)  # the least cross-validated loss so far, summed over the rows
    total = pack(0.0)
    for direction in (1, -1):
        first = start if direction == 1 else start - 1
        # The fits go on from where they are, if they have not gone down.
        if direction == 1 or (first >= 0 and start < penalties - 1):
            fits = [start_fit(columns, block, f, betas[first]) for f in range(count)]
        going = pack(1.0)  # it is 1 in the lanes where a penalty in this direction could win
        was_empty = vector(count)
        for m in range(first, penalties if direction == 1 else -1, direction):
            if only_best and direction == -1:
                going *= trained[m] < best + SLACK
            elif m > start:
                least = guesses[m]
                for later in range(m, penalties):
                    least = min(least, guesses[later])
                going *= total + least - guesses[m - 1] < best + OVERFIT
            if not some(going):
                break
            is_close = m == first or not only_best or some(going * (total < best + SLACK))
            allowed = tolerance if is_close else LOOSER * tolerance
            total = pack(0.0)
            for f, fit in enumerate(fits):
                solve_at(columns, block, fit, alphas[m] * (n - test_sizes[f]), allowed)
                loss = tested_loss(columns, block, fit.beta, tests[f], tested[f])
                loss = loss / double(test_sizes[f])
                # The empty model's loss is found once, so that its ties are exact.
                is_empty = _penalty_term(columns, fit.beta) == 0
                before = losses[f, min(max(m - direction, 0), penalties - 1)]
                loss = where(double(is_empty * was_empty[f]), before, loss)
                losses[f, m] = where(going, loss, HOPELESS)
                was_empty[f] = is_empty
                total += losses[f, m] * n / count
            best = min(best, total)


@internal
def _guess_losses(
    columns: Columns, block: Block, betas: Packs, all_rows: Packs, trained: Packs, guesses: Packs
) -> int:
    """Fill in the losses of the fits to all rows, and the guesses of the held-out losses.

    Return the index of the penalty at which the folds start. That is the one with the best guess,
    in the lane where it comes last. Where no guess is trusted, it is the smallest penalty.
    """
    start = 0
    best = pack(HOPELESS)
    rows = used(all_rows)
    for m in range(len(betas)):
        trained[m] = guess = tested_loss(columns, block, betas[m], all_rows, rows)
        size = zero()
        for j in range(betas.shape[1]):
            size += betas[m, j] != 0
        guesses[m] = guess + COLUMN_COST * double(size)
        # A column's true cost is higher, and starting too far down is dearer than too far up.
        guess += 2 * COLUMN_COST * double(size)
        start = m if some(guess < best) else start
        best = min(best, guess)
    return len(betas) - 1 if len(columns.pairs) or columns.ridge else start


@internal
def _penalty_term(columns: Columns, beta: Packs) -> Pack:
    """Return what the penalty multiplies: |beta|_1 + ridge * |beta|^2 / 2, if penalised."""
    total = zero()
    for j in range(columns.free, len(beta)):
        total += abs(beta[j]) + columns.ridge / 2 * beta[j] * beta[j]
    return total
