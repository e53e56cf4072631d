"""A table as a paper shows it: levels under their factor's name, and only useful digits.

The exports and the forest plot share this layout. Each printed line is an entry, or `TableLine`.
Entries come in blocks: a block is one coefficient, or a factor's heading followed by its levels.

Some families report odds, rate or hazard ratios, which are the exponentials of the coefficients.
A ratio can be beyond the range of a float, so its text is made from the coefficient itself.
"""

from dataclasses import dataclass
from functools import partial
from math import exp, floor, inf, isfinite, isnan, log, log10, nan
from typing import Any

import pandas as pd

from flowcarve.analysis.findings import Findings
from flowcarve.core.number_text import interval_text, number_text, p_text
from flowcarve.models import families
from flowcarve.report.text_tables import has_corrections

LARGEST_EXPONENT = 700  # the largest power of e that is computed; a float overflows near 709
MOST_DECIMALS = 5  # a number below 0.001 that needs more, or one from 1e7 up, gets an exponent


@dataclass(frozen=True)
class TableLine:
    """One printed line of a table: a coefficient, a factor's heading, or a reference level.

    Attributes:
        label: The text in the first column.
        row: The coefficient's row of the findings' table. A heading or a reference level has none.
        test: For a heading, the row of the findings' `terms` that tests all the factor's levels
            together. A factor of one column has none.
        is_heading: Whether the line is a factor's heading.
        is_level: Whether the line is one of a factor's levels, which may be its reference.
    """

    label: str
    row: Any = None
    test: Any = None
    is_heading: bool = False
    is_level: bool = False

    @property
    def is_flagged(self) -> bool:
        """Whether the line's row or test has a status other than "ok"."""
        return any(part is not None and part.status != "ok" for part in (self.row, self.test))


# Blocks of entries


def plain_blocks(table: pd.DataFrame) -> list[list[TableLine]]:
    """Return a block for each row of the table, with no levels gathered under a factor."""
    return [[TableLine(str(row.term), row)] for row in table.itertuples()]


def blocks_of(findings: Findings) -> list[list[TableLine]]:
    """Return the findings' table in blocks: a single row, or a factor's heading and its levels."""
    details = findings.details
    tests = {test.term: test for test in findings.terms.itertuples()}
    references = details.references
    blocks: list[list[TableLine]] = []
    # `owners` has the term of each row, and `references` has the reference levels of each factor.
    for row, term in zip(findings.table.itertuples(), details.owners, strict=True):
        if term not in references:
            blocks.append([TableLine(str(row.term), row)])
            continue
        factor = _factor_name(term)
        if not (blocks and blocks[-1][0].is_heading and blocks[-1][0].label == factor):
            # `df` is the number of the term's columns that are tested together.
            test = tests[term] if term in tests and tests[term].df > 1 else None
            heading = TableLine(factor, test=test, is_heading=True)
            reference = TableLine(", ".join(references[term]), is_level=True)
            blocks.append([heading, reference])
        level = row.term[len(term) + 1 : -1]  # the column is named "term[level]"
        blocks[-1].append(TableLine(level, row, is_level=True))
    return blocks


def _factor_name(term: str) -> str:
    """Return a factor's name, without any C(...) that a formula put around it."""
    if not (term.startswith("C(") and term.endswith(")")):
        return term
    first_argument = term[2:-1].partition(",")[0]
    return first_argument.strip("`")


# The cells of an entry


def reported(row: Any) -> float:
    """Return the estimate to report, which is the corrected one if the row has that."""
    corrected = getattr(row, "corrected_estimate", nan)
    return float(row.estimate if isnan(corrected) else corrected)


def cells(entry: TableLine, as_ratio: bool) -> list[str]:
    """Return an entry's five cells as text.

    They are the `reported` estimate, the selective interval and p-value, and the naive interval and
    p-value.
    """
    row = entry.row
    if row is None:
        estimate = "Reference" if entry.is_level else ""
        if entry.test is None:
            return [estimate, "", "", "", ""]
        return [estimate, "", p_text(entry.test.p_value), "", p_text(entry.test.naive_p_value)]
    text = partial(value_text, row, as_ratio)

    def interval(low: float, high: float) -> str:
        return "" if isnan(low) else f"({text(low)}, {text(high)})"

    return [
        text(reported(row)),
        interval(row.ci_low, row.ci_high),
        p_text(row.p_value),
        interval(row.naive_ci_low, row.naive_ci_high),
        p_text(row.naive_p_value),
    ]


def value_text(row: Any, as_ratio: bool, value: float) -> str:
    """Return a value, or its ratio, with the digits that suit its row, or "" if it is missing."""
    if isnan(value):
        return ""
    if as_ratio and LARGEST_EXPONENT < abs(value) < inf:
        return power_text(value)
    shown = exp(value) if as_ratio else value
    return _format_number(shown, _decimals_for(row, as_ratio), as_ratio)


def _decimals_for(row: Any, as_ratio: bool) -> int:
    """Return the number of decimals that shows about two digits of the row's standard error.

    That error is taken as a quarter of the naive interval's length, or as half of it for a ratio.
    The number is negative if the error is 100 or more. A ratio has at least two decimals.
    """
    low, high = row.naive_ci_low, row.naive_ci_high
    if as_ratio:
        low, high = exp(min(low, 50)), exp(min(high, 50))
        error = (high - low) / 2
        fewest = 2
    else:
        error = (high - low) / 4
        fewest = -300  # in effect, no limit
    decimals = 1 - floor(log10(error)) if 0 < error < inf else 2
    return max(decimals, fewest)


def _format_number(value: float, decimals: int, is_ratio: bool) -> str:
    """Return a number with about this many decimals, or with an exponent if it is extreme."""
    if not isfinite(value):
        return "-∞" if value < 0 else "∞"
    magnitude = floor(log10(abs(value))) if value else 0
    if is_ratio and value:
        if magnitude < 1 or decimals > 2:
            decimals = max(decimals, 1 - magnitude)  # a ratio keeps two significant digits
        else:
            decimals = max(2 - magnitude, 0)  # a large one needs no more than three
    is_huge = magnitude >= 7
    is_tiny = magnitude < -3 and max(decimals, -magnitude) > MOST_DECIMALS
    if is_huge or is_tiny:
        most = 2 if is_ratio else 12
        mantissa_decimals = min(max(magnitude + decimals, 1), most)
        return f"{value:.{mantissa_decimals}e}"
    decimals = min(max(decimals, 0), 15)
    text = f"{value:.{decimals}f}"
    if value and not float(text):  # it rounded to 0, but its sign may matter
        return f"{value:.{-magnitude}f}"
    return text


# Ratios


def ratio_name(findings: Findings) -> str:
    """Return what the exponential of a coefficient is called, such as "hazard ratio".

    It is empty if the family has no ratios, or if nothing was selected.
    """
    details = findings.details
    words = families.named(details.family).words
    if findings.table.empty or not words.ratio:
        return ""
    # The rows are then levels' own values, such as odds, but a kept term's row is still a ratio.
    if details.are_means:
        return f"{words.level}, or {words.ratio}" if details.kept else words.level
    return words.ratio


def ratio_table(findings: Findings) -> pd.DataFrame:
    """Return the estimates and intervals as ratios, in a table of text."""
    table = findings.table
    naive = table.naive_ci_low, table.naive_ci_high
    shown = pd.DataFrame({"Term": table.term})
    shown[ratio_name(findings).capitalize()] = list(map(ratio_text, table.estimate, *naive))
    if has_corrections(table):
        shown["Corrected"] = list(map(ratio_text, table.corrected_estimate, *naive))
    shown["Selective interval"] = list(map(ratio_interval_text, table.ci_low, table.ci_high))
    shown["Naive interval"] = list(map(ratio_interval_text, *naive))
    return shown


def ratio_text(coefficient: float, low: float, high: float) -> str:
    """Return a coefficient's ratio, with the digits that the coefficient's interval calls for."""
    if abs(coefficient) > LARGEST_EXPONENT:
        return power_text(coefficient)
    span = exp(min(high, LARGEST_EXPONENT)) - exp(min(low, LARGEST_EXPONENT))
    return number_text(exp(coefficient), span)


def ratio_interval_text(low: float, high: float) -> str:
    """Return the interval of a ratio as text, from the ends of its coefficient's interval."""
    if any(LARGEST_EXPONENT < abs(end) < inf for end in (low, high)):
        return f"({power_text(low)}, {power_text(high)})"
    return interval_text(exp(low), exp(high))


def power_text(exponent: float) -> str:
    """Return e to this power as text, even if it is too large or too small for a float."""
    if not LARGEST_EXPONENT < abs(exponent) < inf:
        return f"{exp(exponent):.4g}"
    tens = exponent / log(10)
    mantissa = 10 ** (tens - floor(tens))
    return f"{mantissa:.4g}e{floor(tens):+d}"
