"""The logistic lasso at one penalty, by Newton steps on a block of responses.

It minimises (log loss of the training rows) + penalty * (|beta|_1 + ridge * |beta|^2 / 2).
A step solves a quadratic lasso. With few columns that runs on their information matrix. With many,
the matrix would cost more than it saves, so it runs on the rows of the columns that a lane admits.
"""

import numpy as np

from flowcarve.solvers.kernels.algebra import add_multiple, matrix, shrunk, solve, used, vector
from flowcarve.solvers.kernels.lanes import inline, internal
from flowcarve.solvers.kernels.logistic_rows import (
    Block,
    Columns,
    FoldFit,
    move_anchor,
    new_fit,
    read_rows,
)
from flowcarve.solvers.kernels.newton import pair_sums
from flowcarve.solvers.kernels.packs import Pack, Packs, some, where, zero

MOST_STEPS = 100
MOST_DRIFT = 0.3  # standard errors, before the information matrix is made again
MOST_SWEEPS = 50  # over the rows, in one step
# However small the penalty, single precision can do no better than these.
LEAST_SQUARED_STEP = 1e-6  # in standard errors
LEAST_BREACH = 1e-5  # times a column's length
MOST_ROUNDS = 100
ROUNDING = 1e-8  # a step that gains less than this is single precision's noise


@internal
def start_fit(columns: Columns, block: Block, fold: int, start: Packs) -> FoldFit:
    fit = new_fit(columns, block, fold, start)
    pair_sums(columns.pairs, block.weight, zero() + 1, fit.gram)
    for j in range(len(start)):
        fit.pulls[j] = fit.gradient[j]
    return fit


@internal
def solve_at(columns: Columns, block: Block, fit: FoldFit, penalty: Pack, tolerance: float) -> None:
    """Move the fit until each optimality condition holds to within about `tolerance * penalty`.

    A penalty counts for no more than the longest column, or a strong effect would excuse errors.
    """
    bound, allowed = vector(len(fit.beta)), tolerance * min(penalty, columns.longest)
    for j in range(columns.free, len(bound)):
        bound[j] = penalty
    if len(columns.pairs):
        _solve_narrow(columns, block, fit, bound, allowed)
    else:
        _solve_wide(columns, block, fit, bound, allowed)


@internal
def _solve_narrow(
    columns: Columns, block: Block, fit: FoldFit, bound: Packs, allowed: Pack
) -> None:
    """The logistic function's second derivative is never above its first.

    So at a short step of length d from the anchor, the quadratic's gradient is off by at most
    d (d / 2 + drift) times the largest entry of X. A lane stops once that is allowed, without
    reading the rows.
    """
    moving, drift = zero() + 1, fit.drift
    for step in range(MOST_STEPS):
        minimise(fit.gram, fit.beta, fit.pulls, bound, columns.ridge, moving, 0.3 * allowed)
        squared = zero() - LEAST_SQUARED_STEP
        for j in range(len(bound)):
            squared += (fit.beta[j] - fit.anchor[j]) * (fit.gradient[j] - fit.pulls[j])
        length = np.sqrt(max(squared, 0))
        moving *= columns.largest * length * (length / 2 + drift[0]) > allowed
        if not some(moving):
            return
        move_anchor(columns, block, fit, bound, moving)
        drift[0] += moving * length
        is_stale = moving * (drift[0] > (MOST_DRIFT if step < 2 else 0.0))
        if some(is_stale):
            pair_sums(columns.pairs, block.weight, is_stale, fit.gram)
            drift[0] *= 1 - is_stale
        for j in range(len(bound)):
            fit.pulls[j] = where(moving, fit.gradient[j], fit.pulls[j])


@internal
def _solve_wide(columns: Columns, block: Block, fit: FoldFit, bound: Packs, allowed: Pack) -> None:
    moving, admitted = zero() + 1, vector(len(bound))
    read_rows(columns, block, fit)  # the block may hold another fold's
    for _ in range(MOST_STEPS):
        worst = zero()
        for j in range(len(bound)):
            x = fit.beta[j]
            g = fit.gradient[j] - columns.ridge * bound[j] * x
            breach = where(x, abs(g - where(x > 0, bound[j], -bound[j])), abs(g) - bound[j])
            admitted[j] = max(max(admitted[j], breach > 0), x != 0)
            worst = max(worst, breach - LEAST_BREACH * columns.lengths[j])
        moving *= worst > allowed
        if not some(moving):
            return
        enough = max(0.2 * worst, 0.3 * allowed)
        _descend_on_rows(columns, block, fit.beta, bound, admitted, moving, enough)
        move_anchor(columns, block, fit, bound, moving)


@internal
def _descend_on_rows(
    columns: Columns,
    block: Block,
    beta: Packs,
    bound: Packs,
    admitted: Packs,
    moving: Pack,
    enough: Pack,
) -> None:
    Xt, residual, weight = columns.Xt, block.residual, block.weight
    chosen, curvature = used(admitted), vector(len(beta))
    for j in chosen:
        total = zero()
        for i in range(len(weight)):
            total += Xt[j, i] * Xt[j, i] * weight[i]
        curvature[j] = total
    for _ in range(MOST_SWEEPS):
        worst, last, step = zero(), 0, zero()
        for j in chosen:
            pull = zero()
            for i in range(len(weight)):  # one pass takes the last step and prepares the next
                residual[i] = left = residual[i] - Xt[last, i] * step * weight[i]
                pull += Xt[j, i] * left
            lanes = moving * admitted[j]
            step, breach = coordinate(beta[j], pull, curvature[j], bound[j], columns.ridge, lanes)
            beta[j] += step
            worst, last = max(worst, breach), j
        moving *= worst > enough
        if not some(moving):
            return
        for i in range(len(weight)):
            residual[i] -= Xt[last, i] * step * weight[i]


@internal
def minimise(
    gram: Packs, beta: Packs, pulls: Packs, bound: Packs, ridge: float, moving: Pack, enough: Pack
) -> None:
    """The quadratic lasso, until no optimality condition is broken by more than `enough`.

    It updates `beta` and `pulls`, which is minus the loss's gradient. Coordinate descent finds the
    signs, but crawls among correlated columns, so each sweep goes with a Newton step on them.
    """
    for _ in range(MOST_ROUNDS):
        _newton_step(gram, beta, pulls, bound, ridge, moving)
        worst = zero()
        for j in range(len(beta)):
            step, breach = coordinate(beta[j], pulls[j], gram[j, j], bound[j], ridge, moving)
            if some(step):
                beta[j] += step
                worst = max(worst, breach)
                add_multiple(pulls, -step, gram[j])
        moving *= worst > enough
        if not some(moving):
            return


@inline
def coordinate(
    beta: Pack, pull: Pack, curvature: Pack, bound: Pack, ridge: float, moving: Pack
) -> tuple[Pack, Pack]:
    """The step to one coefficient's best value, and how far its condition was broken."""
    correction = max(curvature, 1e-20)
    step = moving * (shrunk(pull + correction * beta, bound) / (correction + ridge * bound) - beta)
    breach = abs(step) * correction
    return step, breach * (breach * abs(step) > ROUNDING)


@internal
def _newton_step(
    gram: Packs, beta: Packs, pulls: Packs, bound: Packs, ridge: float, moving: Pack
) -> None:
    """Go towards the best values of the non-zero coefficients, until one of them reaches 0."""
    columns = used(beta)
    k = len(columns)
    room = matrix(k + 3, k)
    units, steps, shares = room[k], room[k + 1], room[k + 2]
    for a, j in enumerate(columns):  # In these units the matrix has a diagonal of ones.
        x, shrink = beta[j], ridge * bound[j]
        units[a] = moving * (x != 0) / np.sqrt(max(gram[j, j] + shrink, 1e-20))
        steps[a] = units[a] * (pulls[j] - shrink * x - where(x > 0, bound[j], -bound[j]))
        room[a, a] = 1 + 1e-5
        for c in range(a):
            room[a, c] = gram[j, columns[c]] * units[a] * units[c]
    solve(room, steps, k)
    share = zero() + 1
    for a, j in enumerate(columns):
        steps[a] *= units[a]
        crosses = (beta[j] * (beta[j] + steps[a]) < 0) * (bound[j] > 0)
        shares[a] = where(crosses, -beta[j] / where(crosses, steps[a], 1), 2)  # the share that does
        share = min(share, shares[a])
    for a, j in enumerate(columns):
        step = where(shares[a] <= share, -beta[j], share * steps[a])
        beta[j] += step
        add_multiple(pulls, -step, gram[j])
