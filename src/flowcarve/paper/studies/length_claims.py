"""The paper's five claims about the lengths of its intervals, judged under its own recipe.

The scores come from the study `authors_recipe`. Each claim is a ratio of two methods' lengths, one
of which is the flow's. The ratio is given for the exact intervals, and for each way of reading the
flow (see `readings.py`). Both lengths are taken over the same replicates.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from flowcarve.core.arrays import stream

READINGS = {
    "exact": "Exact",
    "authors": "Their reading",
    "near": "Others at their estimates",
    "tilted": "Our reading",
}
RESAMPLES = 1_000  # of the replicates, for a ratio's standard error


class LengthClaim(NamedTuple):
    """A ratio of the `metric` of two methods. In their names, {} stands for the reading."""

    study: str
    nu2: float
    ratio: str
    printed: str
    top: str
    bottom: str
    metric: str = "length"


CLAIMS = (
    LengthClaim("polynomial", 0.1, "Splitting over the flow", "1.5 to 2", "splitting", "{}"),
    # Polyhedral intervals have no finite mean length.
    LengthClaim(
        "lasso",
        0.0,
        "Adj-Polyhedral over Polyhedral (medians)",
        "above 1",
        "{} polyhedral",
        "polyhedral",
        "median_length",
    ),
    LengthClaim(
        "lasso", 0.1, "Adj-Bivnormal over Bivnormal", "above 1", "{} bivnormal", "bivnormal"
    ),
    LengthClaim("lasso", 0.1, "Adj-SOV over SOV", "above 1", "{} sov", "sov"),
    LengthClaim("pcr", 0.0, "The flow over naive", "1.03", "{}", "naive"),
)


def length_ratios(scores: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each claim and reading, with the ratio, its standard error and its `n`.

    `scores` has a row for each replicate and method, as `summary.scores` gives. `n` counts the
    replicates in which both methods have a length.
    """
    rows = []
    for claim in CLAIMS:
        cell = scores[(scores.scenario == claim.study) & (scores.nu2 == claim.nu2)]
        lengths = cell.pivot(index="replicate", columns="method", values=claim.metric)
        average = np.median if claim.metric == "median_length" else np.mean
        for reading in READINGS:
            methods = [claim.top.format(reading), claim.bottom.format(reading)]
            pairs = lengths.reindex(columns=methods).dropna().to_numpy()
            value = error = np.nan
            if len(pairs):
                value = np.divide(*average(pairs, axis=0))
                resampled = stream("length ratios").choice(pairs, (RESAMPLES, len(pairs)))
                with np.errstate(invalid="ignore"):  # a median length may be infinite
                    error = np.divide(*average(resampled, axis=1).T).std()
            described = claim.study, claim.ratio, claim.printed, reading
            rows.append((*described, value, error, len(pairs)))
    columns = ["study", "ratio", "printed", "reading", "value", "std_error", "n"]
    return pd.DataFrame(rows, columns=columns)
