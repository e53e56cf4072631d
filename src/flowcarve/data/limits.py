"""The largest table that is analysed."""

from flowcarve.errors import FlowcarveError

MOST_ROWS = 200_000
MOST_COLUMNS = 50_000
MOST_VALUES = 100_000_000


def check_size(rows: int, columns: int, what: str = "X") -> None:
    for count, most, unit in (
        (rows, MOST_ROWS, "rows"),
        (columns, MOST_COLUMNS, "columns"),
        (rows * columns, MOST_VALUES, "values"),
    ):
        if count > most:
            raise FlowcarveError(f"{what} has {count:,} {unit}; the limit is {most:,}.")
