"""The difference between each two levels of a factor."""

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

MOST_NUMBERS = 10  # different ones, in a quantity whose values are compared
POOLED = "the selected model does not tell these two levels apart"


def comparison_table(
    tester: HypothesisTester, factor: str, at: Any, adjust: str | None
) -> pd.DataFrame:
    """Each is the later level less the earlier, averaged over the rows' other predictors."""
    if adjust is not None:
        check_among("adjust", adjust, ("holm",))
    columns = ModelColumns(tester)
    own, predictors = columns.selected_for(factor := str(factor)), columns.predictors
    if len(levels := predictors.levels(factor)) > MOST_NUMBERS and not predictors.is_factor(factor):
        raise FlowcarveError(f"{factor} is a quantity, and not a factor. Use curve() or predict().")
    subject, questions = tester.about(own, every=False), []
    fit, whitening = subject.fit, tester.selection.setting.family.whitening
    partners, estimable = columns.partners(factor, fit.model), columns.estimable(fit)
    # Any other predictor cancels, so one value of it will do.
    rows = predictors.table[partners].reset_index(drop=True).iloc[: None if partners else 1]

    def mean_at(setting: dict[str, Any]) -> Floats:
        coded = predictors.encode(rows.assign(**setting), columns.observed)[0]
        Z = columns.of(coded, estimable.names)
        return whitening.means(Z) if partners else Z[0]

    for setting in columns.settings(at, factor):
        means = {level: mean_at(setting | {factor: level}) for level in levels}
        where = f" | {described(setting)}" if setting else ""
        for earlier, later in combinations(levels, 2):
            change = differences(means[later], means[earlier])
            label = f"{spelt(later)} - {spelt(earlier)}{where}"
            weights = in_theta(fit.model, estimable.fitted(change))
            questions.append(Hypothesis(label, weights, is_estimable=estimable.has(change, 0)))
    table = tester.table(subject, questions)
    is_pooled = table.p_value.isna() & table.estimate.notna()
    table.loc[is_pooled, [*ENDS, "std_error", "corrected_estimate"]] = np.nan
    table.loc[is_pooled, ["status", "warning"]] = "check", POOLED
    table.attrs |= {"adjusted": bool(adjust), "estimate": tester.name_of(True, "link")}
    return _with_holm(table) if adjust else table


def _with_holm(table: pd.DataFrame) -> pd.DataFrame:
    """Each column of p-values is adjusted. The intervals are not."""
    adjusted = {
        name: holm(table[name]) for name in ("p_value", "naive_p_value", "p_left", "p_right")
    }
    factors = (adjusted["p_value"] / table.p_value).fillna(1).clip(upper=len(table))
    return table.assign(**adjusted, p_error=table.p_error * factors)


def holm(p_values: pd.Series) -> pd.Series:
    rising = p_values.dropna().sort_values()
    return (rising * np.arange(len(rising), 0, -1)).cummax().clip(upper=1).reindex(p_values.index)
