"""Odds, rate and hazard ratios: the exponentials of the coefficients.

A table as a paper shows it: levels under their factor's name, and only useful digits.
"""

from dataclasses import dataclass
from functools import partial
from math import exp, floor, inf, isfinite, isnan, log, log10
from typing import Any

import pandas as pd

from flowcarve.analysis.findings import Findings
from flowcarve.models import families
from flowcarve.report.text_tables import has_corrections, interval_text, number_text, p_text

LARGEST_EXPONENT = 700  # of e. A float ends near 709.


def ratio_name(result: Findings) -> str:
    """Such as "hazard ratio". It is empty if the family has none, or nothing was selected."""
    details, words = result.details, families.named(result.details.family).words
    if result.table.empty or not words.ratio:
        return ""
    if details.are_means:
        return f"{words.level}, or {words.ratio}" if details.kept else words.level
    return words.ratio


def ratio_text(coefficient: float, low: float, high: float) -> str:
    """The coefficient's ratio, with as many digits as its interval needs."""
    if abs(coefficient) > LARGEST_EXPONENT:
        return power_text(coefficient)
    span = exp(min(high, LARGEST_EXPONENT)) - exp(min(low, LARGEST_EXPONENT))
    return number_text(exp(coefficient), span)


def ratio_interval_text(low: float, high: float) -> str:
    if any(LARGEST_EXPONENT < abs(end) < inf for end in (low, high)):
        return f"({power_text(low)}, {power_text(high)})"
    return interval_text(exp(low), exp(high))


def ratio_table(result: Findings) -> pd.DataFrame:
    table = result.table
    naive = table.naive_ci_low, table.naive_ci_high
    shown = pd.DataFrame({"Term": table.term})
    shown[ratio_name(result).capitalize()] = list(map(ratio_text, table.estimate, *naive))
    if has_corrections(table):
        shown["Corrected"] = list(map(ratio_text, table.corrected_estimate, *naive))
    shown["Selective interval"] = list(map(ratio_interval_text, table.ci_low, table.ci_high))
    shown["Naive interval"] = list(map(ratio_interval_text, *naive))
    return shown


def power_text(exponent: float) -> str:
    """e to this power, which may be too large or too small for a float."""
    if not LARGEST_EXPONENT < abs(exponent) < inf:
        return f"{exp(exponent):.4g}"
    tens = exponent / log(10)
    return f"{10 ** (tens - floor(tens)):.4g}e{floor(tens):+d}"


MOST_DECIMALS = 5  # a number that needs more, or that is over 1e7, gets an exponent


@dataclass(frozen=True)
class TableLine:
    """A line of the table. A factor's heading has its `test`; a reference level has nothing."""

    label: str
    row: Any = None  # of the result's table
    test: Any = None  # a row of its `terms`
    is_heading: bool = False
    is_level: bool = False

    @property
    def is_flagged(self) -> bool:
        return any(each is not None and each.status != "ok" for each in (self.row, self.test))


def plain_blocks(table: pd.DataFrame) -> list[list[TableLine]]:
    return [[TableLine(str(row.term), row)] for row in table.itertuples()]


def blocks_of(result: Findings) -> list[list[TableLine]]:
    """A block is one row, or a factor's heading and its levels."""
    details, tests = result.details, {test.term: test for test in result.terms.itertuples()}
    references = details.references
    blocks: list[list[TableLine]] = []
    for row, term in zip(result.table.itertuples(), details.owners, strict=True):
        if term not in references:
            blocks.append([TableLine(str(row.term), row)])
            continue
        if not (blocks and blocks[-1][0].is_heading and blocks[-1][0].label == _bare(term)):
            test = tests[term] if term in tests and tests[term].df > 1 else None
            heading = TableLine(_bare(term), test=test, is_heading=True)
            blocks.append([heading, TableLine(", ".join(references[term]), is_level=True)])
        blocks[-1].append(TableLine(row.term[len(term) + 1 : -1], row, is_level=True))
    return blocks


def _bare(term: str) -> str:
    """Without a formula's C()."""
    return (
        term[2:-1].partition(",")[0].strip("`")
        if term.startswith("C(") and term.endswith(")")
        else term
    )


def cells(entry: TableLine, as_ratio: bool) -> list[str]:
    """The estimate; then the interval and the p-value, first selective and then naive."""
    if (row := entry.row) is None:
        p_values = (
            ["", ""]
            if entry.test is None
            else map(p_text, (entry.test.p_value, entry.test.naive_p_value))
        )
        first, second = p_values
        return ["Reference" * entry.is_level, "", first, "", second]
    text = partial(value_text, row, as_ratio)

    def interval(low: float, high: float) -> str:
        return "" if isnan(low) else f"({text(low)}, {text(high)})"

    naive = interval(row.naive_ci_low, row.naive_ci_high), p_text(row.naive_p_value)
    return [text(row.estimate), interval(row.ci_low, row.ci_high), p_text(row.p_value), *naive]


def value_text(row: Any, as_ratio: bool, value: float) -> str:
    """Return a value with the digits that suit its row, or nothing if it is missing."""
    if isnan(value):
        return ""
    if as_ratio and LARGEST_EXPONENT < abs(value) < inf:
        return power_text(value)
    return _number(exp(value) if as_ratio else value, _decimals(row, as_ratio), as_ratio)


def _decimals(row: Any, as_ratio: bool) -> int:
    """Enough for about two digits of the standard error. A ratio has at least two."""
    low, high = (
        exp(min(end, 50)) if as_ratio else end for end in (row.naive_ci_low, row.naive_ci_high)
    )
    error = (high - low) / (2 if as_ratio else 4)
    return max(1 - floor(log10(error)) if 0 < error < inf else 2, 2 if as_ratio else -300)


def _number(value: float, decimals: int, is_ratio: bool) -> str:
    if not isfinite(value):
        return "-∞" if value < 0 else "∞"
    size = floor(log10(abs(value))) if value else 0
    if is_ratio and value:  # each end keeps two digits, and a large one needs no more than three
        decimals = max(decimals, 1 - size) if size < 1 or decimals > 2 else max(2 - size, 0)
    if value and (size >= 7 or (max(decimals, -size) > MOST_DECIMALS and size < -3)):
        return f"{value:.{min(max(size + decimals, 1), 2 if is_ratio else 12)}e}"
    text = f"{value:.{min(max(decimals, 0), 15)}f}"
    return text if float(text) or not value else f"{value:.{-size}f}"  # its sign may matter
