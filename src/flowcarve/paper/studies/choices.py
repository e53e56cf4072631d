"""The calibration grid's rows for analyses that do more than let a selector pick columns.

These analyses remove outliers, pick a winner or a subgroup, predict, choose by eye, or cluster.
Each `Score` function runs the public entry point on one data set. It returns the table with each
row's target, which is the true value that its interval should cover. Column j of X is called "xj".

A `Truth` holds the data set's X and its true linear predictor, `eta`. The targets of a model are
the coefficients of its best fit to that truth.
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
Score = Callable[[Truth, Floats, Any, Given], pd.DataFrame]  # (truth, y, selector, options)


def best_fit(truth: Truth, Z: Floats, options: Given) -> Floats:
    """Return the targets of the columns Z, after that of any intercept; NaNs if the fit fails."""
    fit = FAMILIES[options["family"]].best_fit(truth, Z)
    return np.full(Z.shape[1] + 1, np.nan) if fit is None else fit


def columns_of(result: Result) -> list[int]:
    """Return the index in X of each term in the result's table."""
    return [int(term.removeprefix("x")) for term in result.table.term]


def after_outliers(truth: Truth, y: Floats, selector: Any, options: Given) -> pd.DataFrame:
    """Return the table after outliers are removed, with targets fitted to the rows that remain."""
    result = infer(truth.X, y, selector, progress=False, **options)
    rows = np.delete(np.arange(len(y)), np.array(result.details.dropped_rows, dtype=int))
    rest = replace(truth, X=truth.X[rows], eta=truth.eta[rows])
    # The fit has all the columns of X. [1:] drops its intercept.
    return result.table.assign(target=best_fit(rest, rest.X, options)[1:][columns_of(result)])


def after_winner(truth: Truth, y: Floats, selector: Any, options: Given) -> pd.DataFrame:
    """Return the winning arms' rows, each with its true linear predictor as its target.

    If there is a control, it is the first arm, and the targets are differences from it.
    """
    # X has an indicator for each arm, and the selector takes them as one factor.
    arms = pd.DataFrame({"arm": pd.Categorical(truth.X.argmax(axis=1))})
    table = infer(arms, y, selector, progress=False, **options).table
    # `eta` is constant within an arm, so it is read at each arm's first row.
    means = truth.eta[truth.X.argmax(axis=0)]
    if selector.control is not None:
        means = means - means[0]
    winners = [int(term[len("arm[") : -1]) for term in table.term]
    return table.assign(target=means[winners])


def after_subgroup(truth: Truth, y: Floats, selector: Any, options: Given) -> pd.DataFrame:
    """Return the row of the treatment's effect in the chosen subgroup, with its target.

    The first column of X is the treatment.
    """
    table = infer(truth.X, y, selector, progress=False, **options).table
    # The term has a name such as "x0 | x3 = 1": the treatment, in the rows where x3 is 1.
    column, value = table.term[0].removeprefix("x0 | x").split(" = ")
    inside = 1.0 * (truth.X[:, int(column)] == float(value))
    treated = truth.X[:, 0]
    # The columns are the subgroup, the treatment outside it, and the treatment inside it.
    Z = np.column_stack([inside, treated * (1 - inside), treated * inside])
    return table.assign(target=best_fit(truth, Z, options)[-1])


def prediction(truth: Truth, y: Floats, selector: Any, options: Given) -> pd.DataFrame:
    """Return the row of the linear predictor where every predictor is 1, with its target.

    A Cox model has no intercept, so its prediction is measured from the average row.
    """
    result = infer(truth.X, y, selector, progress=False, **options)
    if result.table.empty:
        return result.table
    Z = truth.X
    fit = best_fit(truth, Z, options)
    # "link" asks for the linear predictor, and not for the mean.
    table = result.predict(np.ones(Z.shape[1]), "link")
    if len(fit) == Z.shape[1]:  # there is no intercept
        return table.assign(target=(1 - Z.mean(axis=0)) @ fit)
    return table.assign(target=fit.sum())


def after_looking(truth: Truth, y: Floats, selector: Any, options: Given) -> pd.DataFrame:
    """Return the row of a term that was chosen by eye, with its target in the full model.

    The simulated analyst takes the term with the least naive p-value in the full model.
    """
    # Screening for as many columns as there are selects them all.
    full_table = infer(truth.X, y, Screen(truth.X.shape[1]), progress=False, **options).table
    best_term = full_table.term[full_table.naive_p_value.idxmin()]
    # A list of names, in place of a selector, says that they were chosen by eye.
    result = infer(truth.X, y, [best_term], progress=False, **options)
    return result.table.assign(target=best_fit(truth, truth.X, options)[1:][columns_of(result)])


def after_clustering(truth: Truth, y: Floats, selector: Any, options: Given) -> pd.DataFrame:
    """Return the test of a difference between two clusters of the rows of X.

    The rows are one population, so the test should not reject.
    """
    pairs = infer_clusters(truth.X, selector, seed=options["seed"], jobs=1, progress=False).pairs
    return pairs.assign(
        term="pair", term_p_value=pairs.p_value, naive_term_p_value=pairs.naive_p_value
    )
