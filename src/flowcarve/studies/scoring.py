"""Rows of per-replicate results. A method that fails gives a row that says so."""

from collections.abc import Callable, Iterator, Sequence

from flowcarve.core.arrays import Floats, Rng
from flowcarve.errors import FlowcarveError
from flowcarve.flows.diagnostics import diagnose
from flowcarve.flows.fitting import Fit
from flowcarve.inference.coefficients import Answer, corrected_weight
from flowcarve.inference.law import UNSELECTED, LineLaw
from flowcarve.inference.pullback import global_test, plain_rank
from flowcarve.models.base import Model
from flowcarve.sampling.problem import Problem
from flowcarve.studies.base import LEVEL, Fits, Row


def guarded(methods: Sequence[str], kind: str, rows: Callable[[], Iterator[Row]]) -> list[Row]:
    """All of `rows`, or else one failure for each of `methods`."""
    try:
        return list(rows())
    except FlowcarveError as error:
        return [{"method": method, "kind": kind, "failure": str(error)} for method in methods]


def intervals(
    method: str, model: Model, target: Floats, laws: Sequence[LineLaw] = (), **extra: object
) -> list[Row]:
    """One row for each coefficient. Without `laws`, the model's naive inference."""

    def rows() -> Iterator[Row]:
        for line, law in zip(model.lines, laws or [UNSELECTED] * len(model.lines), strict=True):
            answer = Answer.of(law, line, LEVEL)
            yield {
                "method": method,
                "kind": "interval",
                "term": line.name,
                "estimate": line.estimate,
                "target": target[line.index],
                "p_value": answer.p_value,
                "ci_low": answer.low,
                "ci_high": answer.high,
            } | extra

    return guarded([method], "interval", rows)


def flow_laws(problem: Problem, fit: Fit, rng: Rng) -> tuple[list[LineLaw], list[LineLaw], bool]:
    """The corrected laws, the flow's own, and whether the diagnostics flag the flow."""
    pairs = [
        corrected_weight(problem, line, fit.flow, fit.train, fit.recipe.probes, LEVEL, rng)
        for line in problem.model.lines
    ]
    flagged = bool(diagnose(fit.flow, fit.train, fit.held_out, problem.model).problems())
    return [weight.law for weight, _ in pairs], [own for _, own in pairs], flagged


def flow_intervals(problem: Problem, fits: Fits, key: str, target: Floats, rng: Rng) -> list[Row]:
    def rows() -> Iterator[Row]:
        corrected, own, flagged = flow_laws(problem, fits[key], rng)
        yield from intervals("flow", problem.model, target, corrected, flagged=flagged)
        yield from intervals("flow_alone", problem.model, target, own)

    return guarded(["flow", "flow_alone"], "interval", rows)


def verdict(method: str, kind: str, p_value: float) -> Row:
    """`kind` is "null" or "alternative" for a global test, and "set" for a test of the target."""
    return {"method": method, "kind": kind, "p_value": p_value}


def flow_tests(model: Model, fits: Fits, key: str, kind: str) -> list[Row]:
    def rows() -> Iterator[Row]:
        test = global_test(fits[key], model)
        yield verdict("flow", kind, test.p_value)
        yield verdict("flow_chi2", kind, test.chi2_p_value)

    return guarded(["flow", "flow_chi2"], kind, rows)


def plain_test(model: Model, fits: Fits, key: str, kind: str) -> list[Row]:
    def rows() -> Iterator[Row]:
        yield verdict("plain_rank", kind, plain_rank(fits[key].held_out, model))

    return guarded(["plain_rank"], kind, rows)
