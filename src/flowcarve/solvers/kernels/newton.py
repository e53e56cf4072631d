"""Ridge logistic fits of nested models by Newton's method, a block of responses at a time.

Each fit minimises the training rows' log loss plus sum(ridge * beta^2) / 2. A block has LANES
responses, each in one lane of a pack (see `packs`). The kernels take the features transposed, as
(d, n).

There are d features and n rows. `packs` views an array's last axis as a pack. A comparison gives 1
or 0 in each lane, and `zero() + 1` is 1 in all. `some` says whether any lane is not 0, and `used`
lists the entries for which that holds. `vector` and `matrix` make packs of zeros.
"""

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
    """Return Z', for Z of shape (n, d), and the entrywise product of each pair of its rows.

    The products make every lane's Hessian one matrix product. Both are in single precision.
    """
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
    """Return the test rows' summed log loss for each nested model: (blocks, models, LANES).

    With `accuracy`, return the number of misclassified test rows instead. Model m fits the first
    `sizes[m]` features to the training rows, starting from the model before.

    Z and `pairs` come from `shared_features`; or Z is (blocks, d, n, LANES) if each lane has its
    own features. Y and the 0/1 masks `trains` and `tests` are (blocks, n, LANES), and `ridge` is
    (d,).
    """
    losses = np.zeros((len(Y), len(sizes), LANES))
    for block in range(len(Y)):
        y = packs(Y)[block]
        train = packs(trains)[block]
        test = packs(tests)[block]
        features = Z if Z.ndim == 2 else Z[block]
        beta = vector(len(ridge))
        eta = vector(len(y))
        tested = used(test)
        for m, size in enumerate(sizes):
            if size > 0:
                _fit(features, pairs, y, train, ridge, beta[:size], eta)
            if accuracy:
                errors = zero()
                for i in tested:
                    errors += test[i] * ((eta[i] > 0) != y[i])
                packs(losses)[block, m] = double(errors)
            else:
                packs(losses)[block, m] = log_loss(eta, y, test, tested)
    return losses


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
    """Fit the first `len(beta)` features, updating `beta` and its linear predictor `eta`."""
    n = len(y)
    k = len(beta)
    weight = vector(n)
    residual = vector(n)
    hessian = matrix(k, k)
    gradient = vector(k)
    step = vector(k)
    moving = zero() + 1  # 1 in the lanes that have not converged
    for _ in range(MOST_STEPS):
        for i in range(n):
            p = sigmoid(eta[i])
            row_weight = train[i] * p * (1 - p)
            row_residual = train[i] * (y[i] - p)
            weight[i] = row_weight
            residual[i] = row_residual
        if Z.ndim == 2:
            product(Z[:k], residual, gradient)
            pair_sums(pairs, weight, zero() + 1, hessian)
        else:
            _derivatives_by_lane(packs(Z), weight, residual, gradient, hessian)
        for j in range(k):
            step[j] = gradient[j] = gradient[j] - ridge[j] * beta[j]
            hessian[j, j] += ridge[j] + 1e-4  # the constant keeps the matrix invertible
        solve(hessian, step, k)  # turns the gradient in `step` into Newton's step
        decrement = dot(step, gradient)  # twice the loss still to be gained
        # Far from the optimum a full step can overshoot, so it is cut to 4 standard errors.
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
    """Write Z' diag(weight) Z to `out`, in the lanes where `lanes` is not 0.

    `pairs` comes from `shared_features`. As many of the first features are used as `out` has room
    for.
    """
    k = len(out)
    # This holds the lower triangle, row by row, in the order of `pairs`.
    packed = vector(k * (k + 1) // 2)
    product(pairs[: len(packed)], weight, packed)
    for j in range(k):
        for c in range(j + 1):
            out[j, c] = out[c, j] = where(lanes, packed[j * (j + 1) // 2 + c], out[j, c])


@internal
def _derivatives_by_lane(
    Z: Packs, weight: Packs, residual: Packs, gradient: Packs, hessian: Packs
) -> None:
    """Fill in the gradient and the Hessian's lower triangle, when each lane has its own Z."""
    scaled = vector(len(weight))
    for j in range(len(gradient)):
        total = zero()
        for i in range(len(weight)):
            scaled[i] = weight[i] * Z[j, i]
            total += residual[i] * Z[j, i]
        gradient[j] = total
        for c in range(j + 1):
            hessian[j, c] = dot(Z[c], scaled)
