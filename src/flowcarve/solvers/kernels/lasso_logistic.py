"""The logistic lasso at one penalty, by Newton steps on a block of responses.

It minimises (log loss of the training rows) + penalty * (|beta|_1 + ridge * |beta|^2 / 2). A block
has LANES responses, each in one lane of a pack (see `packs`).

A step solves the lasso for a quadratic approximation of the loss, made at a point called the
anchor. With few columns (the narrow case) that runs on their information matrix. With many (the
wide case), the matrix would cost more than it saves, so it runs on the rows of the columns that a
lane admits.

Throughout, `bound` is each column's penalty, or 0 if it has none, and `moving` is 1 in the lanes
that have not converged. A pull is an entry of minus the loss's gradient, and a breach is the amount
by which an optimality condition is broken.

`Columns` holds the features, and `pairs`, their products two at a time, which is empty in the wide
case. A `Block` holds the responses, with each row's residual and weight. A `FoldFit` holds `beta`,
the anchor, the pulls at the anchor (`gradient`) and the quadratic's pulls at beta (`pulls`). Its
`gram` is the information matrix, which `pair_sums` makes, and its `drift` is how far the anchor has
moved since. `move_anchor` brings the anchor to beta and reads the rows there.

A comparison of packs gives 1 or 0 in each lane, and `zero() + 1` is 1 in all. `some` says whether
any lane is not 0, and `used` lists the entries for which that holds.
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

MOST_STEPS = 400  # Newton steps at one penalty
MOST_DRIFT = 0.3  # standard errors, before the information matrix is made again
MOST_SWEEPS = 50  # over the rows, in one step
# However small the penalty, single precision can do no better than these.
LEAST_SQUARED_STEP = 1e-6  # in standard errors
LEAST_BREACH = 1e-5  # times a column's length
MOST_ROUNDS = 100  # of a Newton step and a sweep, in `minimise`
ROUNDING = 1e-8  # a step that gains less than this is single precision's noise


@internal
def start_fit(columns: Columns, block: Block, fold: int, start: Packs) -> FoldFit:
    """Return a fit to the rows outside `fold`, starting at `start`, ready for `solve_at`."""
    fit = new_fit(columns, block, fold, start)
    pair_sums(columns.pairs, block.weight, zero() + 1, fit.gram)
    for j in range(len(start)):
        fit.pulls[j] = fit.gradient[j]
    return fit


@internal
def solve_at(columns: Columns, block: Block, fit: FoldFit, penalty: Pack, tolerance: float) -> None:
    """Move the fit until each optimality condition holds to within about `tolerance * penalty`.

    In that product, the penalty is capped at the length of the longest column. Otherwise the large
    penalties that go with a strong effect would excuse large errors.
    """
    bound = vector(len(fit.beta))
    allowed = tolerance * min(penalty, columns.longest)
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
    """Take Newton steps on the information matrix, until no breach can exceed `allowed`.

    The logistic function's second derivative is never above its first. So at a short step of d
    standard errors from the anchor, the quadratic's gradient is off by at most d (d / 2 + drift)
    times the largest entry of X. A lane stops once that error is allowed, without reading the rows.
    """
    moving = zero() + 1
    drift = fit.drift
    for step in range(MOST_STEPS):
        minimise(fit.gram, fit.beta, fit.pulls, bound, columns.ridge, moving, 0.3 * allowed)
        # d^2 is step' gram step, and gram times the step is the change in the pulls.
        squared_length = zero() - LEAST_SQUARED_STEP
        for j in range(len(bound)):
            squared_length += (fit.beta[j] - fit.anchor[j]) * (fit.gradient[j] - fit.pulls[j])
        length = np.sqrt(max(squared_length, 0))
        moving *= columns.largest * length * (length / 2 + drift[0]) > allowed
        if not some(moving):
            return
        move_anchor(columns, block, fit, bound, moving)
        drift[0] += moving * length
        # From the third step on, the matrix is made again after any move.
        is_stale = moving * (drift[0] > (MOST_DRIFT if step < 2 else 0.0))
        if some(is_stale):
            pair_sums(columns.pairs, block.weight, is_stale, fit.gram)
            drift[0] *= 1 - is_stale
        for j in range(len(bound)):
            fit.pulls[j] = where(moving, fit.gradient[j], fit.pulls[j])


@internal
def _solve_wide(columns: Columns, block: Block, fit: FoldFit, bound: Packs, allowed: Pack) -> None:
    """Take Newton steps on the rows, until no breach exceeds `allowed`.

    A lane admits a column once its coefficient is not 0 or its condition is broken.
    """
    moving = zero() + 1
    admitted = vector(len(bound))
    read_rows(columns, block, fit)  # the block may hold another fold's residuals and weights
    for _ in range(MOST_STEPS):
        worst = zero()
        for j in range(len(bound)):
            x = fit.beta[j]
            slope = fit.gradient[j] - columns.ridge * bound[j] * x
            # The slope must equal the signed bound if x is not 0, and lie within the bound if it
            # is.
            breach = where(x, abs(slope - where(x > 0, bound[j], -bound[j])), abs(slope) - bound[j])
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
    """Minimise the quadratic over the `admitted` columns, by coordinate descent on the rows.

    It updates `beta` and the block's residuals. A lane stops when no breach exceeds `enough`.
    """
    Xt = columns.Xt
    residual = block.residual
    weight = block.weight
    chosen = used(admitted)
    for _ in range(MOST_SWEEPS):
        worst = zero()
        previous = 0
        step = zero()
        for j in chosen:
            pull = curvature = zero()
            for i in range(len(weight)):  # one pass takes the last step and prepares the next
                residual[i] = remaining = residual[i] - Xt[previous, i] * step * weight[i]
                pull += Xt[j, i] * remaining
                curvature += Xt[j, i] * Xt[j, i] * weight[i]
            lanes = moving * admitted[j]
            step, breach = coordinate(beta[j], pull, curvature, bound[j], columns.ridge, lanes)
            beta[j] += step
            worst = max(worst, breach)
            previous = j
        moving *= worst > enough
        if not some(moving):
            return
        for i in range(len(weight)):
            residual[i] -= Xt[previous, i] * step * weight[i]


@internal
def minimise(
    gram: Packs, beta: Packs, pulls: Packs, bound: Packs, ridge: float, moving: Pack, enough: Pack
) -> None:
    """Solve the quadratic lasso, until no optimality condition is broken by more than `enough`.

    It updates `beta` and `pulls`, which is minus the loss's gradient. Coordinate descent finds the
    signs, but crawls among correlated columns, so each sweep follows a Newton step with fixed
    signs.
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
    """Return the step to one coefficient's best value, and how far its condition was broken."""
    safe_curvature = max(curvature, 1e-20)
    # `shrunk` moves its first argument towards 0 by `bound`, but not past 0.
    best = shrunk(pull + safe_curvature * beta, bound) / (safe_curvature + ridge * bound)
    step = moving * (best - beta)
    breach = abs(step) * safe_curvature
    return step, breach * (breach * abs(step) > ROUNDING)


@internal
def _newton_step(
    gram: Packs, beta: Packs, pulls: Packs, bound: Packs, ridge: float, moving: Pack
) -> None:
    """Step towards the best values of the non-zero coefficients, until one of them reaches 0."""
    columns = used(beta)
    k = len(columns)
    workspace = matrix(k + 3, k)  # a k by k matrix, followed by three vectors
    units = workspace[k]
    steps = workspace[k + 1]
    shares = workspace[k + 2]
    for a, j in enumerate(columns):  # In these units the matrix has a diagonal of ones.
        x = beta[j]
        shrink = ridge * bound[j]
        units[a] = moving * (x != 0) / np.sqrt(max(gram[j, j] + shrink, 1e-20))
        steps[a] = units[a] * (pulls[j] - shrink * x - where(x > 0, bound[j], -bound[j]))
        workspace[a, a] = 1 + 1e-5  # a slight ridge keeps the matrix invertible
        for c in range(a):
            workspace[a, c] = gram[j, columns[c]] * units[a] * units[c]
    solve(workspace, steps, k)
    share = zero() + 1
    for a, j in enumerate(columns):
        steps[a] *= units[a]
        crosses = (beta[j] * (beta[j] + steps[a]) < 0) * (bound[j] > 0)
        # This share of the step takes the coefficient to 0. It is 2 if the sign does not change.
        shares[a] = where(crosses, -beta[j] / where(crosses, steps[a], 1), 2)
        share = min(share, shares[a])
    for a, j in enumerate(columns):
        step = where(shares[a] <= share, -beta[j], share * steps[a])
        beta[j] += step
        add_multiple(pulls, -step, gram[j])
