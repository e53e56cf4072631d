"""`make bench-scans`: the coarse scan of a costly selector, against the fine one."""

import numpy as np
import pandas as pd

from benchmarks.speed import Rows, main
from benchmarks.tables import available, table, task_of
from flowcarve.core.arrays import stream
from flowcarve.inference.coarse import coarse_probability
from flowcarve.inference.scan import exact_law
from flowcarve.models.base import Line
from flowcarve.sampling.proposals import Problem

GAUSSIAN = ("diabetes", "boston", "uscrime", "mtcars", "hitters")
SELECTORS = ("lasso-cv", "lasso-cv(folds=5, penalties=100, eps=0.001)", "stepwise", "screen(k=4)")


def scans() -> Rows:
    """Every selected term of the Gaussian tables. An end is right within 5% of the exact length.

    These selectors are quick, so the fine scan can be had. The errors are of the p-value.
    """
    for selector in SELECTORS:
        problems = [task_of(*table(name), selector).problem for name in available(*GAUSSIAN)]
        rows = pd.DataFrame(compared(each, line) for each in problems for line in each.model.lines)
        yield {
            "selector": selector,
            "terms": len(rows),
            "most calls": rows.calls.max(),
            "mean error": rows.error.mean(),
            "largest error": rows.error.max(),
            "mean p_error": rows.reported.mean(),
            "both ends right": rows.right.mean(),
        }


def compared(problem: Problem, line: Line) -> dict[str, float]:
    rng, null = stream("scans"), line.shift(0.0)
    fine, coarse = (
        exact_law(problem.event, line, 0.95, rng),
        coarse_probability(problem.event, line, rng),
    )
    ends, found = np.array(fine.interval(0.95)), np.array(coarse.law.interval(0.95))
    return {
        "calls": coarse.probes,
        "error": abs(coarse.law.p_value(null) - fine.p_value(null)),
        "reported": coarse.p_error(null),
        "right": np.allclose(found, ends, rtol=0, atol=0.05 * np.ptp(ends[np.isfinite(ends)])),
    }


if __name__ == "__main__":
    main([scans])
