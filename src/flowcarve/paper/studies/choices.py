"""The calibration grid's rows for the choices that are not of columns by a selector.

Each runs the public function, and adds the target of each row.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from flowcarve.api.functions import infer, infer_clusters
from flowcarve.core.arrays import Floats
from flowcarve.paper.studies.scenarios import FAMILIES, Truth
from flowcarve.result.regression import Result
from flowcarve.selection.screen import Screen

Given = dict[str, Any]  # options of `infer`
Score = Callable[[Truth, Floats, Any, Given], pd.DataFrame]  # of a response and a selector


def best_fit(truth: Truth, Z: Floats, options: Given) -> Floats:
    """The targets of these columns, after that of any intercept."""
    fit = FAMILIES[options["family"]].best_fit(truth, Z)
    return np.full(Z.shape[1] + 1, np.nan) if fit is None else fit


def columns_of(result: Result) -> list[int]:
    return [int(term.removeprefix("x")) for term in result.table.term]


def after_outliers(truth: Truth, y: Floats, selector: Any, options: Given) -> pd.DataFrame:
    result = infer(truth.X, y, selector, progress=False, **options)
    rows = np.delete(np.arange(len(y)), np.array(result.details.dropped_rows, dtype=int))
    rest = replace(truth, X=truth.X[rows], eta=truth.eta[rows])
    return result.table.assign(target=best_fit(rest, rest.X, options)[1:][columns_of(result)])


def after_winner(truth: Truth, y: Floats, selector: Any, options: Given) -> pd.DataFrame:
    """Any control is the first arm."""
    arms = pd.DataFrame({"arm": pd.Categorical(truth.X.argmax(axis=1))})
    table = infer(arms, y, selector, progress=False, **options).table
    means = truth.eta[truth.X.argmax(axis=0)]
    means = means if selector.control is None else means - means[0]
    return table.assign(target=means[[int(term[len("arm[") : -1]) for term in table.term]])


def after_subgroup(truth: Truth, y: Floats, selector: Any, options: Given) -> pd.DataFrame:
    """The first column is the treatment."""
    table = infer(truth.X, y, selector, progress=False, **options).table
    column, value = table.term[0].removeprefix("x0 | x").split(" = ")
    inside, treated = 1.0 * (truth.X[:, int(column)] == float(value)), truth.X[:, 0]
    Z = np.column_stack([inside, treated * (1 - inside), treated * inside])
    return table.assign(target=best_fit(truth, Z, options)[-1])


def prediction(truth: Truth, y: Floats, selector: Any, options: Given) -> pd.DataFrame:
    """Where every predictor is 1. A Cox model's is measured from the average row."""
    result = infer(truth.X, y, selector, progress=False, **options)
    if result.table.empty:
        return result.table
    Z = truth.X
    fit, table = best_fit(truth, Z, options), result.predict(np.ones(Z.shape[1]), "link")
    return table.assign(target=(1 - Z.mean(axis=0)) @ fit if len(fit) == Z.shape[1] else fit.sum())


def after_looking(truth: Truth, y: Floats, selector: Any, options: Given) -> pd.DataFrame:
    """The eye takes the term whose usual p-value in the full model is the least."""
    every = infer(truth.X, y, Screen(truth.X.shape[1]), progress=False, **options).table
    result = infer(
        truth.X, y, [every.term[every.naive_p_value.idxmin()]], progress=False, **options
    )
    return result.table.assign(target=best_fit(truth, truth.X, options)[1:][columns_of(result)])


def after_clustering(truth: Truth, y: Floats, selector: Any, options: Given) -> pd.DataFrame:
    """The rows of X are one population, so the test of its two clusters should not reject."""
    pairs = infer_clusters(truth.X, selector, seed=options["seed"], jobs=1, progress=False).pairs
    return pairs.assign(
        term="pair", term_p_value=pairs.p_value, naive_term_p_value=pairs.naive_p_value
    )
