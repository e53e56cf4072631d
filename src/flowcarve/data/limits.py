"""The limits on the size of a table or a file, and on the scale of its numbers."""

from flowcarve.core.errors import FlowcarveError

MOST_ROWS = 200_000
MOST_COLUMNS = 50_000
MOST_VALUES = 100_000_000
MOST_BYTES = 1_000_000_000  # of a file, unpacked
# A column's largest absolute value lies between 1 / WIDEST and WIDEST, so that squared ratios of
# columns fit in a float.
WIDEST = 1e75
MOST_ABOVE = 50  # rows at the top of a file that may be its title and its header


def check_size(rows: int, columns: int, what: str = "X") -> None:
    """Refuse a table with too many rows, columns or values. `what` names it in the message."""
    for count, most, unit in (
        (rows, MOST_ROWS, "rows"),
        (columns, MOST_COLUMNS, "columns"),
        (rows * columns, MOST_VALUES, "values"),
    ):
        if count > most:
            raise FlowcarveError(f"{what} has {count:,} {unit}; the limit is {most:,}.")


def check_scale(size: float, what: str) -> None:
    """Refuse numbers that are too large or too small. `size` is their largest absolute value."""
    if size > WIDEST or 0 < size < 1 / WIDEST:
        raise FlowcarveError(
            f"{what} has a size of {size:.3g}; the limits are {1 / WIDEST:g} and {WIDEST:g}. "
            "Change its units."
        )


def check_bytes(size: int, what: object) -> None:
    """Refuse a file that holds too many bytes once it is unpacked."""
    if size > MOST_BYTES:
        raise FlowcarveError(
            f"{what} holds over {size // 10**6:,} MB once unpacked; the limit is "
            f"{MOST_BYTES // 10**6:,} MB."
        )


def too_many_rows(most: int, what: object) -> FlowcarveError:
    """Return the error for a file that has too many rows, and so was not read to its end."""
    return FlowcarveError(f"{what} has more than {most:,} rows; the limit is {most:,}.")
