"""One analysis as rows of a table: selective results, naive ones, and diagnostics."""

from dataclasses import asdict
from math import inf, isfinite, nan
from typing import Any

from flowcarve.core.arrays import stream
from flowcarve.errors import TieError
from flowcarve.flows.diagnostics import Diagnostics
from flowcarve.flows.fitting import Fit
from flowcarve.inference.adaptive import Survey
from flowcarve.inference.coarse import Coarse
from flowcarve.inference.coefficients import Answer, corrected_weight, direct_weight
from flowcarve.inference.law import UNSELECTED, LineLaw
from flowcarve.inference.precision import Precision
from flowcarve.inference.student import studentised
from flowcarve.inference.weights import Weight
from flowcarve.models.base import Line
from flowcarve.sampling.problem import Problem

COLUMNS = (
    "term", "estimate", "p_value", "ci_low", "ci_high", "naive_p_value", "naive_ci_low",
    "naive_ci_high", "p_left", "p_right", "p_error", "flow_p_value", "calibration", "normality",
    "limit", "in_range", "acceptance_rate", "status", "warning", "ci_low_error", "ci_high_error",
    "probes",
)  # fmt: skip
UNINFORMATIVE = {
    "p_value": 1.0, "p_left": 1.0, "p_right": 1.0, "ci_low": -inf, "ci_high": inf, "p_error": 0.0,
    "ci_low_error": 0.0, "ci_high_error": 0.0, "probes": 0,
}  # fmt: skip
END_SLACK = 2.5  # times the tolerance, before the p-value at an end is flagged


def survey_of(problem: Problem, line: Line, precision: Precision, seed: int) -> Survey:
    """What `coefficient` starts with on a line that needs probes. It tells how many."""
    return Survey.of(problem, line, precision, stream(seed, "probes", line.index))


def coefficient(
    problem: Problem,
    line: Line,
    precision: Precision,
    level: float,
    seed: int,
    fit: Fit | None = None,
    checks: Diagnostics | None = None,
    survey: Survey | None = None,
) -> tuple[dict[str, Any], LineLaw | None]:
    """A row and its law: by the selector alone, or by the flow that it corrects, given a `fit`.

    The row then also has the flow's own interval, which is not among COLUMNS. After a tie there is
    no law, and the row rules nothing out.
    """
    rng, model, budget = stream(seed, "probes", line.index), problem.model, survey or precision
    classical = model.classical(line)
    naive = Answer.of(studentised(UNSELECTED, model.freedom), classical, level)
    row: dict[str, Any] = dict.fromkeys(COLUMNS, nan) | {
        "term": line.name,
        "estimate": classical.estimate,
        "naive_p_value": naive.p_value,
        "naive_ci_low": naive.low,
        "naive_ci_high": naive.high,
    }
    row |= asdict(checks) if checks else {"in_range": True}
    warnings = model.cautions() + model.line_cautions(line) + (checks.problems() if checks else [])
    try:
        if fit is None:
            weight = direct_weight(problem, line, budget, level, rng)
        else:
            weight, own = corrected_weight(problem, line, fit.flow, fit.train, budget, level, rng)
            alone = Answer.of(own, line, level)
            row |= {"flow_ci_low": alone.low, "flow_ci_high": alone.high}
            row["flow_p_value"] = alone.p_value
    except TieError as tie:
        return row | UNINFORMATIVE | _status([*warnings, str(tie)]), None
    answer, null = Answer.of(weight.law, line, level), line.shift(0.0)
    low, high = line.shift(answer.low), line.shift(answer.high)
    row |= {
        "p_value": answer.p_value,
        "ci_low": answer.low,
        "ci_high": answer.high,
        "p_left": weight.law.p_value(null, "left"),
        "p_right": weight.law.p_value(null, "right"),
        "p_error": weight.p_error(null),
        "ci_low_error": line.unit(answer.low) * weight.end_error(low),
        "ci_high_error": line.unit(answer.high) * weight.end_error(high),
        "probes": weight.probes,
    }
    return row | _status(warnings + _imprecision(weight, precision, null, [low, high])), weight.law


def _status(warnings: list[str]) -> dict[str, str]:
    return {"status": "check" if warnings else "ok", "warning": "; ".join(warnings)}


def _imprecision(weight: Weight, precision: Precision, null: float, ends: list[float]) -> list[str]:
    """A warning if the tolerance was missed, with the argument that would help."""

    def excess(shift: float) -> float:
        return weight.p_error(shift) / precision.limit(weight.law.p_value(shift))

    error = "the scan's error" if isinstance(weight, Coarse) else "the Monte Carlo error"
    if not excess(null) <= 1:
        what = f"{error} of the p-value is above the tolerance"
    elif any(excess(end) > END_SLACK for end in ends if isfinite(end)):
        what = f"{error} of the interval is large"
    else:
        return []
    if weight.probes > 0.9 * precision.max_probes:
        return [f"{what}: raise max_probes, which is {precision.max_probes:,}"]
    return [f"{what}: lower tolerance, which is {precision.tolerance:g}, to probe more"]
