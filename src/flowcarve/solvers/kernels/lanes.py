"""Shared by the compiled kernels, which work on LANES responses at once.

The response is the last axis of every array, which `packs` turns into one SIMD value. A lane stops
changing once it has converged: no response's answer depends on its neighbours in a batch.
"""

import hashlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np

from flowcarve.solvers.kernels.packs import LANES

F = TypeVar("F", bound=Callable[..., Any])
_FASTMATH = {"reassoc", "contract", "arcp", "nsz", "nnan", "ninf"}
_jit = partial(numba.njit, fastmath=_FASTMATH, error_model="numpy", nogil=True)


def kernel(function: F) -> F:
    """Compile on first use, and cache the machine code if any folder can be written to."""
    # numba notices an edit to the kernel's own file only, though it builds in the kernels that
    # this one calls. Its cache files are named after the function, so the name covers them all.
    function.__qualname__ += f"_{_sources_hash()}"
    try:
        return _jit(cache=True)(function)
    except RuntimeError:  # numba found no folder for its cache
        return _jit(cache=False)(function)


def internal(function: F) -> F:
    """For a function that only kernels call. It may take and return packs."""
    return _jit(no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)


def inline(function: F) -> F:
    """An `internal` function so short that a call would cost more than its work."""
    return _jit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)(function)


@cache
def _sources_hash() -> str:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:8]


def to_lanes(rows: np.ndarray, dtype: type) -> np.ndarray:
    """(batch, n) to (blocks, n, LANES). The last row fills the spare lanes."""
    padded = np.concatenate([rows, np.repeat(rows[-1:], -len(rows) % LANES, axis=0)])
    blocks = padded.reshape(-1, LANES, rows.shape[1]).transpose(0, 2, 1)
    return np.ascontiguousarray(blocks, dtype=dtype)


def from_lanes(blocks: np.ndarray, count: int) -> np.ndarray:
    """(blocks, ..., LANES) to (count, ...)."""
    return np.moveaxis(blocks, -1, 1).reshape(len(blocks) * LANES, *blocks.shape[1:-1])[:count]
