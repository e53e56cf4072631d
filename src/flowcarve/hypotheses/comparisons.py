"""Pairwise comparisons of the levels of a factor.

Every row of the data is given one level, and the model's columns are averaged over the rows. The
difference between two levels' averages gives the weights of a contrast of the coefficients.

`ModelColumns` computes the model's columns at such rows. The model may lack some columns, such as
collinear ones. `estimable` names those too, picks out the `fitted` ones, and says whether a
difference `has` a finite estimate. `in_theta` gives any intercept a weight of 0.
"""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from flowcarve.core.arrays import Floats
from flowcarve.core.errors import FlowcarveError, check_among
from flowcarve.data.text import spelt
from flowcarve.hypotheses.columns import ModelColumns, described, differences
from flowcarve.hypotheses.tester import Hypothesis, HypothesisTester, in_theta
from flowcarve.inference.table import ENDS

MOST_NUMBERS = 10  # a numeric predictor with more distinct values than this is not compared
POOLED = "the selected model does not tell these two levels apart"


def comparison_table(
    tester: HypothesisTester, factor: str, at: Any, adjust: str | None
) -> pd.DataFrame:
    """Return a row for each pair of levels, at each combination of the values in `at`.

    Each estimate is the later level less the earlier, averaged over the rows' other predictors.
    """
    if adjust is not None:
        check_among("adjust", adjust, ("holm",))
    columns = ModelColumns(tester)
    factor = str(factor)
    factor_columns = columns.selected_for(factor)
    predictors = columns.predictors
    levels = predictors.levels(factor)
    if len(levels) > MOST_NUMBERS and not predictors.is_factor(factor):
        raise FlowcarveError(f"{factor} is a quantity, and not a factor. Use curve() or predict().")
    # This is the model to test in, and its event. Any one of the factor's columns will do for that.
    subject = tester.about(factor_columns, every=False)
    fit = subject.fit
    whitening = tester.selection.setting.family.whitening
    partners = columns.partners(factor, fit.model)  # the predictors that interact with the factor
    estimable = columns.estimable(fit)
    # A predictor that does not interact with the factor cancels, so one value of it will do.
    rows = predictors.table[partners].reset_index(drop=True)
    if not partners:
        rows = rows.iloc[:1]

    def mean_at(setting: dict[str, Any]) -> Floats:
        """Return the columns' means when every row has these values of some predictors."""
        encoded = predictors.encode(rows.assign(**setting), columns.observed)[0]
        Z = columns.of(encoded, estimable.names)
        return whitening.means(Z) if partners else Z[0]

    hypotheses = []
    for setting in columns.settings(at, factor):
        means = {level: mean_at(setting | {factor: level}) for level in levels}
        where = f" | {described(setting)}" if setting else ""
        for earlier, later in combinations(levels, 2):
            change = differences(means[later], means[earlier])
            label = f"{spelt(later)} - {spelt(earlier)}{where}"
            weights = in_theta(fit.model, estimable.fitted(change))
            # The 0 is the intercept's weight, which cancels in a difference.
            hypotheses.append(Hypothesis(label, weights, is_estimable=estimable.has(change, 0)))
    table = tester.table(subject, hypotheses)
    # Two levels that agree in all the model's columns have a difference of 0, and no p-value.
    is_pooled = table.p_value.isna() & table.estimate.notna()
    table.loc[is_pooled, [*ENDS, "std_error", "corrected_estimate"]] = np.nan
    table.loc[is_pooled, ["status", "warning"]] = "check", POOLED
    # The estimates are named as relative ones, such as "difference" or "log odds ratio".
    table.attrs |= {"adjusted": bool(adjust), "estimate": tester.name_of(True, "link")}
    return _with_holm(table) if adjust else table


def _with_holm(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with each column of p-values adjusted by Holm's method.

    A p-value's numerical error grows in proportion. The intervals are not adjusted.
    """
    adjusted = {
        name: holm(table[name]) for name in ("p_value", "naive_p_value", "p_left", "p_right")
    }
    growth = (adjusted["p_value"] / table.p_value).fillna(1).clip(upper=len(table))
    return table.assign(**adjusted, p_error=table.p_error * growth)


def holm(p_values: pd.Series) -> pd.Series:
    """Return Holm's adjusted p-values, in the same order. Missing ones are not counted."""
    rising = p_values.dropna().sort_values()
    multiplied = rising * np.arange(len(rising), 0, -1)
    return multiplied.cummax().clip(upper=1).reindex(p_values.index)
