"""Part of `make bench`: the longest waits with no options, which are first calls and large tables.

Run `python -m benchmarks.waits NAME ...` for some sections only.
"""

import os
import resource
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import combinations
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.linear_model import LassoCV, LogisticRegressionCV
from sklearn.preprocessing import scale

import flowcarve
from benchmarks.analyses import PEER, least_seconds, real, simulated
from benchmarks.speed import Rows, main, timed
from benchmarks.tables import available, real_file
from flowcarve.core.arrays import stream

# The family, a table, our formula, and statsmodels' fit.
FIRST_CALLS = [
    ("gaussian", "carseats", "Sales ~ .", "ols('Sales ~ Price + ShelveLoc', data)"),
    ("binomial", "pima", "type ~ .", "logit('I(1 * (type == \"Yes\")) ~ glu + bmi', data)"),
    ("poisson", "quine", "Days ~ .", "poisson('Days ~ Eth + Age', data)"),
    ("cox", "veteran", "Surv(time, status) ~ .", "phreg('time ~ karno', data, data.status)"),
]


def new_process_seconds(name: str, code: str) -> float:
    """Return the CPU seconds of a new process with no compiled code, which reads this table."""
    start = f"import pandas; data = pandas.read_csv({str(real_file(name))!r})"
    start += ".drop(columns='Unnamed: 0', errors='ignore')"
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        command = [sys.executable, "-c", f"{start}; {code}"]
        subprocess.run(command, env=environment, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def first_calls() -> Rows:
    """CPU seconds from the start of Python to a printed summary, with an empty compile cache."""
    for family, name, formula, peer_fit in FIRST_CALLS if available("carseats") else ():
        code = f"import statsmodels.formula.api as sm; print(sm.{peer_fit}.fit().summary())"
        peer = new_process_seconds(name, code)
        for selector in ("stepwise", "lasso-cv"):
            call = f"flowcarve.infer_formula({formula!r}, data, {selector!r}, family={family!r})"
            ours = new_process_seconds(name, f"import flowcarve; print({call}.summary())")
            row = {"family": family, "selector": selector, "seconds": ours}
            yield row | {"in statsmodels' first fits": ours / peer}


def measured(label: str, X: Any, y: Any, family: str, selector: Any, peer: Any) -> dict[str, Any]:
    """Time one analysis on all cores, once a cheap one has loaded its kernels."""
    quick = flowcarve.LassoCV(folds=2, penalties=2, eps=0.95)
    flowcarve.infer(X, y, quick, family, progress=False)
    result, seconds = timed(partial(flowcarve.infer, X, y, selector, family, progress=False))
    fits = seconds / least_seconds(peer, scale(X), y) if peer else float("nan")
    return {"data": label, "terms": len(result.table), "seconds": seconds, "in peer's fits": fits}


def large() -> Rows:
    """Warm seconds. The peer is one cross-validated fit by scikit-learn."""
    label, X, y = simulated(64, 4_088)
    yield measured(f"Gaussian, {label}", X, y, "gaussian", "lasso-cv", PEER)
    rng = stream("large")
    X = rng.standard_normal((10_000, 200))
    y = rng.random(len(X)) < special.expit(0.1 * X[:, :10].sum(axis=1))
    yield measured("Binomial, 10,000 x 200", X, y, "binomial", "lasso-cv", None)


def growth() -> Rows:
    """What ten times the rows, or ten times the columns, costs with five real effects.

    Each analysis has a new process, so that its memory can be measured. Seconds are on one core.
    """
    for family in ("gaussian", "binomial", "poisson", "cox"):
        for selector in ("stepwise(criterion=bic)", "lasso-cv"):
            row = {"family": family, "selector": selector}
            for rows, columns in ((1_000, 5), (10_000, 5), (1_000, 50)):
                with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                    costs = pool.submit(_costs, family, selector, rows, columns).result()
                row[f"{rows:,} x {columns}"] = "{} terms, {:.1f} s, {:.0f} MB".format(*costs)
            yield row


def _costs(family: str, selector: str, rows: int, columns: int) -> tuple[int, float, float]:
    """Return an analysis's number of terms, its seconds, and the process's peak megabytes."""
    rng = stream("growth", rows, columns)
    X = rng.standard_normal((rows, columns))
    eta = X[:, :5].sum(axis=1) * 5 / rows**0.5
    y = {
        "gaussian": eta + rng.standard_normal(rows),
        "binomial": rng.random(rows) < special.expit(2 * eta),
        "poisson": rng.poisson(np.exp(eta)),
        "cox": np.column_stack([rng.exponential(np.exp(-eta)), rng.random(rows) < 0.8]),
    }[family]
    run = partial(flowcarve.infer, y=y, selector=selector, family=family, progress=False, jobs=1)
    run(X[:, :2])  # loads the kernels
    result, seconds = timed(partial(run, X))
    return len(result.table), seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def real_tables() -> Rows:
    """The same. Where the selector is scikit-learn's own, it is the peer too."""
    for name in available("diabetes", "hitters"):
        _, X, y = real(name)
        yield measured(f"LassoCV on {name}", scale(X), y, "gaussian", LassoCV(), LassoCV())
    if available("nhefs"):
        data = pd.read_csv(real_file("nhefs")).dropna()
        X = scale(data.drop(columns="death").iloc[:, :14])
        products = [X[:, a] * X[:, b] for a, b in combinations(range(14), 2)]
        X = pd.DataFrame([*X.T, *products]).T.to_numpy()
        peer = LogisticRegressionCV(Cs=20, cv=10, l1_ratios=[1], solver="liblinear")
        yield measured("Binomial, nhefs", X, data.death, "binomial", "lasso-cv", peer)
        data = pd.read_csv(real_file("actg175"))
        X = data.drop(columns=["days", "cens", "cd420"])
        yield measured("Cox, actg175", X, data[["days", "cens"]], "cox", "lasso-cv", None)


if __name__ == "__main__":
    main([first_calls, large, real_tables, growth])
