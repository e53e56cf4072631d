"""Odds, rate and hazard ratios: the exponentials of the coefficients."""

from math import exp, floor, inf, log

import pandas as pd

from flowcarve.analysis.findings import Findings
from flowcarve.io.text_tables import has_corrections, interval_text, number_text
from flowcarve.models import families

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
