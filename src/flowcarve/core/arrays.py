"""Array types, small operations on columns, and seeded random streams.

A random stream is named by labels, such as `stream(seed, "sampling")`. The same labels always give
the same numbers, so changing a label changes results.
"""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Rng = np.random.Generator
COLLINEAR = 1e-5  # a unit column counts as spanned by others if its residual is this short


def centred(X: Floats) -> Floats:
    """Return X less its column means. A constant column becomes exactly 0, not rounding error."""
    return (X - X.mean(axis=0)) * (X[0] != X).any(axis=0)


def less_mean(y: Floats, intercept: bool) -> Floats:
    """Return each response less its mean along the last axis, if there is an intercept."""
    return y - y.mean(axis=-1, keepdims=True) if intercept else y


def with_intercept(Z: Floats, intercept: bool) -> Floats:
    """Return Z with a column of ones in front if `intercept` is true, and otherwise Z itself."""
    return np.column_stack([np.ones(len(Z)), Z]) if intercept else Z


def project_out(X: Floats, basis: Floats) -> Floats:
    """Return the residuals of the columns of X on the orthonormal columns of `basis`."""
    if not basis.shape[1]:
        return X
    # Work in X's own layout, since a transposed batch of responses is otherwise slow to subtract.
    if X.flags.f_contiguous:
        return X - ((X.T @ basis) @ basis.T).T
    return X - basis @ (basis.T @ X)


def standardise(X: Floats, centre: bool = True) -> Floats:
    """Return the columns, centred if `centre`, at mean square 1. A column of zeros stays 0."""
    X = centred(X) if centre else X
    spread = np.sqrt((X**2).mean(axis=0))
    return X / np.where(spread > 0, spread, 1)


def spans(X: Floats, column: Floats) -> bool:
    """Return whether a column of mean square 1 is a linear combination of those of X."""
    residual = column - X @ np.linalg.lstsq(X, column)[0]
    return bool(np.mean(residual**2) < 1e-10)


def independent(X: Floats, least: float = COLLINEAR) -> Bools:
    """Return a mask of the columns whose residual on the earlier ones is longer than `least`."""
    if len(X) > 2 * X.shape[1] > 0:
        X = np.asarray(np.linalg.qr(X, mode="r"))  # the same lengths and angles, in fewer rows
    basis = np.empty((min(X.shape), len(X)))
    is_independent = np.zeros(X.shape[1], dtype=bool)
    count = 0
    for j, column in enumerate(X.T):
        # Gram-Schmidt. The second projection removes the rounding error of the first.
        residual = project_out(project_out(column, basis[:count].T), basis[:count].T)
        length = np.linalg.norm(residual)
        if length > least:
            basis[count] = residual / length
            is_independent[j] = True
            count += 1
    return is_independent


def batches(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """Return the rows in consecutive batches of `size`. The last may be smaller."""
    return np.split(rows, range(size, len(rows), size))


def seed_for(*labels: object) -> int:
    """Return a 63-bit seed that depends on the labels alone, never on the order of work.

    The labels are joined as text, so 1 and "1" give the same seed.
    """
    digest = hashlib.blake2b("/".join(map(str, labels)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def stream(*labels: object) -> Rng:
    """Return the random stream that the labels name."""
    return np.random.default_rng(seed_for(*labels))
