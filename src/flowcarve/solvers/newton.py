"""Unpenalised fits of any `Likelihood` by Newton's method.

A batch of fits moves in step: see `solvers.samples`. Each fit stops by its own rule, so no answer
depends on the other fits of its batch, but for rounding. Columns are stored transposed, as Zt of
shape (columns, rows), and should have a mean square near 1.
"""

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints
from flowcarve.solvers.samples import SampleBatch

MOST_TRIES = 500  # steps of one fit, with their halvings
RIDGE = 1e-9  # times the rows; it keeps the information of an infinite estimate invertible
# A step's gain is the fall in deviance that it should give. The information matrix is costly, so it
# is kept for as long as each gain is at most this share of the last.
GOOD_GAIN = 0.03
LONG_STEP = 2.0  # it is also made again for a step that changes a coefficient by more than this
RENEW = -1.0  # as the last gain, this makes the next step use a new matrix
# A fit ends with the first step whose gain is under these, by a new matrix or by a kept one.
SETTLED = 1e-4
SETTLED_BY_KEPT = 1e-6


def no_higher(new: Floats, old: Floats) -> Bools:
    """Return whether each new objective is at most the old one, but for rounding."""
    return new <= old + 1e-11 * np.abs(new)


def fit(
    samples: SampleBatch,
    which: Ints,
    Zt: Floats,
    starts: Floats,
    is_used: Bools | None = None,
    inverses: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Return the least deviance of each fit, and its coefficients.

    The fits begin at the coefficients `starts`, of shape (fits, columns). If `is_used` is given, it
    marks the columns of each fit, and `starts` must be 0 in the others. If `inverses` is given, it
    has a guess of each fit's inverse information, and is overwritten.
    """
    is_used = np.ones(starts.shape, dtype=bool) if is_used is None else is_used
    betas = starts.copy()
    deviances = np.full(len(which), np.inf)
    steps = np.zeros_like(betas)
    gains = np.full(len(which), RENEW if inverses is None else np.inf)
    inverses = np.zeros((len(which), len(Zt), len(Zt))) if inverses is None else inverses
    is_by_new = np.zeros(len(which), dtype=bool)  # whether the step comes from a new matrix
    is_moving = np.ones(len(which), dtype=bool)
    for _ in range(MOST_TRIES):
        tried = np.flatnonzero(is_moving)
        if not len(tried):
            break
        etas = (betas[tried] + steps[tried]) @ Zt
        found = samples.evaluate(which[tried], etas)
        fell = no_higher(found.deviances, deviances[tried])
        # A step that failed is halved if its matrix was new. Otherwise it is taken back.
        rose = tried[~fell]
        steps[rose] *= 0.5 * is_by_new[rose, None]
        gains[rose] = RENEW
        moved = tried[fell]
        betas[moved] += steps[moved]
        deviances[moved] = found.deviances[fell]
        gradients = (found.residuals @ Zt.T)[fell]
        limits = GOOD_GAIN * gains[moved]
        steps[moved], gains[moved] = _newton_steps(inverses[moved], gradients)
        # A guessed inverse can have lost all its digits, and then gives a negative gain.
        is_new = (gains[moved] > limits) | (gains[moved] < 0)
        is_new |= np.abs(steps[moved]).max(axis=1, initial=0) > LONG_STEP
        if is_new.any() and len(Zt):
            renewed = moved[is_new]
            matrices = samples.matrices(which[renewed], etas[np.flatnonzero(fell)[is_new]], Zt)
            inverses[renewed] = inverse(matrices, is_used[renewed], Zt.shape[1])
            steps[renewed], gains[renewed] = _newton_steps(inverses[renewed], gradients[is_new])
        is_by_new[moved] = is_new
        is_moving[moved] = gains[moved] >= np.where(is_new, SETTLED, SETTLED_BY_KEPT)
    is_settled = ~is_moving
    return deviances - np.where(is_settled, gains, 0), betas + steps * is_settled[:, None]


def _newton_steps(inverses: Floats, gradients: Floats) -> tuple[Floats, Floats]:
    """Return each fit's step and its gain."""
    steps = (inverses @ gradients[..., None])[..., 0]
    return steps, np.einsum("fk,fk->f", steps, gradients)


def inverse(matrices: Floats, is_used: Bools, rows: int) -> Floats:
    """Return the inverse of each information matrix on its used columns, with 0 for the others."""
    both = is_used[:, :, None] & is_used[:, None]
    matrices = matrices * both
    diagonal = np.arange(matrices.shape[1])
    # Large counts make a large information, whose rounding errors the ridge must also exceed.
    matrices[:, diagonal, diagonal] *= 1 + 1e-13
    matrices[:, diagonal, diagonal] += RIDGE * rows
    return np.linalg.inv(matrices) * both


def nested_fits(samples: SampleBatch, Zt: Floats, sizes: Ints) -> tuple[Floats, Floats]:
    """Return the deviances and the coefficients of nested models, for every sample.

    Model m has the first `sizes[m]` columns. The shapes are (samples, models) and (samples, models,
    columns).
    """
    deviances = np.empty((len(samples.all), len(sizes)))
    betas = np.zeros((len(samples.all), len(sizes), len(Zt)))
    for m, size in enumerate(sizes):
        starts = betas[:, max(m - 1, 0), :size]
        deviances[:, m], betas[:, m, :size] = fit(samples, samples.all, Zt[:size], starts)
    return deviances, betas
