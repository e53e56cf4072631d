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
from benchmarks.analyses import least_seconds, real, simulated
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
PEER_RELEASE = "ea6d26a"  # the commit of 0.9.0
# A program that either release can run. A cheap analysis first loads the kernels.
TIMED = """
import gc, sys, timeit, numpy, flowcarve
table, family = numpy.load(sys.argv[1]), sys.argv[2]
def run(selector):
    flowcarve.infer(table["X"], table["y"], selector, family=family, progress=False)
run(flowcarve.LassoCV(folds=2, penalties=2, eps=0.95))
work, repeats = lambda: run("lasso-cv"), int(sys.argv[3])
print(numpy.median(timeit.repeat(work, gc.enable, number=1, repeat=repeats)))
"""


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
    if isinstance(selector, str):
        flowcarve.infer(X, y, flowcarve.LassoCV(2, 2, eps=0.95), family, progress=False)
    else:
        flowcarve.infer(X[:, :2], y, selector, family, progress=False)
    result, seconds = timed(partial(flowcarve.infer, X, y, selector, family, progress=False))
    fits = seconds / least_seconds(peer, scale(X), y)
    return {"data": label, "terms": len(result.table), "seconds": seconds, "in peer's fits": fits}


def long_logistic() -> tuple[np.ndarray, np.ndarray]:
    rng = stream("large")
    X = rng.standard_normal((10_000, 200))
    return X, rng.random(len(X)) < special.expit(0.1 * X[:, :10].sum(axis=1))


def large() -> Rows:
    """Warm seconds on all cores after `lasso-cv`, each in a process of its own, and 0.9.0's."""
    jobs = [
        ("Gaussian, 64 x 4,088", "gaussian", 5, *simulated(64, 4_088)[1:]),
        ("Binomial, 10,000 x 200", "binomial", 1, *long_logistic()),
    ]
    if available("actg175"):
        data = pd.read_csv(real_file("actg175"))
        X = pd.get_dummies(data.drop(columns=["days", "cens", "cd420"]), drop_first=True)
        jobs.append(
            ("Cox, actg175", "cox", 3, X.to_numpy(float), data[["days", "cens"]].to_numpy())
        )
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", PEER_RELEASE, "src"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for label, family, repeats, X, y in jobs:
            np.savez(f"{folder}/table.npz", X=X, y=y)
            command = [sys.executable, "-c", TIMED, f"{folder}/table.npz", family, str(repeats)]
            ours, theirs = (
                float(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": source}))
                for source in ("src", f"{folder}/src")
            )
            yield {"data": label, "seconds": ours, "0.9.0's": theirs, "share": ours / theirs}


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


def wide_growth() -> Rows:
    """The same for a Gaussian `lasso-cv` with more columns than rows."""
    for rows, columns in ((50, 2_000), (500, 2_000), (50, 20_000)):
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            terms, seconds, memory = pool.submit(
                _costs, "gaussian", "lasso-cv", rows, columns
            ).result()
        yield {"data": f"{rows:,} x {columns:,}", "terms": terms, "seconds": seconds, "MB": memory}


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
    # These load the kernels.
    run(X[:, :2])
    if columns > rows:
        run(X, selector="screen(k=3)")
    result, seconds = timed(partial(run, X))
    return len(result.table), seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def real_tables() -> Rows:
    """Warm seconds. The peer is one cross-validated fit by scikit-learn."""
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


if __name__ == "__main__":
    main([first_calls, large, real_tables, growth, wide_growth])
