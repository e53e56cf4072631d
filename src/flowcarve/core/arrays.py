"""Array types, column scaling and seeded random streams."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]
Rng = np.random.Generator
COLLINEAR = 1e-5  # what is left of a unit column that others span


def centred(X: Floats) -> Floats:
    """Less its column means. A constant column becomes exactly 0, not rounding error."""
    return (X - X.mean(axis=0)) * (X[0] != X).any(axis=0)


def less_mean(y: Floats, intercept: bool) -> Floats:
    """What is left of each response, along the last axis, once any intercept is fitted."""
    return y - y.mean(axis=-1, keepdims=True) if intercept else y


def with_intercept(Z: Floats, intercept: bool) -> Floats:
    return np.column_stack([np.ones(len(Z)), Z]) if intercept else Z


def project_out(X: Floats, basis: Floats) -> Floats:
    """What the orthonormal columns of `basis` leave of the columns of X."""
    if not basis.shape[1]:
        return X
    # In X's own layout, since a transposed batch of responses is slow to subtract from otherwise.
    return X - ((X.T @ basis) @ basis.T).T if X.flags.f_contiguous else X - basis @ (basis.T @ X)


def standardise(X: Floats, centre: bool = True) -> Floats:
    """Columns with mean square 1, or 0 if they are constant."""
    X = centred(X) if centre else X
    spread = np.sqrt((X**2).mean(axis=0))
    return X / np.where(spread > 0, spread, 1)


def spans(X: Floats, column: Floats) -> bool:
    """Whether a column of mean square 1 is a combination of those of X."""
    return bool(np.mean((column - X @ np.linalg.lstsq(X, column)[0]) ** 2) < 1e-10)


def independent(X: Floats, least: float = COLLINEAR) -> Bools:
    """Return a mask of the columns of which the earlier ones leave a length over `least`."""
    if len(X) > 2 * X.shape[1] > 0:
        X = np.asarray(np.linalg.qr(X, mode="r"))  # the same lengths and angles, in fewer rows
    basis, found, count = np.empty((min(X.shape), len(X))), np.zeros(X.shape[1], dtype=bool), 0
    for j, column in enumerate(X.T):
        rest = project_out(project_out(column, basis[:count].T), basis[:count].T)
        if (length := np.linalg.norm(rest)) > least:
            basis[count], found[j], count = rest / length, True, count + 1
    return found


def batches(rows: np.ndarray, size: int) -> list[np.ndarray]:
    return np.split(rows, range(size, len(rows), size))


def seed_for(*labels: object) -> int:
    """A 63-bit seed that depends on the labels alone, never on the order of work."""
    digest = hashlib.blake2b("/".join(map(str, labels)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def stream(*labels: object) -> Rng:
    """The random stream named by the labels."""
    return np.random.default_rng(seed_for(*labels))
