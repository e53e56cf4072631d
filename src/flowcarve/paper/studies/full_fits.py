"""The calibration cells in which terms are selected from the full model's estimates.

Their data have missing values, random effects, ordered classes or clustered binary responses. Each
is analysed by the public functions, as a user would. The full model is the true one, so a row's
target is its true coefficient. Column j of X is called "xj".

A `Truth` holds a data set's X, its true linear predictor `eta`, and its shape. `Given` is a dict of
options of `infer`.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from flowcarve.api.functions import infer, infer_estimates, infer_formula
from flowcarve.core.arrays import Floats, standardise, stream, with_intercept
from flowcarve.paper.studies.choices import Given
from flowcarve.paper.studies.coverage import LEVEL
from flowcarve.paper.studies.scenarios import Truth
from flowcarve.selection.screen import Screen

IMPUTATIONS = 20
INCOMPLETE = [0, 1, 3]  # the columns with missing values: two real effects, and one null
THRESHOLDS = -1.0, 0.0, 1.0  # between the four ordered classes, on the logistic scale


def score(variant: str, truth: Truth, y: Floats, selector: Any, options: Given) -> pd.DataFrame:
    """Return one selected row of the table, drawn at random, with the data set's power.

    The variant "complete_rows" drops the incomplete rows. "split" selects on half of the rows or
    groups, and reports those columns from the full model of the other half.
    """
    rng = stream(options["seed"], "full fit")
    X = pd.DataFrame(truth.X).add_prefix("x")
    true = np.linalg.lstsq(with_intercept(truth.X, True), truth.eta)[0][1:]
    targets = pd.Series(true, X.columns)
    shape = truth.shape
    if shape.fit == "ordinal":
        y = np.searchsorted(THRESHOLDS, truth.eta + rng.logistic(size=len(X))).astype(float)
    if shape.incomplete:
        X = X.mask(_gaps(truth, y, rng.random((2, len(X)))))
    if shape.incomplete and variant == "complete_rows":
        options = options | {"drop_missing": True}
    elif shape.incomplete:
        options = options | {"impute": IMPUTATIONS}
    units = np.arange(len(X)) if shape.groups is None else shape.groups
    is_selecting = units % 2 == 0 if variant == "split" else units >= 0

    def analysis(rows: np.ndarray, chosen_by: Any) -> pd.DataFrame:
        return _table(shape.fit, X.loc[rows], y[rows], units[rows], chosen_by, options)

    table = analysis(is_selecting, selector)
    if table.empty:
        return table
    if variant == "split":
        everything = analysis(~is_selecting, Screen(X.shape[1]))
        table = everything[everything.term.isin(table.term)].copy()
        # Screening for every column selects nothing, and half the data lengthen it by sqrt(2).
        table["usual_length"] = (table.ci_high - table.ci_low) / np.sqrt(2)
    table["target"] = targets[table.term].to_numpy()
    is_real = table.term.isin([f"x{j}" for j in shape.real_columns])
    is_rejected = table.p_value < 1 - LEVEL
    power = {
        "found": (is_real & is_rejected).sum() / len(shape.real_columns),
        "nulls": (~is_real).sum(),
        "false": (~is_real & is_rejected).sum(),
    }
    return table.iloc[[rng.integers(len(table))]].assign(**power)


def _gaps(truth: Truth, y: Floats, uniforms: Floats) -> np.ndarray:
    """Return a mask of the missing values of X. Whether a row has any depends on its response.

    An incomplete row lacks some of the INCOMPLETE columns, and each such set is equally likely.
    """
    response = y if y.ndim == 1 else np.log(y[:, 0])
    noisy = standardise(response[:, None])[:, 0] + special.logit(uniforms[0])
    is_incomplete = noisy > np.quantile(noisy, 1 - truth.shape.incomplete)
    patterns = 1 + (uniforms[1] * (2 ** len(INCOMPLETE) - 1)).astype(int)
    gaps = np.zeros(truth.X.shape, dtype=bool)
    for bit, j in enumerate(INCOMPLETE):
        gaps[:, j] = is_incomplete & (patterns >> bit & 1 == 1)
    return gaps


def _table(
    kind: str, X: pd.DataFrame, y: Floats, groups: np.ndarray, selector: Any, options: Given
) -> pd.DataFrame:
    """Return the table of the analysis of this kind."""
    options = {name: value for name, value in options.items() if name != "clusters"}
    if kind == "imputed":
        return infer(X, y, selector, progress=False, **options).table
    if kind == "mixed":
        data = X.assign(y=y, group=groups)
        return infer_formula("y ~ . + (1 | group)", data, selector, progress=False, **options).table
    import statsmodels.api as sm  # it is slow to import
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a fit that did not converge is refused
        if kind == "ordinal":
            fit = OrderedModel(y, X, distr="logit").fit(method="bfgs", maxiter=200, disp=False)
        else:
            working = sm.cov_struct.Exchangeable()
            family = sm.families.Binomial()
            fit = sm.GEE(y, sm.add_constant(X), groups, family=family, cov_struct=working).fit()
    return infer_estimates(fit, selector=selector, jobs=1, progress=False).table
