"""P-values, estimates and intervals as text, with as many digits as they need."""

import pandas as pd


def p_text(p: float, equals: str = "") -> str:
    if pd.isna(p):
        return ""
    return "< 0.001" if p < 0.001 else f"{equals}{p:.3f}"


def interval_text(low: float, high: float) -> str:
    return f"({number_text(low, high - low)}, {number_text(high, high - low)})"


def number_text(value: float, span: float) -> str:
    """Four significant digits, and more if an interval of length `span` needs them."""
    ratio = abs(value) / span if 0 < span < float("inf") else 0
    return f"{value:.{min(15, max(4, len(str(int(ratio))) + 2))}g}" if ratio == ratio else "nan"
