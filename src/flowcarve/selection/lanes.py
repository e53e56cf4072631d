"""Shared by the compiled kernels, which work on LANES responses at once.

The response is the last, contiguous axis of every array, so inner loops compile to SIMD. A lane
stops changing once it has converged: no response's answer depends on its neighbours in a batch.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np

LANES = 64
F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    options = {"reassoc", "contract", "arcp", "nsz", "nnan", "ninf"}
    return numba.njit(cache=True, fastmath=options, error_model="numpy", nogil=True)(function)


def to_lanes(rows: np.ndarray, dtype: type) -> np.ndarray:
    """(batch, n) to (blocks, n, LANES). The last row fills the spare lanes."""
    padded = np.concatenate([rows, np.repeat(rows[-1:], -len(rows) % LANES, axis=0)])
    blocks = padded.reshape(-1, LANES, rows.shape[1]).transpose(0, 2, 1)
    return np.ascontiguousarray(blocks, dtype=dtype)


def from_lanes(blocks: np.ndarray, count: int) -> np.ndarray:
    """(blocks, k, LANES) to (count, k)."""
    return blocks.transpose(0, 2, 1).reshape(-1, blocks.shape[1])[:count]


@kernel
def sigmoid(x: np.float32) -> np.float32:
    """The logistic function to about 1e-6, in arithmetic that vectorises (libm's exp does not)."""
    one = np.float32(1)
    r = min(max(x, np.float32(-20)), np.float32(20)) * np.float32(-1 / 32)
    e = np.float32(1 / 120) + r * (np.float32(1 / 720) + r * np.float32(1 / 5040))
    e = one + r * (
        one + r * (np.float32(0.5) + r * (np.float32(1 / 6) + r * (np.float32(1 / 24) + r * e)))
    )
    e = e * e
    e = e * e
    e = e * e
    e = e * e
    return one / (one + e * e)
