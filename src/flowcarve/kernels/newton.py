"""Ridge logistic fits of nested models by Newton's method, a block of responses at a time."""

import numpy as np

from flowcarve.kernels.lanes import LANES, kernel, sigmoid

f32 = np.float32


def shared_features(Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Z' and the products of its rows, which make every lane's Hessian one matrix product."""
    rows = np.ascontiguousarray(Z.T, dtype=f32)
    first, second = np.tril_indices(len(rows))
    return rows, rows[first] * rows[second]


@kernel
def nested_losses(
    Z: np.ndarray,
    pairs: np.ndarray,
    y: np.ndarray,
    train: np.ndarray,
    test: np.ndarray,
    sizes: np.ndarray,
    ridge: np.ndarray,
    accuracy: bool,
) -> np.ndarray:
    """Fit the first `sizes[m]` features on the training rows; score on the test rows.

    Z and pairs come from `shared_features`; or Z is (d, n, LANES) if each lane has its own. y and
    the 0/1 masks are (n, LANES); ridge is (d,). Returns the summed log loss, or the number of
    errors if `accuracy`, shape (models, LANES). Each fit starts from the one before.
    """
    d, n = Z.shape[:2]
    beta = np.zeros((d, LANES), f32)
    eta = np.zeros((n, LANES), f32)
    losses, tested = np.zeros((len(sizes), LANES)), np.flatnonzero(test.sum(axis=1))
    for m in range(len(sizes)):
        if sizes[m] > 0:
            _fit(Z, pairs, y, train, ridge, sizes[m], beta, eta)
        likelihood = np.ones(LANES)
        for count, i in enumerate(tested, 1):
            if accuracy:
                for b in range(LANES):
                    losses[m, b] += test[i, b] * ((eta[i, b] > 0) != (y[i, b] > 0))
                continue
            for b in range(LANES):
                p = sigmoid((f32(2) * y[i, b] - f32(1)) * eta[i, b])
                likelihood[b] *= p if test[i, b] > 0 else f32(1)
            if count % 32 == 0 or count == len(tested):  # 32 chances cannot underflow
                for b in range(LANES):
                    losses[m, b] -= np.log(likelihood[b])
                    likelihood[b] = 1
    return losses


@kernel
def _fit(
    Z: np.ndarray,
    pairs: np.ndarray,
    y: np.ndarray,
    train: np.ndarray,
    ridge: np.ndarray,
    k: int,
    beta: np.ndarray,
    eta: np.ndarray,
) -> None:
    n = Z.shape[1]
    weight, residual = np.empty((n, LANES), f32), np.empty((n, LANES), f32)
    hessian, step = np.empty((k, k, LANES), f32), np.empty((k, LANES), f32)
    gradient, total = np.empty((k, LANES), f32), np.empty(LANES, f32)
    moving, rate = np.ones(LANES, f32), np.empty(LANES, f32)
    for _ in range(40):
        for i in range(n):
            for b in range(LANES):
                p = sigmoid(eta[i, b])
                weight[i, b] = train[i, b] * p * (f32(1) - p)
                residual[i, b] = train[i, b] * (y[i, b] - p)
        if Z.ndim == 2:
            _shared_derivatives(Z, pairs, weight, residual, gradient, hessian)
        else:
            _own_derivatives(Z, weight, residual, gradient, hessian)
        for j in range(k):
            for b in range(LANES):
                gradient[j, b] -= ridge[j] * beta[j, b]
                hessian[j, j, b] += ridge[j] + f32(1e-4)
        solve(hessian, gradient, step)
        lane_dot(step, gradient, total)  # the Newton decrement: twice the loss still to be gained
        for b in range(LANES):
            # Far from the optimum a full step can overshoot; this damps it.
            rate[b] = moving[b] * min(f32(1), f32(4) / np.sqrt(abs(total[b]) + f32(1e-12)))
            moving[b] *= f32(total[b] > f32(2e-3))
        for j in range(k):
            for b in range(LANES):
                step[j, b] *= rate[b]
                beta[j, b] += step[j, b]
        if Z.ndim == 2:
            np.dot(Z[:k].T, beta[:k], eta)
        else:
            for j in range(k):
                for i in range(n):
                    for b in range(LANES):
                        eta[i, b] += step[j, b] * Z[j, i, b]
        if moving.sum() == 0:
            return


@kernel
def _shared_derivatives(
    Z: np.ndarray,
    pairs: np.ndarray,
    weight: np.ndarray,
    residual: np.ndarray,
    gradient: np.ndarray,
    hessian: np.ndarray,
) -> None:
    k = len(gradient)
    np.dot(Z[:k], residual, gradient)
    packed = np.dot(pairs[: k * (k + 1) // 2], weight)
    for j in range(k):
        for c in range(j + 1):
            for b in range(LANES):
                hessian[j, c, b] = packed[j * (j + 1) // 2 + c, b]


@kernel
def _own_derivatives(
    Z: np.ndarray,
    weight: np.ndarray,
    residual: np.ndarray,
    gradient: np.ndarray,
    hessian: np.ndarray,
) -> None:
    scaled = np.empty_like(weight)
    for j in range(len(gradient)):
        lane_dot(Z[j], residual, gradient[j])
        for i in range(len(weight)):
            for b in range(LANES):
                scaled[i, b] = weight[i, b] * Z[j, i, b]
        for c in range(j + 1):
            lane_dot(Z[c], scaled, hessian[j, c])


@kernel
def lane_dot(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    n = len(left)
    out[:] = 0
    for i in range(0, n - 3, 4):
        for b in range(LANES):
            out[b] += (
                left[i, b] * right[i, b]
                + left[i + 1, b] * right[i + 1, b]
                + left[i + 2, b] * right[i + 2, b]
                + left[i + 3, b] * right[i + 3, b]
            )
    for i in range(n - n % 4, n):
        for b in range(LANES):
            out[b] += left[i, b] * right[i, b]


@kernel
def solve(matrix: np.ndarray, rhs: np.ndarray, out: np.ndarray) -> None:
    """Solve by Cholesky, overwriting the lower triangle of `matrix`."""
    k = len(rhs)
    for j in range(k):
        for b in range(LANES):
            out[j, b] = rhs[j, b]
    for j in range(k):
        for b in range(LANES):
            matrix[j, j, b] = np.sqrt(max(matrix[j, j, b], f32(1e-6)))
            out[j, b] /= matrix[j, j, b]
        for r in range(j + 1, k):
            for b in range(LANES):
                matrix[r, j, b] /= matrix[j, j, b]
                out[r, b] -= matrix[r, j, b] * out[j, b]
            for c in range(j + 1, r + 1):
                for b in range(LANES):
                    matrix[r, c, b] -= matrix[r, j, b] * matrix[c, j, b]
    for j in range(k - 1, -1, -1):
        for r in range(j + 1, k):
            for b in range(LANES):
                out[j, b] -= matrix[r, j, b] * out[r, b]
        for b in range(LANES):
            out[j, b] /= matrix[j, j, b]
