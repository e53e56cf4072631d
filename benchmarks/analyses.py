"""Part of `make bench`: whole Gaussian analyses on all cores, as multiples of a peer's fit.

Run `python -m benchmarks.analyses NAME ...` for some sections only.
"""

import resource
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestRegressor
from sklearn.feature_selection import RFECV, SelectFromModel, SequentialFeatureSelector
from sklearn.linear_model import LassoCV, LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale

import flowcarve
from benchmarks.speed import Rows, main, timed
from benchmarks.tables import TEXTBOOK, available, table
from flowcarve.core.arrays import stream

Case = tuple[str, np.ndarray, np.ndarray]  # a label, X and y

SIZES = ((100, 8), (100, 20), (1_000, 20), (64, 4_088), (10_000, 20), (10_000, 200))
PEER = LassoCV(cv=10, alphas=20, eps=0.01)
GLMNET = """
suppressMessages(library(glmnet))
data <- as.matrix(read.table(commandArgs(TRUE)[1]))
fit <- function() cv.glmnet(data[, -1], data[, 1], nlambda = 20, lambda.min.ratio = 0.01)
cat(min(replicate(3, system.time(fit())[["elapsed"]])))
"""
FOREST = RandomForestRegressor(20, max_depth=4, random_state=0)
ESTIMATORS = {
    "scaler and LassoCV": ("hitters", make_pipeline(StandardScaler(), LassoCV())),
    "RFECV": ("diabetes", RFECV(LinearRegression())),
    "SequentialFeatureSelector": ("diabetes", SequentialFeatureSelector(LinearRegression())),
    "a forest of 20": ("diabetes", SelectFromModel(FOREST)),
}


def simulated(rows: int, columns: int) -> Case:
    """A few columns have an effect of five standard errors, or of 15 among thousands of columns."""
    rng = stream("analysis", rows, columns)
    X = rng.standard_normal((rows, columns))
    size = 15 if columns > rows else 5
    signal = X[:, : 10 if rows > columns >= 200 else 4].sum(axis=1) * size / np.sqrt(rows)
    return f"{rows:,} x {columns:,}", X, signal + rng.standard_normal(rows)


def real(name: str) -> Case:
    X, y, family = table(name)
    y = y == y.max() if family == "binomial" else y
    return name, pd.get_dummies(X, drop_first=True).to_numpy(float), y.to_numpy(float)


def least_seconds(estimator: Any, X: np.ndarray, y: np.ndarray) -> float:
    return min(timed(partial(estimator.fit, X, y))[1] for _ in range(3))


def glmnet_seconds(X: np.ndarray, y: np.ndarray) -> float:
    """Not a number where R or its glmnet package is missing."""
    if not shutil.which("Rscript"):
        return np.nan
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "peer.R"), Path(folder, "data.txt")
        script.write_text(GLMNET)
        np.savetxt(data, np.column_stack([y, X]), "%.9g")
        done = subprocess.run(["Rscript", script, data], capture_output=True, check=False)
    return np.nan if done.returncode else float(done.stdout)


def analysis(X: np.ndarray, y: np.ndarray, selector: Any) -> dict[str, Any]:
    options = TEXTBOOK | {"scan": "coarse" if hasattr(selector, "fit") else "fine"}
    result, seconds = timed(partial(flowcarve.infer, X, y, selector, progress=False, **options))
    return {
        "terms": len(result.table),
        "flagged": (result.table.status != "ok").sum(),
        "largest p_error": result.table.p_error.max(),
        "probes a term": result.table.probes.mean(),
        "seconds": seconds,
    }


def gaussian() -> Rows:
    """`lasso-cv` once warm. Each peer has 10 folds and 20 penalties, as it has."""
    for label, X, y in (simulated(*size) for size in SIZES):
        flowcarve.infer(X[:500], y[:500], flowcarve.LassoCV(penalties=2, eps=0.9), progress=False)
        row = analysis(X, y, "lasso-cv")
        yield {
            "data": label,
            **row,
            "in scikit-learn fits": row["seconds"] / least_seconds(PEER, scale(X), y),
            "in cv.glmnet fits": row["seconds"] / glmnet_seconds(X, y),
            "peak MB so far": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10,
        }


def estimators() -> Rows:
    """scikit-learn's estimators as selectors. A line that a surrogate scans counts no probes."""
    for label, (name, estimator) in ESTIMATORS.items():
        if available(name):
            _, X, y = real(name)
            row = analysis(X, y, estimator)
            fits = row["seconds"] / least_seconds(estimator, X, y)
            yield {"estimator": label, "data": name, **row, "in its own fits": fits}


if __name__ == "__main__":
    main([gaussian, estimators])
