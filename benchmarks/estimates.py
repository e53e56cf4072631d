"""Part of `make bench`: `infer_estimates` on a million estimates, and its coverage among fifty."""

import resource
import time

import numpy as np
import pandas as pd

import flowcarve
from flowcarve.core.arrays import stream

REMEDIES = {"default": {}, "hybrid=False": {"hybrid": False}, "randomize=0.5": {"randomize": 0.5}}
COUNT, REPLICATES = 50, 400


def a_million(selector: str) -> dict[str, object]:
    rng = np.random.default_rng(0)
    estimates = rng.standard_normal(1_000_000) + 5 * (np.arange(1_000_000) < 30)
    start = time.perf_counter()
    table = flowcarve.infer_estimates(
        estimates, np.ones(len(estimates)), selector, progress=False
    ).table
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1_024
    return {
        "selector": selector,
        "rows": len(table),
        "seconds": time.perf_counter() - start,
        "MB": peak,
    }


def covered(selector: str, remedy: str) -> dict[str, object]:
    """Neighbours are correlated 0.5, and five true values are 2. One row of each set is scored."""
    covariance = 0.5 ** np.abs(np.subtract.outer(np.arange(COUNT), np.arange(COUNT)))
    truth, rows = 2.0 * (np.arange(COUNT) % 10 == 0), []
    for index in range(REPLICATES):
        rng = stream("estimates", index)
        given = rng.multivariate_normal(truth, covariance), covariance, selector
        table = flowcarve.infer_estimates(
            *given, seed=index, jobs=1, progress=False, **REMEDIES[remedy]
        ).table
        rows += [table.iloc[rng.integers(len(table))]] if len(table) else []
    found = pd.DataFrame(rows)
    target, lengths = truth[found.term.astype(int)], found.ci_high - found.ci_low
    return {
        "selector": selector,
        "remedy": remedy,
        "coverage": ((found.ci_low <= target) & (target <= found.ci_high)).mean(),
        "naive": ((found.naive_ci_low <= target) & (target <= found.naive_ci_high)).mean(),
        "length": (lengths / (found.naive_ci_high - found.naive_ci_low)).median(),
    }


if __name__ == "__main__":
    large = map(a_million, ("top(k=20)", "significant(0.05, adjust=bh)"))
    print(pd.DataFrame(large).round(1).to_string(index=False))
    cases = [("top(k=1)", remedy) for remedy in REMEDIES] + [
        ("significant(0.05, adjust=bh)", "default")
    ]
    print(pd.DataFrame(covered(*case) for case in cases).round(3).to_string(index=False))
