"""From per-replicate rows to the summary. A failure counts as a miss, and is never dropped."""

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
ACCURACY = [
    "pivot_error", "p_error", "exact_level", "end_error", "open", "flagged", "samples", "seconds",
]  # fmt: skip


def scores(rows: pd.DataFrame) -> pd.DataFrame:
    """One line for each replicate and method, with each metric averaged over its coefficients."""
    failed, kind, p = rows.failure.notna(), rows.kind, rows.p_value.astype(float)
    low, high, target = (rows[name].astype(float) for name in ("ci_low", "ci_high", "target"))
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
    how = dict.fromkeys(table.columns[4:], "mean") | {"failed": "max", "median_length": "median"}
    return table.groupby([*CELL, "replicate"], sort=False).agg(how).reset_index()


def estimate(metric: str, values: np.ndarray) -> tuple[float, float]:
    """The mean, or the median, and its Monte Carlo standard error across replicates."""
    if not metric.startswith("median_"):
        error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
        return values.mean(), error
    # Order statistics one binomial standard error to each side of the middle.
    reach = 0.5 / np.sqrt(len(values))
    low, high = np.quantile(values, [0.5 - reach, 0.5 + reach], method="inverted_cdf")
    return float(np.median(values)), (high - low) / 2 if np.isfinite(high) else np.inf


def summarise(study: str, parts: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """`parts` are tables like those of `scores`. `n` counts a cell's selected replicates."""
    parts = [part for part in parts if len(part)]
    if not parts:
        return pd.DataFrame(columns=COLUMNS)
    lines = []
    for cell, group in pd.concat(parts).groupby(CELL):
        for metric in group.columns[4:]:
            if len(values := group[metric].dropna().to_numpy(float)):
                lines.append((study, *cell, metric, *estimate(metric, values), len(group)))
    return pd.DataFrame(lines, columns=COLUMNS)


def accuracy_scores(rows: pd.DataFrame) -> pd.DataFrame:
    """As `scores`, for the accuracy study. Each scenario is also pooled over nu2, as "all"."""
    table = rows.reindex(columns=[*CELL, "replicate", *ACCURACY, "failure"])
    table["failed"] = table.pop("failure").notna().astype(float)
    table = table.astype(dict.fromkeys(ACCURACY, float)).assign(nu2=table.nu2.map("{:g}".format))
    table = table.rename(columns={"end_error": "median_end_error"})
    table = table.groupby([*CELL, "replicate"], sort=False).mean().reset_index()
    return pd.concat([table, table.assign(nu2="all"), table.assign(scenario="all", nu2="all")])
