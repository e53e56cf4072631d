"""The scores of one cell of the calibration grid, and the verdict on them.

A cell is one simulated setting, run on many data sets. Its rows hold each interval with its target.
They are reduced here to one line of the grid's table: coverage, length, power and so on. A row is
flagged if its status is not "ok".

A target is here the true value that an interval should cover. A naive interval or test ignores the
selection. A replicate draws data sets until one gets an answer, and `attempt` numbers them from 0.
"""

import numpy as np
import pandas as pd

LEVEL = 0.95
MOST_FLAGGED = 0.2  # a cell passes only if a smaller share of its rows is flagged
FEWEST_DATA_SETS = 300  # with fewer, a cell is not judged
# A row holds either an interval, or in `term_p_value` the test of a whole term that has no effect.
# `usual_length` is the length of an ordinary interval from all the data, in cells that split them.
# `found` is the share of the data set's real effects that were detected. `nulls` counts the tested
# terms with no effect, and `false` those of them that were rejected.
ROW_COLUMNS = [
    "replicate", "attempt", "term", "target", "ci_low", "ci_high", "naive_ci_low", "naive_ci_high",
    "status", "warning", "term_p_value", "naive_term_p_value", "usual_length", "found", "nulls",
    "false",
]  # fmt: skip
# The p-values of all the targets together, and whether their joint confidence set was flagged.
JOINT_COLUMNS = ["joint_p_value", "naive_joint_p_value", "joint_flagged"]


def cell_scores(rows: pd.DataFrame) -> dict[str, float]:
    """Return a cell's scores by name.

    `rows` has one row for each interval, and one for each data set that was refused. A refusal
    counts as one flagged row. `std_error` is that of a share of 95% among the data sets that got an
    answer. It ignores that a data set may give several rows, so it errs high.

    Lengths are relative to the naive interval, or to `usual_length` where a row has one. `found` is
    the share of real effects that were detected, and `false` the share of tested nulls rejected.
    """
    refused = rows.status == "refused"
    answered = rows[~refused]
    ok = answered.status == "ok"
    covered = answered.target.between(answered.ci_low, answered.ci_high)
    naive = answered.target.between(answered.naive_ci_low, answered.naive_ci_high)
    # A row that is a null term's test covers if it does not reject.
    tests = answered.reindex(columns=["term_p_value", "naive_term_p_value"]).astype(float)
    covered |= tests.term_p_value > 1 - LEVEL
    naive |= tests.naive_term_p_value > 1 - LEVEL
    given = answered.reindex(columns=["usual_length", "found", "nulls", "false"]).astype(float)
    usual = given.usual_length.fillna(answered.naive_ci_high - answered.naive_ci_low)
    length = ((answered.ci_high - answered.ci_low) / usual).astype(float)
    # Power also counts the data sets that were refused, or in which nothing was selected.
    last_attempts = rows.reindex(columns=["attempt"]).groupby(rows.replicate).attempt.max()
    drawn = (last_attempts + 1).sum()
    data_sets = answered.replicate.nunique()
    joint = answered.drop_duplicates("replicate").reindex(columns=JOINT_COLUMNS).dropna()
    return {
        "data_sets": data_sets,
        "refused": int(refused.sum()),
        "rows": len(answered),
        "coverage": covered.mean(),
        "ok_coverage": covered[ok].mean(),
        "std_error": np.sqrt(LEVEL * (1 - LEVEL) / data_sets) if data_sets else np.nan,
        "flagged": (rows.status != "ok").mean(),
        "naive_coverage": naive.mean(),
        "length_ratio": length.dropna().median(),
        "length_95": length.quantile(0.95, interpolation="higher"),
        "found": given.found.sum(min_count=1) / drawn if drawn else np.nan,
        "false": given.false.sum() / given.nulls.sum() if given.nulls.any() else np.nan,
        "joint_coverage": (joint.joint_p_value > 1 - LEVEL).mean(),
        "naive_joint_coverage": (joint.naive_joint_p_value > 1 - LEVEL).mean(),
        "joint_flagged": joint.joint_flagged.mean(),
    }


def verdict(scores: dict[str, float]) -> str:
    """Return "passes", or else the first check that the cell's scores fail, in words."""
    if scores["data_sets"] < FEWEST_DATA_SETS:
        return "too few data sets"
    # A coverage of NaN fails here. A joint coverage of NaN was not measured, and passes below.
    if not scores["coverage"] >= LEVEL - 3 * scores["std_error"]:
        return "covers too little"
    if scores["joint_coverage"] < LEVEL - 3 * np.sqrt(LEVEL * (1 - LEVEL) / scores["data_sets"]):
        return "the joint set covers too little"
    return "passes" if scores["flagged"] < MOST_FLAGGED else "often flagged"
