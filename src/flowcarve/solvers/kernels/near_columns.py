"""Find the few columns of a wide X that could enter a lasso, without multiplying by all of X.

Let u be the residual over the penalty. A column x is out of the model as long as |x'u| < 1. So the
column's slack, (1 - |x'u|) / |x|, is how far u must move before the column can enter.

A screening finds every slack at one u, its centre. The columns whose slack is under some radius are
near. While u stays within that radius of the centre, no other column can enter. The suspects
are those near columns that have not yet been ruled out at the present u.

The screening works from columns that are rounded to one byte an entry, which fit in the processor's
cache, and from u rounded to two bytes. It allows for the most that this could change a slack, so no
column is ever missed. The rounded entries are stored in pairs, as `packs.add_pairs` takes them.
"""

from typing import NamedTuple

import numpy as np

from flowcarve.solvers.kernels.lanes import inline, internal
from flowcarve.solvers.kernels.packs import (
    LANES,
    Packs,
    add_pairs,
    bits,
    in_parts,
    lowest_bit,
    pack,
    single,
    total,
    whole_zero,
    zero,
)

BLOCK = 4 * LANES  # a screening takes this many columns at once
LARGEST_ENTRY = 32_767  # of u, once it is rounded
SHORT_ROUNDING = 1e-4  # the most that single precision can change a slack, if u has length 1
SPARE_NEAR = 0.25  # times the root of the size of X: the columns that should be near, but not in


class WideColumns(NamedTuple):
    """The columns of X. They are padded with zeros to whole packs of rows, and to whole blocks.

    Attributes:
        exact: The columns over `scale`, each in a row.
        short: The columns over their lengths, in single precision.
        rounded: The columns over their lengths, as whole multiples of their `units`. An entry holds
            the bytes of two rows, and the shape is (blocks, pairs of rows, BLOCK).
        units: What a 1 in `rounded` stands for, in each column.
        limits: One over each column's length, which is its slack where u is 0.
        rounding: The most that all the rounding can change a slack, if u has length 1.
        scale: A power of 2 near the greatest length, which keeps all in single precision's range.
    """

    exact: np.ndarray
    short: np.ndarray
    rounded: np.ndarray
    units: np.ndarray
    limits: np.ndarray
    rounding: float
    scale: float


class Near(NamedTuple):
    """The outcome of a screening.

    Attributes:
        size: Its one entry is the number of near columns.
        columns: Their indices, in rising order.
        slacks: The least that their slacks can be.
        centre: The u at which the slacks were found.
        radii: The radius of this screening, and the one that the next should have.
    """

    size: np.ndarray
    columns: np.ndarray
    slacks: np.ndarray
    centre: np.ndarray
    radii: np.ndarray


class Space(NamedTuple):
    """Working space.

    Attributes:
        entries: The rounded entries of u.
        pairs: The same memory, as half as many integers of twice the size.
        slacks: The slacks of one block of columns.
        short_u: u in single precision.
        suspects: The indices of the suspects. Its spare entries must be valid indices too.
    """

    entries: np.ndarray
    pairs: np.ndarray
    slacks: np.ndarray
    short_u: np.ndarray
    suspects: np.ndarray


@inline
def distance(near: Near, u: Packs) -> float:
    """Return the distance of u from the centre."""
    centre = in_parts(near.centre)
    squares = pack(0.0)
    for i in range(len(u)):
        squares += (u[i] - centre[i]) * (u[i] - centre[i])
    return float(np.sqrt(total(squares)))


@inline
def list_suspects(near: Near, moved: float, is_active: np.ndarray, suspects: np.ndarray) -> int:
    """List the near columns that could have entered once u has `moved`, and return their number."""
    count = np.uintp(0)
    bound = np.float32(moved)
    for place in range(near.size[0]):
        j = near.columns[place]
        suspects[count] = j  # if it is not counted, the next one overwrites it
        count += np.uintp((near.slacks[place] <= bound) & ~is_active[j])
    return int(np.intp(count))


@inline
def clear_suspects(columns: WideColumns, u: Packs, count: int, space: Space) -> int:
    """Keep those of the `count` suspects whose slack at u may be under 0, and return their number.

    It works in single precision, and on four columns at once, which keeps the processor busy.
    """
    suspects, limits = space.suspects, columns.limits
    short_u, short = in_parts(space.short_u), in_parts(columns.short)
    squares = pack(0.0)
    for i in range(len(u)):
        short_u[i] = single(u[i])
        squares += u[i] * u[i]
    error = np.float32(SHORT_ROUNDING * np.sqrt(total(squares)))
    kept = 0
    for place in range(0, count, 4):
        four = suspects[place], suspects[place + 1], suspects[place + 2], suspects[place + 3]
        first = second = third = fourth = zero()
        for i in range(len(u)):
            first += short[four[0], i] * short_u[i]
            second += short[four[1], i] * short_u[i]
            third += short[four[2], i] * short_u[i]
            fourth += short[four[3], i] * short_u[i]
        slacks = (
            limits[four[0]] - abs(total(first)),
            limits[four[1]] - abs(total(second)),
            limits[four[2]] - abs(total(third)),
            limits[four[3]] - abs(total(fourth)),
        )
        if min(slacks) < error:
            for offset in range(min(4, count - place)):
                suspects[kept] = four[offset]
                kept += slacks[offset] < error
    return kept


@internal
def screen(columns: WideColumns, u: Packs, active: int, near: Near, space: Space) -> None:
    """Make u the centre of `near`. The fit has this many `active` columns."""
    squares = pack(1e-300)
    for i in range(len(u)):
        in_parts(near.centre)[i] = u[i]
        squares += u[i] * u[i]
    length = np.sqrt(total(squares))
    for row in range(len(near.centre)):
        space.entries[row] = np.int32(near.centre[row] * (LARGEST_ENTRY / length))
    unit = np.float32(length / LARGEST_ENTRY)
    error = np.float32(columns.rounding * length)
    radius = near.radii[1]
    rounded = in_parts(columns.rounded)
    units, limits = in_parts(columns.units), in_parts(columns.limits)
    count = 0
    for block in range(len(rounded)):
        # Four sums at once keep the processor busy.
        first = second = third = fourth = whole_zero()
        for row in range(rounded.shape[1]):
            first = add_pairs(first, rounded[block, row, 0], space.pairs[row])
            second = add_pairs(second, rounded[block, row, 1], space.pairs[row])
            third = add_pairs(third, rounded[block, row, 2], space.pairs[row])
            fourth = add_pairs(fourth, rounded[block, row, 3], space.pairs[row])
        are_near = np.uint64(0)  # a bit for each column of the block
        for part, product in enumerate((first, second, third, fourth)):
            gradients = abs(single(product)) * units[4 * block + part] * unit
            slacks = limits[4 * block + part] - gradients - error
            in_parts(space.slacks)[part] = slacks
            are_near |= bits(slacks < np.float32(radius)) << np.uint64(part * LANES)
        while are_near:
            near.columns[count] = block * BLOCK + lowest_bit(are_near)
            near.slacks[count] = space.slacks[lowest_bit(are_near)]
            count += 1
            are_near &= are_near - np.uint64(1)
    near.size[0] = count
    # A larger radius needs fewer screenings, but makes more columns near.
    wanted = active + SPARE_NEAR * np.sqrt(columns.exact.size)
    near.radii[0] = radius
    near.radii[1] = radius * np.sqrt(np.sqrt(min(max(wanted / (count + 1), 0.3), 2.0)))


@inline
def copy_near(near: Near, other: Near) -> None:
    """Make `other` the same as `near`."""
    other.size[0] = near.size[0]
    for place in range(near.size[0]):
        other.columns[place] = near.columns[place]
        other.slacks[place] = near.slacks[place]
    for i in range(len(near.centre)):
        other.centre[i] = near.centre[i]
    other.radii[0] = near.radii[0]
    other.radii[1] = near.radii[1]
