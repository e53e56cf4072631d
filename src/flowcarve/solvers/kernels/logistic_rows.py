"""The logistic lasso's passes over the rows, for a block of responses."""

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

MOST_HALVINGS = 20
LEAST_WEIGHT = 1e-5


class Columns(NamedTuple):
    """What all fits share, in single precision."""

    X: np.ndarray
    Xt: np.ndarray
    pairs: np.ndarray  # the products of each two columns; none, if there would be too many
    free: int  # the first columns, which are not penalised
    ridge: float
    largest: float  # of X's entries
    lengths: np.ndarray  # of its columns
    longest: float


class Block(NamedTuple):
    """A pack for each row. The last two are of whichever fit was evaluated last."""

    y: Packs
    folds: Packs  # the fold that tests the row
    residual: Packs
    weight: Packs


class FoldFit(NamedTuple):
    """A fit to the rows outside one fold. Each vector has a pack for each column."""

    fold: int
    beta: Packs
    anchor: Packs  # the last beta at which the rows were read
    gradient: Packs  # of the log likelihood, at the anchor
    pulls: Packs  # the gradient at beta, by the quadratic that fits the loss at the anchor
    gram: Packs  # that quadratic's matrix, which may have been made at an earlier anchor
    drift: Packs  # just one: how far the anchor has moved since then, in standard errors


@internal
def new_block(y: Packs, folds: Packs) -> Block:
    return Block(y, folds, vector(len(y)), vector(len(y)))


@internal
def new_fit(columns: Columns, block: Block, fold: int, start: Packs) -> FoldFit:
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
    """The same without the gradient."""
    y, folds, residual, weight = block
    _predict(columns, fit.anchor, np.arange(len(y)), residual)
    fold = np.float32(fit.fold)
    for i in range(len(y)):
        chance, train = sigmoid(residual[i]), folds[i] != fold
        # Only a tilted response can pull so hard: see `solvers.kernels.likelihoods`.
        pull = min(max(y[i] - chance, -MOST_PULL * chance), MOST_PULL * (1 - chance))
        correction = where(abs(pull) < abs(y[i] - chance), abs(pull), chance - chance * chance)
        residual[i] = where(train, pull, 0)
        weight[i] = where(train, max(correction, LEAST_WEIGHT), 0)


@internal
def move_anchor(columns: Columns, block: Block, fit: FoldFit, bound: Packs, moving: Pack) -> None:
    """Bring these lanes' anchor to beta. If that overshoots, both come part of the way back.

    Newton's step overshoots where the curvature grows, as for a small group with many events.
    """
    beta, anchor, p = fit.beta, fit.anchor, len(bound)
    before, pulls = vector(p), vector(p)
    for j in range(p):
        before[j], pulls[j] = anchor[j], fit.gradient[j]
        anchor[j] = where(moving, beta[j], anchor[j])
    for halvings in range(MOST_HALVINGS + 1):
        evaluate(columns, block, fit)
        rise = zero()  # the objective's slope at the end of the step, plus half that at the start
        for j in range(p):
            old, new = before[j], anchor[j]
            growth = abs(new) - abs(old) + columns.ridge / 2 * (new - old) * (new + old)
            rise += 1.5 * bound[j] * growth - (new - old) * (fit.gradient[j] + pulls[j] / 2)
        if halvings == MOST_HALVINGS or not some(rise > 0):
            break
        for j in range(p):
            anchor[j] -= (rise > 0) * (anchor[j] - before[j]) / 2
    for j in range(p):
        beta[j] = where(moving, anchor[j], beta[j])


@internal
def tested_loss(columns: Columns, block: Block, beta: Packs, test: Packs, rows: np.ndarray) -> Pack:
    """The log loss of the rows that each lane tests, which are among `rows`."""
    _predict(columns, beta, rows, block.residual)
    return log_loss(block.residual, block.y, test, rows)


@internal
def _predict(columns: Columns, beta: Packs, rows: np.ndarray, logits: Packs) -> None:
    active = used(beta)
    for first in range(0, len(rows), 4):
        a, b, c, d = four_from(first, len(rows))
        a, b, c, d = four = rows[a], rows[b], rows[c], rows[d]
        logits[a], logits[b], logits[c], logits[d] = four_sums(columns.X, four, active, beta)
