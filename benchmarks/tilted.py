"""Part of `make bench`: the scan in every family, with its time and its error.

A time is also given in fits by a peer, in the same run. An error is against a much finer scan.
Run `python -m benchmarks.tilted NAME ...` for some sections only.
"""

import resource
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special
from sklearn.datasets import load_breast_cancer
from threadpoolctl import threadpool_limits

import flowcarve
from benchmarks.analyses import simulated
from benchmarks.speed import Rows, main, timed
from benchmarks.tables import TEXTBOOK, available, real_file
from flowcarve.analysis.options import Options
from flowcarve.analysis.plan import plan
from flowcarve.analysis.prepare import prepare
from flowcarve.analysis.select import select
from flowcarve.core.arrays import standardise, stream
from flowcarve.core.threads import in_threads
from flowcarve.data.formula import Formula
from flowcarve.data.table import Specification, Table
from flowcarve.inference.scan import Scan, exact_law
from flowcarve.inference.table import answer
from flowcarve.selection.names import as_procedure

STEP = 0.01  # of the finer scan, in standard errors
RIGHT_END = 0.05  # of the interval's length
NHEFS = "death ~ . - education - exercise - active + C(education) + C(exercise) + C(active)"
ACTG = "Surv(days, cens) ~ . - cd420"
VETERAN = "Surv(time, status) ~ ."
REAL = [
    ("pima", "type ~ .", "binomial", "lasso-cv"),
    ("birthwt", "low ~ . - bwt - race - ftv + C(race) + C(ftv)", "binomial", "lasso-cv"),
    ("breast cancer", "target ~ .", "binomial", "lasso-cv"),
    ("nhefs", NHEFS, "binomial", "stepwise"),
    ("veteran", VETERAN, "cox", "stepwise"),
    ("veteran", VETERAN, "cox", "lasso-cv"),
    ("actg175", ACTG, "cox", "stepwise"),
    ("actg175", ACTG, "cox", "lasso-cv"),
    ("quine", "Days ~ Eth * Sex * Age * Lrn", "negative-binomial", "stepwise"),
]
SLOW = "nhefs", "actg175", "10,000 x 200"  # which are timed by the coarse scan


@dataclass(frozen=True)
class Case:
    """The finer scan is made for up to `checked` terms, evenly spread over the table."""

    name: str
    X: Any
    y: Any
    family: str
    selector: str
    checked: int = 6

    def infer(self, **options: Any) -> flowcarve.Result:
        options = TEXTBOOK | {"scan": "coarse" if self.name in SLOW else "fine"} | options
        return flowcarve.infer(
            self.X, self.y, self.selector, self.family, progress=False, **options
        )


def real_cases() -> Iterator[Case]:
    for name, formula, family, selector in REAL:
        if name == "breast cancer":
            frame = load_breast_cancer(as_frame=True).frame
        elif available(name):
            frame = pd.read_csv(real_file(name)).dropna()
        else:
            continue
        yield Case(name, Table.of(frame), Specification(Formula.of(formula)), family, selector)


def peer_fit(case: Case) -> Callable[[], Any]:
    """statsmodels' fit of every column."""
    data = prepare(case.X, case.y, Options(family=case.family)).data
    X = standardise(data.X.matrix)
    if case.family == "cox":
        return sm.PHReg(np.abs(data.y), X, data.y > 0, ties="efron").fit
    kind = {"gaussian": sm.families.Gaussian(), "binomial": sm.families.Binomial()}
    family = kind.get(case.family, sm.families.NegativeBinomial(alpha=0.5))
    return sm.GLM(data.y, sm.add_constant(X), family).fit


def finer(case: Case, rows: np.ndarray) -> pd.DataFrame:
    """The fine scan, and then a call every STEP within 6 standard errors of the estimate or 0."""
    options = Options(family=case.family, **TEXTBOOK)
    how = plan(
        select(prepare(case.X, case.y, options), as_procedure(case.selector), options), options
    )
    assert how

    def row(j: int) -> dict[str, float]:
        line, rng = how.model.lines[j], stream("finer")
        edges, near = exact_law(how.method.event, line, 0.95, rng).edges, np.arange(-6, 6, STEP)
        around = np.append(near, near + round(line.centre(line.shift(0.0)) / STEP) * STEP).round(6)
        points = np.concatenate([around, edges[1:-1] - 1e-3, edges[1:-1] + 1e-3])
        return answer(Scan.start(how.method.event, line).asked(points, rng).law(), line, 0.95)

    with threadpool_limits(1):
        return pd.DataFrame(in_threads(row, rows, how.threads), rows)


def measured(case: Case) -> dict[str, Any]:
    result, seconds = timed(case.infer)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    table, peer = result.table, min(timed(peer_fit(case))[1] for _ in range(3))
    right = finer(case, np.unique(np.linspace(0, len(table) - 1, case.checked).astype(int)))
    gaps, ends = (
        (table.loc[right.index, right.columns] - right).abs().fillna(0),
        ["ci_low", "ci_high"],
    )
    return {
        "data": case.name,
        "analysis": f"{case.family} {case.selector}",
        "columns": len(table),
        "flagged": (table.status != "ok").sum(),
        "scan": "coarse" if result.details.coarse else "fine",
        "seconds": seconds,
        "in statsmodels fits": seconds / peer,
        "mean error of p": gaps.p_value.mean(),
        "largest": gaps.p_value.max(),
        "ends right": (gaps[ends].max(axis=1) <= RIGHT_END * (right.ci_high - right.ci_low)).mean(),
        "peak MB so far": memory,
    }


def real() -> Rows:
    """Each is run once to warm up."""
    for case in real_cases():
        case.infer(scan="coarse")
        yield measured(case)


def large() -> Rows:
    """Simulated: four and ten columns have an effect of five standard errors."""
    name, X, y = simulated(500, 100)
    case = Case(name, X, y, "gaussian", "stepwise")
    replace(case, X=X[:, :5]).infer()
    yield measured(case)
    rng = stream("large")
    X = rng.standard_normal((10_000, 200))
    y = rng.random(len(X)) < special.expit(0.1 * X[:, :10].sum(axis=1))
    case = Case("10,000 x 200", X, y, "binomial", "lasso-cv", checked=2)
    replace(case, X=X[:200, :60], y=y[:200], selector="lasso(alpha=0.05)").infer()
    yield measured(case)


if __name__ == "__main__":
    main([real, large])
