"""A target's row of the results table: selective results, naive ones, and diagnostics.

S is the position on the target's line, which is observed at 0 (see `inference.law`). With F(value)
= P(S < 0) under the selective law at that true value, the p-value is 2 min(F(0), 1 - F(0)). The
interval is where F lies between (1 - level) / 2 and (1 + level) / 2 (the paper's section 3.3).

The naive results are the usual ones, which ignore the selection. A tie is a selection that changes
at the observed point itself. A bound adjusts a law to hold for all the targets that could have been
reported: see `inference.hybrid` and `inference.simultaneous`.
"""

from dataclasses import asdict
from functools import partial
from math import inf, isfinite, nan
from typing import Any, Protocol

import numpy as np
import pandas as pd

from flowcarve.core import lengths
from flowcarve.core.arrays import stream
from flowcarve.core.errors import FlowcarveError, TieError
from flowcarve.flows.diagnostics import Diagnostics
from flowcarve.flows.fitting import FittedFlow
from flowcarve.inference.bias import bias_of, corrected_shift
from flowcarve.inference.coarse import Coarse
from flowcarve.inference.law import LineLaw, truncated
from flowcarve.inference.methods import Method, line_stream
from flowcarve.inference.monte_carlo import Precision
from flowcarve.inference.scan import TIED
from flowcarve.inference.selection_probability import SelectionProbability, base_law
from flowcarve.inference.simultaneous import Simultaneous
from flowcarve.models.base import Line

# The columns of a table behind which a flow was trained. Any other table has only COLUMNS.
COLUMNS_WITH_FLOW = (
    "term", "estimate", "p_value", "ci_low", "ci_high", "naive_p_value", "naive_ci_low",
    "naive_ci_high", "p_left", "p_right", "p_error", "flow_p_value", "calibration", "normality",
    "limit", "in_range", "acceptance_rate", "status", "warning", "ci_low_error", "ci_high_error",
    "probes", "std_error", "corrected_estimate",
)  # fmt: skip
OF_THE_FLOW = "flow_p_value", "calibration", "normality", "limit", "in_range", "acceptance_rate"
COLUMNS = tuple(name for name in COLUMNS_WITH_FLOW if name not in OF_THE_FLOW)
OF_A_FULL_FIT = "degrees_of_freedom", "missing_information"  # see `Model.further_columns`
ENDS = ["ci_low", "ci_high", "naive_ci_low", "naive_ci_high"]
# The entries of a row when a tie decided the selection.
NO_EVIDENCE = {
    "p_value": 1.0, "p_left": 1.0, "p_right": 1.0, "ci_low": -inf, "ci_high": inf, "p_error": 0.0,
    "ci_low_error": 0.0, "ci_high_error": 0.0, "probes": 0,
}  # fmt: skip
LONG = 4  # times the naive interval, beyond which a row is uninformative
UNINFORMATIVE = (
    f"its interval is over {LONG} times the naive one, so it says little, and a large p-value is "
    "no evidence against an effect"
)
END_SLACK = 2.5  # times the tolerance, before the p-value at an end is flagged


class Pivot(Protocol):
    """What `answer` needs of a law. Shifts are in standard errors from the estimate."""

    def p_value(self, shift: float) -> float:
        """Return the two-sided p-value of a shift."""

    def interval(self, level: float) -> tuple[float, float]:
        """Return the ends of the confidence interval, as shifts."""


def answer(law: Pivot, line: Line, level: float, prefix: str = "") -> dict[str, float]:
    """Return the two-sided test of 0 and the interval, in the target's units, as named columns."""
    if isinstance(law, LineLaw) and not isfinite(law.log_odds(0.0)):
        raise FlowcarveError(
            f"No response on one side of the estimate of {line.name} chose the same model, so "
            "its p-value cannot be estimated. Lower tolerance, or raise max_probes."
        )
    low, high = map(line.value, law.interval(level))
    p_value = law.p_value(line.shift(0.0))
    return {f"{prefix}p_value": p_value, f"{prefix}ci_low": low, f"{prefix}ci_high": high}


def row_of(
    method: Method,
    line: Line,
    level: float,
    seed: int,
    fit: FittedFlow | None = None,
    checks: Diagnostics | None = None,
) -> tuple[dict[str, Any], LineLaw | None]:
    """Return a target's row, and its law given the selection.

    The law comes from the selector alone, or, given a `fit`, from the flow as the selector corrects
    it. The row then also has the flow's diagnostics, and its own p-value and interval.

    After a tie the law is None, and the row rules out only what a hybrid's bound does.
    """
    row = dict.fromkeys(COLUMNS, nan) | _naive_columns(line, level)
    row |= line.model.further_columns(line)
    warnings = list(line.model.cautions(line))
    if checks:
        row |= asdict(checks)
        warnings += checks.problems()
    bound = method.bounds.get(line.name)
    try:
        if fit is None:
            probability = method.selection_probability(line, level, line_stream(seed, line))
        else:
            probability, flow_law = method.corrected(line, fit, level, line_stream(seed, line))
            row |= answer(flow_law, line, level, "flow_")
    except TieError as tie:
        row |= NO_EVIDENCE | _corrected_estimate(line, _law_beside_a_tie(method, line))
        if bound:
            law = bound.law(line, None)
            row = _widened(row | answer(law, line, level) | _one_sided_p_values(law, line))
        return with_status(row, [*warnings, str(tie)]), None
    selective_law = probability.law
    if not isinstance(bound, Simultaneous):  # the bias of a choice by eye cannot be known
        row |= _corrected_estimate(line, selective_law)
    if bound:
        probability = probability.then(partial(bound.law, line))
    row |= answer(probability.law, line, level)
    # Errors are found at shifts, and `line.unit` turns them back into the target's units.
    null, low, high = map(line.shift, (0.0, row["ci_low"], row["ci_high"]))
    row |= _one_sided_p_values(probability.law, line) | {
        "p_error": probability.p_error(null),
        "ci_low_error": line.unit(row["ci_low"]) * probability.end_error(low),
        "ci_high_error": line.unit(row["ci_high"]) * probability.end_error(high),
        "probes": probability.probes,
    }
    warnings += _precision_warnings(probability, method.precision, null, [low, high])
    return with_status(_widened(row) if bound else row, warnings), selective_law


def table_of_rows(rows: list[dict[str, Any]], columns: tuple[str, ...] = COLUMNS) -> pd.DataFrame:
    """Return a table with these columns, followed by any further ones that the rows' model has."""
    further = [name for name in OF_A_FULL_FIT if any(name in row for row in rows)]
    return pd.DataFrame(rows, columns=[*columns, *further])


def _one_sided_p_values(law: LineLaw, line: Line) -> dict[str, float]:
    """Return the two one-sided p-values of 0, as named columns."""
    return {f"p_{side}": law.p_value(line.shift(0.0), side) for side in ("left", "right")}


def _widened(row: dict[str, Any]) -> dict[str, Any]:
    """Return the row with an interval that holds the naive one, and with p-values to match."""
    tail = row["naive_p_value"] / 2
    naive_left, naive_right = (tail, 1 - tail) if row["estimate"] < 0 else (1 - tail, tail)
    left, right = max(row["p_left"], naive_left), max(row["p_right"], naive_right)
    return row | {
        "ci_low": min(row["ci_low"], row["naive_ci_low"]),
        "ci_high": max(row["ci_high"], row["naive_ci_high"]),
        "p_left": left,
        "p_right": right,
        "p_value": min(2 * left, 2 * right, 1.0),
    }


def _corrected_estimate(line: Line, law: LineLaw) -> dict[str, float]:
    """Return the estimate corrected for the selection's bias, as a named column."""
    shift = corrected_shift(bias_of(law, base_law(line)))
    # The change is added to the usual estimate, which is the one that the table reports.
    change = line.value(shift) - line.value(0.0)
    return {"corrected_estimate": line.model.classical(line)[0] + change}


def _law_beside_a_tie(method: Method, line: Line) -> LineLaw:
    """Return the law of a selection that occurs on just one side of the estimate, if it does."""
    steps = np.array([-10 * TIED, 10 * TIED])
    # These say whether the event occurs just below the estimate, and just above it.
    below, above = method.event.along(line, steps, stream("tie"))[0]
    if below == above:
        return base_law(line)
    return base_law(line).times(truncated(-inf, 0) if below else truncated(0, inf))


def _naive_columns(line: Line, level: float) -> dict[str, Any]:
    """Return the columns of the usual analysis, which ignores the selection."""
    estimate, error = line.model.classical(line)
    # In a tilted model the usual test is Wald's, which takes the standard error as known.
    degrees_of_freedom = inf if line.model.is_tilted else line.degrees_of_freedom
    usual = lengths.wald(estimate, error, degrees_of_freedom, level)
    naive = {f"naive_{name}": value for name, value in usual.items()}
    return {"term": line.name, "estimate": estimate, "std_error": error} | naive


def status(warnings: list[str]) -> dict[str, str]:
    """Return the status and warning columns for these warnings."""
    return {"status": "check" if warnings else "ok", "warning": "; ".join(warnings)}


def with_status(row: dict[str, Any], warnings: list[str]) -> dict[str, Any]:
    """Return the row with these warnings. A very long interval makes it uninformative."""
    warnings = [text for text in dict.fromkeys(warnings) if text]
    length = row["ci_high"] - row["ci_low"]
    naive_length = row["naive_ci_high"] - row["naive_ci_low"]
    if not length > LONG * naive_length:
        return row | status(warnings)
    if not any(UNINFORMATIVE in text for text in warnings):
        warnings.append(UNINFORMATIVE)
    return row | status(warnings) | {"status": "uninformative"}


def _precision_warnings(
    weight: SelectionProbability, precision: Precision, null: float, ends: list[float]
) -> list[str]:
    """Return a warning if the tolerance was missed, naming the argument that would help.

    `null` and `ends` are the shifts of the value 0 and of the interval's ends. A law with no
    `probes` is exact, and needs no warning.
    """

    def excess(shift: float) -> float:
        return weight.p_error(shift) / precision.limit(weight.law.p_value(shift))

    error = "the scan's error" if isinstance(weight, Coarse) else "the Monte Carlo error"
    if not weight.probes:
        return []
    if not excess(null) <= 1:
        problem = f"{error} of the p-value is above the tolerance"
    elif any(excess(end) > END_SLACK for end in ends if isfinite(end)):
        problem = f"{error} of the interval is large"
    else:
        return []
    if isinstance(weight, Coarse):
        return [f'{problem}: use scan="fine"']
    if weight.probes > 0.9 * precision.max_probes:
        return [f"{problem}: raise max_probes, which is {precision.max_probes:,}"]
    return [f"{problem}: lower tolerance, which is {precision.tolerance:g}, to probe more"]
