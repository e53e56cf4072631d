"""A lasso with quadratic loss, where each lane has its own matrix.

It minimises the loss + bound * (|beta| + ridge * beta^2 / 2), summed over the coefficients. `pulls`
is minus the loss's gradient. Coordinate descent finds the signs, but crawls among correlated
columns, so each sweep is followed by a Newton step that keeps those signs.
"""

import numpy as np

from flowcarve.kernels.algebra import add_multiple, matrix, shrunk, solve, used
from flowcarve.kernels.lanes import inline, internal
from flowcarve.kernels.packs import Pack, Packs, some, where, zero

MOST_ROUNDS = 100
ROUNDING = 1e-8  # a step that gains less than this is single precision's noise


@internal
def minimise(
    gram: Packs, beta: Packs, pulls: Packs, bound: Packs, ridge: float, moving: Pack, enough: Pack
) -> None:
    """Update `beta` and `pulls`, until no optimality condition is broken by more than `enough`."""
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
    bend = max(curvature, 1e-20)
    step = moving * (shrunk(pull + bend * beta, bound) / (bend + ridge * bound) - beta)
    breach = abs(step) * bend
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
