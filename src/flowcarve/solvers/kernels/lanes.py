"""The decorators that compile the kernels, and the array layout for several responses at once.

Many kernels work on a block of LANES responses at once, and each response's place in its block is a
lane. The lane is the last axis of an array, which `packs` turns into one SIMD value. A lane stops
changing once it has converged, so no response's answer depends on its neighbours in a batch.
"""

import hashlib
import math
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import DTypeLike

from flowcarve.solvers.kernels.packs import LANES

F = TypeVar("F", bound=Callable[..., Any])
# The compiler may reorder and fuse arithmetic, and assume that no value is NaN or infinite.
_FASTMATH = {"reassoc", "contract", "arcp", "nsz", "nnan", "ninf"}
# With NumPy's error model, a division by 0 raises no exception. `nogil` lets threads run at once.
_jit = partial(numba.njit, fastmath=_FASTMATH, error_model="numpy", nogil=True)


def kernel(function: F, **options: Any) -> F:
    """Return `function` as a kernel, which Python can call with plain arrays.

    It is compiled on first use, and the machine code is cached if any folder can be written to.
    """
    # A kernel's cached code includes the kernels that it calls, but numba notices an edit only to
    # its own file. The cache is named after the function, so a hash of all the files in that name
    # makes any edit compile it again.
    function.__qualname__ += f"_{_sources_hash()}"
    try:
        return _jit(cache=True, **options)(function)
    except RuntimeError:  # numba found no folder for its cache
        return _jit(cache=False, **options)(function)


def kernel_in_place(function: F) -> F:
    """Return a kernel that makes no arrays, and only fills in those that it is given.

    It need not count references to them, which would cost more than many of its small steps do.
    """
    return kernel(function, _nrt=False)


def internal(function: F) -> F:
    """Return `function` compiled for calls from kernels only. It may take and return packs."""
    return _jit(no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)


def inline(function: F) -> F:
    """Return `function` as `internal` does, but always inlined, for when a call costs too much."""
    return _jit(no_cpython_wrapper=True, no_cfunc_wrapper=True, forceinline=True)(function)


@cache
def _sources_hash() -> str:
    """Return a short hash of all the source files in this folder."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:8]


def to_lanes(rows: np.ndarray, dtype: type) -> np.ndarray:
    """Return `rows`, (batch, n), as (blocks, n, LANES). The last row fills the spare lanes."""
    spare = -len(rows) % LANES
    padded = np.concatenate([rows, np.repeat(rows[-1:], spare, axis=0)])
    blocks = padded.reshape(-1, LANES, rows.shape[1]).transpose(0, 2, 1)
    return np.ascontiguousarray(blocks, dtype=dtype)


def from_lanes(blocks: np.ndarray, count: int) -> np.ndarray:
    """Return `blocks`, (blocks, ..., LANES), as (count, ...), without the spare lanes."""
    return np.moveaxis(blocks, -1, 1).reshape(len(blocks) * LANES, *blocks.shape[1:-1])[:count]


def padded(vectors: np.ndarray) -> np.ndarray:
    """Return `vectors` with zeros after each, so that their last axis fills whole packs."""
    *leading, size = vectors.shape
    longer = aligned_zeros(*leading, size + -size % LANES, dtype=vectors.dtype)
    longer[..., :size] = vectors
    return longer


def aligned_zeros(*shape: int, dtype: DTypeLike = float) -> np.ndarray:
    """Return zeros that start at a line of the processor's cache, as suits packs."""
    size = math.prod(shape)
    space = np.zeros(size + 64, dtype)
    start = -space.ctypes.data % 64 // space.itemsize
    return space[start : start + size].reshape(shape)
