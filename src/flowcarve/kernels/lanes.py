"""Shared by the compiled kernels, which work on LANES responses at once.

The response is the last, contiguous axis of every array, so inner loops compile to SIMD. A lane
stops changing once it has converged: no response's answer depends on its neighbours in a batch.
"""

import hashlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np

LANES = 64
F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile on first use, and cache the machine code if any folder can be written to."""
    fastmath = {"reassoc", "contract", "arcp", "nsz", "nnan", "ninf"}
    jit = partial(numba.njit, fastmath=fastmath, error_model="numpy", nogil=True)
    # numba notices an edit to the kernel's own file only, though it builds in the kernels that
    # this one calls. Its cache files are named after the function, so the name covers them all.
    function.__qualname__ += f"_{_sources_hash()}"
    try:
        return jit(cache=True)(function)
    except RuntimeError:  # numba found no folder for its cache
        return jit(cache=False)(function)


@cache
def _sources_hash() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.parent.glob("*/*.py")))
    return hashlib.sha256(b"".join(text for text in sources if b"@kernel" in text)).hexdigest()[:8]


def to_lanes(rows: np.ndarray, dtype: type) -> np.ndarray:
    """(batch, n) to (blocks, n, LANES). The last row fills the spare lanes."""
    padded = np.concatenate([rows, np.repeat(rows[-1:], -len(rows) % LANES, axis=0)])
    blocks = padded.reshape(-1, LANES, rows.shape[1]).transpose(0, 2, 1)
    return np.ascontiguousarray(blocks, dtype=dtype)


def from_lanes(blocks: np.ndarray, count: int) -> np.ndarray:
    """(blocks, k, LANES) to (count, k)."""
    return blocks.transpose(0, 2, 1).reshape(len(blocks) * LANES, blocks.shape[1])[:count]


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


@kernel
def settle(moving: np.ndarray, worst: np.ndarray, scale: np.ndarray, tolerance: float) -> bool:
    """Freeze the lanes that have converged; true when all have."""
    unfinished = False
    for b in range(LANES):
        moving[b] *= worst[b] > tolerance * scale[b]
        unfinished |= moving[b] > 0
    return not unfinished
