"""The logistic lasso's passes over the rows, for a block of responses.

A block has LANES responses, each in one lane of a pack (see `packs`). Reading the rows is the
costly part of a fit. So a fit keeps an anchor, the last coefficients at which they were read, and
`solvers.kernels.lasso_logistic` works on a quadratic approximation of the loss there.

A comparison of packs gives 1 or 0 in each lane. `some` says whether any lane is not 0, and `where`
chooses lane by lane. `vector` and `matrix` make packs of zeros. `product` writes a matrix times a
vector to its last argument. A row's weight is the loss's second derivative in its logit.
"""

from typing import NamedTuple

import numpy as np

from flowcarve.solvers.kernels.algebra import (
    four_from,
    four_sums,
    log_loss,
    matrix,
    product,
    sigmoid,
    used,
    vector,
)
from flowcarve.solvers.kernels.lanes import internal
from flowcarve.solvers.kernels.likelihoods import MOST_PULL
from flowcarve.solvers.kernels.packs import Pack, Packs, some, where, zero

MOST_HALVINGS = 20  # of a step that overshoots
LEAST_WEIGHT = 1e-5  # a floor on each training row's curvature


class Columns(NamedTuple):
    """The features and the settings that all fits share. The arrays are in single precision."""

    X: np.ndarray
    Xt: np.ndarray
    pairs: np.ndarray  # the products of each two columns; none, if there would be too many
    free: int  # the number of leading columns that are not penalised
    ridge: float  # the weight of |beta|^2 / 2 in the penalty, relative to that of |beta|_1
    largest: float  # the largest absolute entry of X
    lengths: np.ndarray  # the Euclidean length of each column
    longest: float  # the largest of those lengths


class Block(NamedTuple):
    """A block of responses. Each field has a pack for each row.

    `residual` and `weight` belong to whichever fit was evaluated last.
    """

    y: Packs
    folds: Packs  # the fold that tests the row
    residual: Packs
    weight: Packs


class FoldFit(NamedTuple):
    """A fit to the rows outside one fold. Each vector has a pack for each column."""

    fold: int
    beta: Packs
    anchor: Packs  # the last beta at which the rows were read
    gradient: Packs  # the log likelihood's gradient at the anchor
    pulls: Packs  # the gradient at beta, by the quadratic that fits the loss at the anchor
    gram: Packs  # that quadratic's matrix, which may have been made at an earlier anchor
    drift: Packs  # one pack: how far the anchor has moved since then, in standard errors


@internal
def new_block(y: Packs, folds: Packs) -> Block:
    """Return a `Block` for these responses and folds, with room for residuals and weights."""
    return Block(y, folds, vector(len(y)), vector(len(y)))


@internal
def new_fit(columns: Columns, block: Block, fold: int, start: Packs) -> FoldFit:
    """Return a fit to the rows outside `fold`, anchored and evaluated at `start`."""
    p = len(start)
    size = p if len(columns.pairs) else 0
    fit = FoldFit(fold, vector(p), vector(p), vector(p), vector(p), matrix(size, size), vector(1))
    for j in range(p):
        fit.beta[j] = fit.anchor[j] = start[j]
    evaluate(columns, block, fit)
    return fit


@internal
def evaluate(columns: Columns, block: Block, fit: FoldFit) -> None:
    """Find the rows' residuals and weights at the anchor, and the gradient there."""
    read_rows(columns, block, fit)
    product(columns.Xt, block.residual, fit.gradient)


@internal
def read_rows(columns: Columns, block: Block, fit: FoldFit) -> None:
    """Write the rows' residuals and weights at the anchor to `block`. Test rows get 0 for both."""
    y, folds, residual, weight = block
    _predict(columns, fit.anchor, np.arange(len(y)), residual)  # it holds the logits at first
    fold = np.float32(fit.fold)
    for i in range(len(y)):
        probability = sigmoid(residual[i])
        train = folds[i] != fold
        # The pull is the residual y - probability, clipped. Only a tilted y, which a scan has moved
        # outside [0, 1], can reach the limits. Without them, a fit that isolates such a row would
        # gain without end. A clipped row's curvature is about the size of its pull.
        pull = min(max(y[i] - probability, -MOST_PULL * probability), MOST_PULL * (1 - probability))
        curvature = where(
            abs(pull) < abs(y[i] - probability), abs(pull), probability - probability * probability
        )
        residual[i] = where(train, pull, 0)
        weight[i] = where(train, max(curvature, LEAST_WEIGHT), 0)


@internal
def move_anchor(columns: Columns, block: Block, fit: FoldFit, bound: Packs, moving: Pack) -> None:
    """Bring the `moving` lanes' anchor to beta. If that overshoots, both come part of the way back.

    Newton's step overshoots where the curvature grows, as for a small group with many events.
    `bound` is each column's penalty.
    """
    beta = fit.beta
    anchor = fit.anchor
    p = len(bound)
    before = vector(p)
    gradient_before = vector(p)
    for j in range(p):
        before[j] = anchor[j]
        gradient_before[j] = fit.gradient[j]
        anchor[j] = where(moving, beta[j], anchor[j])
    for halvings in range(MOST_HALVINGS + 1):
        evaluate(columns, block, fit)
        # For a quadratic, `rise` is positive once the step is 1.5 times as long as the best one.
        rise = zero()  # the objective's slope at the end of the step, plus half that at the start
        for j in range(p):
            old, new = before[j], anchor[j]
            growth = abs(new) - abs(old) + columns.ridge / 2 * (new - old) * (new + old)
            rise += 1.5 * bound[j] * growth - (new - old) * (
                fit.gradient[j] + gradient_before[j] / 2
            )
        if halvings == MOST_HALVINGS or not some(rise > 0):
            break
        for j in range(p):
            anchor[j] -= (rise > 0) * (anchor[j] - before[j]) / 2
    for j in range(p):
        beta[j] = where(moving, anchor[j], beta[j])


@internal
def tested_loss(columns: Columns, block: Block, beta: Packs, test: Packs, rows: np.ndarray) -> Pack:
    """Return the summed log loss at `beta` of the rows that each lane tests, among `rows`.

    It overwrites the block's residuals.
    """
    _predict(columns, beta, rows, block.residual)
    return log_loss(block.residual, block.y, test, rows)


@internal
def _predict(columns: Columns, beta: Packs, rows: np.ndarray, logits: Packs) -> None:
    """Write X beta to `logits`, in these `rows`."""
    # Only the columns that some lane uses are summed, for four rows at a time.
    active = used(beta)
    for first in range(0, len(rows), 4):
        a, b, c, d = four_from(first, len(rows))
        a, b, c, d = four = rows[a], rows[b], rows[c], rows[d]
        logits[a], logits[b], logits[c], logits[d] = four_sums(columns.X, four, active, beta)
