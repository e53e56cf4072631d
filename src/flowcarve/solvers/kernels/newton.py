"""Ridge logistic fits of nested models by Newton's method, a block of responses at a time."""

import numpy as np

from flowcarve.solvers.kernels.algebra import (
    add_multiple,
    dot,
    log_loss,
    matrix,
    product,
    sigmoid,
    solve,
    used,
    vector,
)
from flowcarve.solvers.kernels.lanes import internal, kernel
from flowcarve.solvers.kernels.packs import LANES, Pack, Packs, double, packs, some, where, zero

MOST_STEPS = 40


def shared_features(Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Z' and the products of its rows, which make every lane's Hessian one matrix product."""
    rows = np.ascontiguousarray(Z.T, dtype=np.float32)
    first, second = np.tril_indices(len(rows))
    return rows, rows[first] * rows[second]


@kernel
def nested_losses(
    Z: np.ndarray,
    pairs: np.ndarray,
    Y: np.ndarray,
    trains: np.ndarray,
    tests: np.ndarray,
    sizes: np.ndarray,
    ridge: np.ndarray,
    accuracy: bool,
) -> np.ndarray:
    """Fit the first `sizes[m]` features on the training rows; score on the test rows.

    Z and pairs come from `shared_features`; or Z is (blocks, d, n, LANES) if each lane has its own.
    Y and the 0/1 masks are (blocks, n, LANES); ridge is (d,). Returns the summed log loss, or the
    number of errors if `accuracy`: (blocks, models, LANES). Each fit starts from the one before.
    """
    found = np.zeros((len(Y), len(sizes), LANES))
    for block in range(len(Y)):
        y, train, test = packs(Y)[block], packs(trains)[block], packs(tests)[block]
        own = Z if Z.ndim == 2 else Z[block]
        beta, eta, tested = vector(len(ridge)), vector(len(y)), used(test)
        for m, size in enumerate(sizes):
            if size > 0:
                _fit(own, pairs, y, train, ridge, beta[:size], eta)
            if accuracy:
                errors = zero()
                for i in tested:
                    errors += test[i] * ((eta[i] > 0) != y[i])
                packs(found)[block, m] = double(errors)
            else:
                packs(found)[block, m] = log_loss(eta, y, test, tested)
    return found


@internal
def _fit(
    Z: np.ndarray,
    pairs: np.ndarray,
    y: Packs,
    train: Packs,
    ridge: np.ndarray,
    beta: Packs,
    eta: Packs,
) -> None:
    n, k = len(y), len(beta)
    weight, residual = vector(n), vector(n)
    hessian, gradient, step, moving = matrix(k, k), vector(k), vector(k), zero() + 1
    for _ in range(MOST_STEPS):
        for i in range(n):
            p = sigmoid(eta[i])
            weight[i], residual[i] = train[i] * p * (1 - p), train[i] * (y[i] - p)
        if Z.ndim == 2:
            product(Z[:k], residual, gradient)
            pair_sums(pairs, weight, zero() + 1, hessian)
        else:
            _own_derivatives(packs(Z), weight, residual, gradient, hessian)
        for j in range(k):
            step[j] = gradient[j] = gradient[j] - ridge[j] * beta[j]
            hessian[j, j] += ridge[j] + 1e-4
        solve(hessian, step, k)
        decrement = dot(step, gradient)  # twice the loss still to be gained
        # Far from the optimum a full step can overshoot; this damps it.
        rate = moving * min(1, 4 / np.sqrt(abs(decrement) + 1e-12))
        for j in range(k):
            change = rate * step[j]
            beta[j] += change
            if Z.ndim == 2:
                for i in range(n):
                    eta[i] += change * Z[j, i]
            else:
                add_multiple(eta, change, packs(Z)[j])
        moving *= decrement > 2e-3
        if not some(moving):
            return


@internal
def pair_sums(pairs: np.ndarray, weight: Packs, lanes: Pack, out: Packs) -> None:
    """Z' diag(weight) Z in these lanes, for as many of the first features as `out` has room for."""
    k = len(out)
    packed = vector(k * (k + 1) // 2)
    product(pairs[: len(packed)], weight, packed)
    for j in range(k):
        for c in range(j + 1):
            out[j, c] = out[c, j] = where(lanes, packed[j * (j + 1) // 2 + c], out[j, c])


@internal
def _own_derivatives(
    Z: Packs, weight: Packs, residual: Packs, gradient: Packs, hessian: Packs
) -> None:
    scaled = vector(len(weight))
    for j in range(len(gradient)):
        total = zero()
        for i in range(len(weight)):
            scaled[i] = weight[i] * Z[j, i]
            total += residual[i] * Z[j, i]
        gradient[j] = total
        for c in range(j + 1):
            hessian[j, c] = dot(Z[c], scaled)
