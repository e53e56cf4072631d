"""`make bench-targets`: where the full model stops being useful, and which estimate to report."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import joblib
import numpy as np
import pandas as pd

import flowcarve
from benchmarks.speed import Rows, main
from flowcarve.core.arrays import stream
from flowcarve.inference.bias import bias_of, corrected_shift
from flowcarve.inference.law import UNSELECTED, LineLaw, truncated
from flowcarve.paper.studies.scenarios import FAMILIES, Truth
from flowcarve.paper.studies.shapes import Shape

DATA_SETS = 100
REAL = [0, 3]  # the columns that have an effect
# The family, the rows, the share of them with an event, and the numbers of columns.
SIZES = [
    ("gaussian", 60, 0.5, [10, 20, 30, 40, 50]),
    ("binomial", 150, 0.3, [9, 14, 20]),
    ("cox", 150, 0.3, [9, 14, 20]),
]


def one_data_set(family: str, shape: Shape, target: str, index: int) -> dict[str, Any]:
    """Two effects of 4 standard errors. Every row is scored against its true coefficient."""
    rng, simulation = stream("targets", family, shape.columns, index), FAMILIES[family]
    lags = np.abs(np.subtract.outer(*[np.arange(shape.columns)] * 2))
    X = rng.standard_normal((shape.rows, shape.columns)) @ np.linalg.cholesky(0.5**lags).T
    beta = np.zeros(shape.columns)
    beta[REAL] = 4 * simulation.noise(shape) / shape.rows**0.5 * np.array([1, -1])
    y = simulation.draw(Truth(shape, X, simulation.baseline(shape) + X @ beta), rng)
    try:
        options = {"target": target, "jobs": 1, "progress": False}
        table = flowcarve.infer(X, y, "screen(k=4)", family, **options).table
    except flowcarve.FlowcarveError:
        return {"refused": 1, "found": 0}
    truth = beta[[int(term[1:]) for term in table.term]]
    return {
        "refused": 0,
        "found": (table.p_value[truth != 0] < 0.05).sum() / len(REAL),
        "covered": ((table.ci_low < truth) & (truth < table.ci_high)).mean(),
        "length": (table.ci_high - table.ci_low).median(),
        "uninformative": (table.status == "uninformative").mean(),
    }


def full_or_adjusted() -> Rows:
    """After screen(k=4): real effects found, true coefficients covered, and the median length."""
    for family, rows, events, sizes in SIZES:
        for columns, target in product(sizes, ("full", "adjusted")):
            shape = replace(Shape(rows), events=events, columns=columns)
            work = (
                joblib.delayed(one_data_set)(family, shape, target, k) for k in range(DATA_SETS)
            )
            found = pd.DataFrame(joblib.Parallel(-1)(work))
            scores = found.mean().to_dict() | {"length": found.length.median()}
            yield {"family": family, "rows": rows, "columns": columns, "target": target} | scores


def selections(count: int = 1_000) -> Iterator[tuple[str, list[tuple[float, LineLaw]]]]:
    """For each setting: the error of each selected estimate, and the law on its line."""
    rng = stream("estimators")
    for name, first in {"all equal": [], "one ahead by 4": [4], "two far ahead": [8, 8]}.items():
        means = np.pad(first, (0, 20 - len(first)))
        Y = means + rng.standard_normal((count, 20))
        errors, gaps = Y.max(axis=1) - means[Y.argmax(axis=1)], np.diff(np.sort(Y))[:, -1]
        laws = [truncated(-gap, np.inf) for gap in gaps]
        yield f"the best of 20, {name}", list(zip(errors, laws, strict=True))
    for mean in (0, 2, 4):
        x = mean + rng.standard_normal(100 * count)
        x = x[np.abs(x) > 2][:count]
        edges = [np.array([-np.inf, -2 - size, 2 - size, 0, np.inf]) for size in np.abs(x)]
        laws = [LineLaw(each, np.array([0, -np.inf, 0, 0])) for each in edges]
        yield (
            f"beyond 2, with a mean of {mean}",
            list(zip(np.sign(x) * (x - mean), laws, strict=True)),
        )


def estimators() -> Rows:
    """The root mean squared error of each estimate, in standard errors."""
    for name, cases in selections():
        errors = {"plain": [error for error, _ in cases]}
        errors["median unbiased"] = [error + np.mean(law.interval(1e-6)) for error, law in cases]
        for rounds in (1, 2, 3):
            errors[f"{rounds} corrections"] = [
                error + corrected_shift(bias_of(law, UNSELECTED), rounds) for error, law in cases
            ]
        sizes = {key: float(np.mean(np.square(each)) ** 0.5) for key, each in errors.items()}
        yield {"setting": name} | sizes


if __name__ == "__main__":
    main([full_or_adjusted, estimators])
