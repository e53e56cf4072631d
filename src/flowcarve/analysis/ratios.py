"""Odds, rate and hazard ratios: the exponentials of the coefficients."""

import numpy as np
import pandas as pd

from flowcarve import families
from flowcarve.analysis.findings import Findings
from flowcarve.io.text_tables import interval_text, number_text

ON_SCALE = ["estimate", "ci_low", "ci_high", "naive_ci_low", "naive_ci_high"]


def ratio_name(result: Findings) -> str:
    """Such as "hazard ratio". It is empty if the family has none, or nothing was selected."""
    return "" if result.table.empty else families.named(result.details.family).words.ratio


def as_ratios(table: pd.DataFrame) -> pd.DataFrame:
    with np.errstate(over="ignore"):
        return table.assign(**np.exp(table[ON_SCALE].astype(float)))


def ratio_table(result: Findings) -> pd.DataFrame:
    ratios = as_ratios(result.table)
    with np.errstate(invalid="ignore"):
        spans = ratios.naive_ci_high - ratios.naive_ci_low
    shown = {
        "Term": ratios.term,
        ratio_name(result).capitalize(): list(map(number_text, ratios.estimate, spans)),
        "Selective interval": list(map(interval_text, ratios.ci_low, ratios.ci_high)),
        "Naive interval": list(map(interval_text, ratios.naive_ci_low, ratios.naive_ci_high)),
    }
    return pd.DataFrame(shown)
