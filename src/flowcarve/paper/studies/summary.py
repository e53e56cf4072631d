"""The summary of a study, made from its rows of results.

The rows are first reduced to scores for each replicate and method. Those are then averaged within
each cell, which here is a scenario, a variance nu2 of the randomisation, and a method. A failure is
never dropped: it counts as an interval that misses, or as a test that decides wrongly.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

ALPHA = 0.05
CELL = ["scenario", "nu2", "method"]
ROW_COLUMNS = [
    "scenario", "nu2", "replicate", "method", "kind", "term", "estimate", "target",
    "p_value", "ci_low", "ci_high", "flagged", "failure",
]  # fmt: skip
COLUMNS = ["study", *CELL, "metric", "value", "std_error", "n"]
STUDY_COLUMNS = [*COLUMNS, "flow_recipe"]  # a simulation's summary also says how it trained flows
# The methods of intervals that the headline coverage pools, as patterns of their names.
POOLED = {"naive": "naive", "flow corrected": "flow|adj_[a-z]+", "flow alone": ".*_alone"}
# The metrics of the accuracy benchmarks.
ACCURACY = [
    "pivot_error", "p_error", "exact_level", "end_error", "open", "flagged", "samples", "seconds",
]  # fmt: skip


def scores(rows: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each replicate and method, with each metric pooled over its coefficients.

    The first four columns identify the row, and the rest are the metrics.
    """
    failed = rows.failure.notna()
    kind = rows.kind
    p = rows.p_value.astype(float)
    low, high = rows["ci_low"].astype(float), rows["ci_high"].astype(float)
    target = rows["target"].astype(float)
    covered = np.where(kind == "set", p > ALPHA, (low <= target) & (target <= high)) & ~failed
    length = high - low
    table = rows[[*CELL, "replicate"]].assign(
        coverage=pd.Series(covered, rows.index, float).where(kind.isin(["interval", "set"])),
        length=length.where(np.isfinite(length)),
        median_length=length,
        unbounded=np.isinf(length).astype(float).where(length.notna()),
        type1_error=((p <= ALPHA) | failed).astype(float).where(kind == "null"),
        power=((p <= ALPHA) & ~failed).astype(float).where(kind == "alternative"),
        flagged=rows.flagged.astype(float),
        failed=failed.astype(float),
    )
    means = dict.fromkeys(table.columns[4:], "mean")
    pooling = means | {"failed": "max", "median_length": "median"}
    return table.groupby([*CELL, "replicate"], sort=False).agg(pooling).reset_index()


def estimate(metric: str, values: np.ndarray) -> tuple[float, float]:
    """Return the mean across replicates, and its Monte Carlo standard error.

    For a metric whose name starts with "median_", the median takes the place of the mean.
    """
    if not metric.startswith("median_"):
        error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
        return values.mean(), error
    # Order statistics one binomial standard error to each side of the middle.
    reach = 0.5 / np.sqrt(len(values))
    low, high = np.quantile(values, [0.5 - reach, 0.5 + reach], method="inverted_cdf")
    half_range = (high - low) / 2 if np.isfinite(high) else np.inf
    return float(np.median(values)), half_range


def summarise(study: str, parts: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Return a row for each cell and metric, with its value and standard error.

    `parts` are tables like those of `scores`. The column `n` counts a cell's selected replicates.
    """
    parts = [part for part in parts if len(part)]
    if not parts:
        return pd.DataFrame(columns=COLUMNS)
    lines = []
    for cell, group in pd.concat(parts).groupby(CELL):
        for metric in group.columns[4:]:
            values = group[metric].dropna().to_numpy(float)
            if len(values):
                lines.append((study, *cell, metric, *estimate(metric, values), len(group)))
    return pd.DataFrame(lines, columns=COLUMNS)


def headlines(summary: pd.DataFrame) -> dict[str, float]:
    """Return the coverage of the naive intervals and the flow's, pooled over all the studies.

    Each cell of each method counts by its number of selected replicates.
    """
    coverage = summary[summary.metric == "coverage"]
    pooled = {}
    for name, pattern in POOLED.items():
        cells = coverage[coverage.method.str.fullmatch(pattern)]
        if len(cells):
            pooled[f"coverage {name}"] = float(np.average(cells.value, weights=cells.n))
    return pooled


def accuracy_scores(rows: pd.DataFrame) -> pd.DataFrame:
    """Return a table like that of `scores`, for the accuracy benchmarks.

    Its rows are repeated with nu2 set to "all", and again with the scenario "all" too, so that the
    summary also pools over those.
    """
    table = rows.reindex(columns=[*CELL, "replicate", *ACCURACY, "failure"])
    table["failed"] = table.pop("failure").notna().astype(float)
    table = table.astype(dict.fromkeys(ACCURACY, float)).assign(nu2=table.nu2.map("{:g}".format))
    table = table.rename(columns={"end_error": "median_end_error"})
    table = table.groupby([*CELL, "replicate"], sort=False).mean().reset_index()
    return pd.concat([table, table.assign(nu2="all"), table.assign(scenario="all", nu2="all")])
