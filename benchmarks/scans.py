"""`make bench-scans`: the coarse scan of a costly selector, against the fine one."""

from contextlib import suppress
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import special

import flowcarve
from benchmarks.speed import Rows, main
from benchmarks.tables import available, table, task_of
from flowcarve.core.arrays import stream
from flowcarve.inference.coarse import coarse_probability
from flowcarve.inference.scan import exact_law
from flowcarve.models.base import Line
from flowcarve.sampling.proposals import Problem

GAUSSIAN = ("diabetes", "boston", "uscrime", "mtcars", "hitters")
SHAPES = [
    *((rows, columns, "gaussian") for rows, columns in ((100, 40), (70, 32), (30, 60), (200, 35))),
    (40, 200, "gaussian"),
    *((rows, columns, "binomial") for rows, columns in ((90, 12), (150, 25))),
]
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


def simulated(number: int) -> tuple[np.ndarray, np.ndarray, str]:
    """Return X, y and the family. Four of the columns have effects."""
    rng = np.random.default_rng(number)
    rows, columns, family = SHAPES[number % len(SHAPES)]
    correlation = (0, 0.5, 0.9)[number // len(SHAPES) % 3]
    X = rng.standard_normal((rows, columns))
    for j in range(1, columns):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    eta = X[:, [0, 3, 6, 9]] @ [1, -1, 1, -1] * 4 / np.sqrt(rows)
    if family == "gaussian":
        return X, eta + rng.standard_normal(rows), family
    return X, rng.random(rows) < special.expit(2 * eta), family


def interpolation() -> Rows:
    """The p-values after `lasso-cv`, against a scan that cross-validates at every point."""
    errors = []
    for X, y, family in map(simulated, range(105)):
        run = partial(flowcarve.infer, X, y, "lasso-cv", family, progress=False)
        with suppress(flowcarve.FlowcarveError):  # the classes may be separated
            with patch("flowcarve.inference.methods.with_few_tunings", lambda event, _: event):
                plain = run().table.p_value
            errors += list(abs(run().table.p_value - plain))
    yield {"terms": len(errors), "largest error": float(max(errors))}


if __name__ == "__main__":
    main([scans, interpolation])
