"""P-values, estimates and intervals as text, with as many digits as they need."""

from math import inf, isfinite

import pandas as pd


def p_text(p: float, equals: str = "") -> str:
    """Return a p-value to three decimals, or "< 0.001", or "" if it is missing.

    `equals`, such as "= ", goes before the number, unless the text starts with "<".
    """
    if pd.isna(p):
        return ""
    return "< 0.001" if p < 0.001 else f"{equals}{p:.3f}"


def interval_text(low: float, high: float) -> str:
    """Return an interval as "(low, high)", with enough digits to tell its ends apart."""
    span = high - low
    return f"({number_text(low, span)}, {number_text(high, span)})"


def number_text(value: float, span: float) -> str:
    """Return a value to four significant digits, or more if an interval of length `span` needs it.

    An interval needs more digits when it is short compared with the value. The most is 15.
    """
    ratio = abs(value) / span if 0 < span < inf else 0
    if not isfinite(ratio):
        return str(value)
    # Count the digits before the place at which the ends differ, and add two.
    needed = len(str(int(ratio))) + 2
    digits = min(15, max(4, needed))
    return f"{value:.{digits}g}"
