"""One analysis as rows of a table: selective results, naive ones, and diagnostics."""

from dataclasses import asdict
from math import nan
from typing import Any

from flowcarve.core.arrays import stream
from flowcarve.families.model import Line
from flowcarve.flows.diagnostics import Diagnostics
from flowcarve.flows.fitting import Fit
from flowcarve.inference.coefficients import Answer, corrected_weight, direct_weight
from flowcarve.inference.law import UNSELECTED
from flowcarve.sampling.problem import Problem

COLUMNS = (
    "term", "estimate", "p_value", "ci_low", "ci_high", "naive_p_value", "naive_ci_low",
    "naive_ci_high", "p_left", "p_right", "p_error", "flow_p_value", "calibration", "normality",
    "limit", "in_range", "acceptance_rate", "status", "warning",
)  # fmt: skip


def coefficient_row(
    problem: Problem,
    line: Line,
    probes: int,
    level: float,
    seed: int,
    fit: Fit | None = None,
    checks: Diagnostics | None = None,
) -> dict[str, Any]:
    """By the flow if there is a `fit`, and by the direct method otherwise."""
    rng, null = stream(seed, "probes", line.index), line.shift(0.0)
    row: dict[str, Any] = dict.fromkeys(COLUMNS, nan)
    if fit is None:
        weight = direct_weight(problem, line, probes, level, rng, until_precise=True)
    else:
        weight, own = corrected_weight(
            problem, line, fit.flow, fit.train, probes, level, rng, until_precise=True
        )
        row["flow_p_value"] = own.p_value(null)
    answer, naive = Answer.of(weight.law, line, level), Answer.of(UNSELECTED, line, level)
    warnings = problem.model.cautions() + (checks.problems() if checks else [])
    if not weight.is_precise(null):
        warnings.append(
            "the Monte Carlo error of this p-value is large: use the default recipe, which probes "
            "more, or select fewer terms"
        )
    return (
        row
        | (asdict(checks) if checks else {"in_range": True})
        | {
            "term": line.name,
            "estimate": line.estimate,
            "p_value": answer.p_value,
            "ci_low": answer.low,
            "ci_high": answer.high,
            "naive_p_value": naive.p_value,
            "naive_ci_low": naive.low,
            "naive_ci_high": naive.high,
            "p_left": weight.law.p_value(null, "left"),
            "p_right": weight.law.p_value(null, "right"),
            "p_error": weight.p_error,
            "status": "check" if warnings else "ok",
            "warning": "; ".join(warnings),
        }
    )
