"""Real tables for the benchmarks. All but diabetes need FLOWCARVE_TEST_DATA, as the tests do."""

import os
from pathlib import Path
from typing import Any

import pandas as pd
from sklearn.datasets import load_diabetes

from flowcarve.analysis.options import Options
from flowcarve.analysis.plan import plan
from flowcarve.analysis.prepare import prepare
from flowcarve.analysis.select import select
from flowcarve.flows.fitting import Task
from flowcarve.selection.names import as_procedure

# The paper's setting: the selected model, with its own variance.
TEXTBOOK: dict[str, Any] = {"target": "selected", "robust": False, "hybrid": False}
# The response, its family, and the columns that are no predictors.
TABLES = {
    "diabetes": ("target", "gaussian", []),
    "boston": ("medv", "gaussian", []),
    "uscrime": ("y", "gaussian", []),
    "mtcars": ("mpg", "gaussian", ["Unnamed: 0"]),
    "hitters": ("Salary", "gaussian", []),
    "pima": ("type", "binomial", []),
    "birthwt": ("low", "binomial", ["bwt"]),
}


def available(*names: str) -> list[str]:
    return [name for name in names if name == "diabetes" or "FLOWCARVE_TEST_DATA" in os.environ]


def real_file(name: str) -> Path:
    return Path(os.environ["FLOWCARVE_TEST_DATA"], "tables", f"{name}.csv")


def table(name: str) -> tuple[pd.DataFrame, pd.Series, str]:
    """X, y and the family."""
    response, family, others = TABLES[name]
    if name == "diabetes":
        frame = load_diabetes(as_frame=True, scaled=False).frame
    else:
        frame = pd.read_csv(real_file(name))
    frame = frame.dropna()
    return frame.drop(columns=[response, *others]), frame[response], family


def task_of(X: Any, y: Any, family: str, selector: Any, **given: Any) -> Task:
    """What `infer` goes on with for the selected target, once it has selected."""
    options = Options(family=family, jobs=1, **TEXTBOOK | given)
    approach = plan(select(prepare(X, y, options), as_procedure(selector), options), options)
    assert approach, "nothing was selected"
    return approach.task
