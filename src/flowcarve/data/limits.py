"""The largest table that is analysed."""

from flowcarve.core.errors import FlowcarveError

MOST_ROWS = 200_000
MOST_COLUMNS = 50_000
MOST_VALUES = 100_000_000
MOST_BYTES = 1_000_000_000  # of a file, unpacked
WIDEST = 1e75  # no column's largest size is beyond this or its inverse, so squared ratios fit
MOST_ABOVE = 50  # rows of a file that may be its title and its header


def check_size(rows: int, columns: int, what: str = "X") -> None:
    for count, most, unit in (
        (rows, MOST_ROWS, "rows"),
        (columns, MOST_COLUMNS, "columns"),
        (rows * columns, MOST_VALUES, "values"),
    ):
        if count > most:
            raise FlowcarveError(f"{what} has {count:,} {unit}; the limit is {most:,}.")


def check_scale(size: float, what: str) -> None:
    """`size` is the largest absolute value."""
    if size > WIDEST or 0 < size < 1 / WIDEST:
        raise FlowcarveError(
            f"{what} has a size of {size:.3g}; the limits are {1 / WIDEST:g} and {WIDEST:g}. "
            "Change its units."
        )


def check_bytes(size: int, what: object) -> None:
    if size > MOST_BYTES:
        raise FlowcarveError(
            f"{what} holds over {size // 10**6:,} MB once unpacked; the limit is "
            f"{MOST_BYTES // 10**6:,} MB."
        )


def too_many_rows(most: int, what: object) -> FlowcarveError:
    """For a file that was not read to its end."""
    return FlowcarveError(f"{what} has more than {most:,} rows; the limit is {most:,}.")
