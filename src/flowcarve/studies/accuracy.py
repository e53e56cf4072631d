"""The flow against exact inference, with the same conditioning on both sides."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from flowcarve.core.arrays import Bools, Floats, Ints, Rng
from flowcarve.errors import FlowcarveError
from flowcarve.flows.diagnostics import diagnose
from flowcarve.flows.fitting import Fit, Task, refit_until_calibrated
from flowcarve.flows.recipes import RECIPES
from flowcarve.inference.coefficients import corrected_weight, direct_weight
from flowcarve.inference.law import UNSELECTED, LineLaw, scan_points, smooth, truncated
from flowcarve.inference.precision import Precision
from flowcarve.models.base import Line
from flowcarve.models.linear import Gaussian
from flowcarve.sampling.problem import Problem
from flowcarve.sampling.proposals import Around
from flowcarve.selection.base import ColumnSelector, Selector
from flowcarve.studies.authors import AuthorsLaw
from flowcarve.studies.base import LEVEL, Fits, Replicate, Row, Study, StudySettings, respond
from flowcarve.studies.lasso import Lasso, LassoPenalty, Steps
from flowcarve.studies.polynomial import Polynomial
from flowcarve.studies.threshold import Threshold

CUT, EFFECT = 2.0, 1.0  # thresholding: y ~ N(EFFECT, 1) is selected beyond CUT
REFERENCE_PROBES = 40_000
TERMS = 2  # coefficients compared in each data set
BAD_FLOWS = 20  # data sets in each cell that also train deliberately bad flows


@dataclass(frozen=True)
class Case:
    """A problem, its true theta, and each line's known weight, which multiplies a method's."""

    problem: Problem
    target: Floats
    known: list[LineLaw]


class Otherwise(ColumnSelector):
    """Another event: that the selector chooses anything else."""

    def __init__(self, selector: Selector) -> None:
        self.selector = selector

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return self.selector.select(Y, rng)

    def matches(self, Y: Floats, choice: Ints, rng: Rng) -> Bools:
        return ~self.selector.matches(Y, choice, rng)


class Accuracy(Study):
    """Polynomial and lasso data sets alternate between nu2 = 0 and 0.1."""

    cells = (
        ("polynomial", 0.1),
        ("lasso", 0.1),
        ("one-sided", 0.0),
        ("two-sided", 0.0),
        ("randomised", 0.25),
    )

    def __init__(self, settings: StudySettings) -> None:
        super().__init__(settings)
        self.polynomial, self.lasso = Polynomial(settings), Lasso(settings)

    def draw(self, scenario: str, nu2: float, index: int, rng: Rng) -> Replicate | None:
        draws = {
            "polynomial": lambda: self.polynomial.draw("c=0.1", nu2 * (index % 2), index, rng),
            "lasso": lambda: self.lasso.draw(scenario, nu2 * (index % 2), index, rng),
        }
        while True:
            found = draws.get(scenario, lambda: _threshold_draw(scenario, nu2, index, rng))()
            if found:
                return replace(found, scenario=scenario)

    def case(self, replicate: Replicate, rng: Rng) -> Case:
        if replicate.scenario == "lasso":
            steps = Steps.of(replicate)
            known = list(steps.known(rng).values())[-1]
            return Case(steps.problem, steps.model.target(replicate.mean), known)
        selector: Selector = self.polynomial.selector
        if replicate.scenario == "polynomial":
            model = self.polynomial.model(replicate)
        else:
            selector = _threshold(replicate.scenario)
            model = Gaussian(
                selector.design(replicate.choice),
                replicate.y,
                1.0,
                intercept=False,
                nu2=replicate.nu2,
            )
        problem = Problem(model, selector, replicate.choice)
        return Case(problem, model.target(replicate.mean), [UNSELECTED] * model.dimension)

    def tasks(self, replicate: Replicate) -> dict[str, Task]:
        problem, light = self.case(replicate, np.random.default_rng(0)).problem, RECIPES["study"]
        tasks = {name: Task(problem, RECIPES[name]) for name in ("study", "default")}
        if replicate.index < self.settings.paper_replicates:
            tasks["paper"] = Task(problem, RECIPES["paper"])
        if replicate.index < BAD_FLOWS:
            line = problem.model.lines[0]
            away = 7 * np.sign(line.estimate) * line.direction
            tasks["other_event"] = Task(
                replace(problem, selector=Otherwise(problem.selector)), light
            )
            tasks["out_of_range"] = Task(problem, replace(light, spread=0.0), Around(away))
        return {f"{replicate.key}/{name}": task for name, task in tasks.items()}

    def infer(self, replicate: Replicate, fits: Fits, rng: Rng) -> Iterator[Row]:
        try:
            yield from self._compare(replicate, fits, rng)
        except FlowcarveError as error:  # too rare to find an exact answer to compare with
            yield {"method": "no_reference", "failure": str(error)}

    def _compare(self, replicate: Replicate, fits: Fits, rng: Rng) -> Iterator[Row]:
        case = self.case(replicate, rng)
        problem, lines = case.problem, case.problem.model.lines[:TERMS]
        tasks = {key.rsplit("/", 1)[1]: key for key in self.tasks(replicate)}
        exact = [
            _exact(replicate, problem, line, rng).times(case.known[line.index]) for line in lines
        ]

        def compare(
            method: str, laws: list[Any], truth: list[LineLaw] = exact, **extra: object
        ) -> Iterator[Row]:
            for line, law, right in zip(lines, laws, truth, strict=True):
                yield (
                    {"method": method} | _errors(law, right, line, case.target[line.index]) | extra
                )

        yield from compare("naive", [UNSELECTED] * len(lines))
        for name in ("study", "default", "paper"):
            try:
                if name in tasks:
                    for method, laws, extra in _flow_methods(
                        name, case, lines, fits[tasks[name]], rng
                    ):
                        yield from compare(method, laws, **extra)
            except FlowcarveError as error:
                yield {"method": name, "failure": str(error)}
        if replicate.scenario == "lasso" and replicate.nu2:
            both = replace(
                problem, selector=LassoPenalty(Steps.of(replicate).lasso, replicate.choice[1:])
            )
            joint = [direct_weight(both, line, REFERENCE_PROBES, LEVEL, rng).law for line in lines]
            yield from compare("product", exact, joint)
        if "other_event" in tasks:
            yield from _bad_flows(
                problem, {name: fits.fits[key] for name, key in tasks.items()}, rng
            )
        for method, budget in _budgets(problem, {n: fits.fits[k] for n, k in tasks.items()}):
            start = time.perf_counter()
            try:
                weights = [direct_weight(problem, line, budget, LEVEL, rng) for line in lines]
            except FlowcarveError as error:
                yield {"method": method, "failure": str(error)}
                continue
            seconds = time.perf_counter() - start
            laws = [w.law.times(k) for w, k in zip(weights, case.known, strict=False)]
            yield from compare(method, laws, seconds=seconds)


def _budgets(problem: Problem, fits: dict[str, Fit | str]) -> Iterator[tuple[str, int | Precision]]:
    """With no flow: a recipe's probes plus a line's share of its flow's calls; then `auto`."""
    for name in ("study", "default"):
        if not isinstance(fit := fits[name], str):
            share = fit.samples.draws // len(problem.model.lines)
            yield f"{name}_probes", fit.recipe.probes + share
    yield "auto", Precision()


def _flow_methods(
    name: str, case: Case, lines: list[Line], fit: Fit, rng: Rng
) -> Iterator[tuple[str, list[Any], Row]]:
    problem, start = case.problem, time.perf_counter()
    seconds = fit.seconds
    fit, checks = refit_until_calibrated(Task(problem, fit.recipe), fit, int(rng.integers(2**62)))
    extra = {"samples": len(fit.samples.statistic), "flagged": bool(checks.problems())}
    seconds += time.perf_counter() - start
    if name == "paper":
        laws = [AuthorsLaw(fit.flow, problem.model, line, case.known[line.index]) for line in lines]
        yield name, laws, extra | {"seconds": seconds}
        return
    start = time.perf_counter()
    pairs = [
        corrected_weight(problem, line, fit.flow, fit.train, fit.recipe.probes, LEVEL, rng)
        for line in lines
    ]
    probing = time.perf_counter() - start
    yield (
        name,
        [w.law.times(k) for (w, _), k in zip(pairs, case.known, strict=False)],
        extra | {"seconds": seconds + probing},
    )
    yield (
        f"{name}_alone",
        [own.times(k) for (_, own), k in zip(pairs, case.known, strict=False)],
        extra | {"seconds": seconds},
    )


def _bad_flows(problem: Problem, fits: dict[str, Fit | str], rng: Rng) -> Iterator[Row]:
    """Diagnose each bad flow as a single analysis would, on held-out draws of the right event."""
    good = fits["default"]
    if isinstance(good, str):
        return
    untrained = replace(good.flow, parameters=good.flow.architecture.initial(rng))
    suspects = {"untrained": (untrained, good.train)}
    for name in ("other_event", "out_of_range"):
        if not isinstance(fit := fits[name], str):
            suspects[name] = fit.flow, fit.train
    for name, (flow, train) in suspects.items():
        yield {
            "method": name,
            "flagged": bool(diagnose(flow, train, good.held_out, problem.model).problems()),
        }


def _errors(law: LineLaw | AuthorsLaw, exact: LineLaw, line: Line, theta: float) -> Row:
    truth, null = line.shift(theta), line.shift(0.0)
    ends, right = np.array(law.interval(LEVEL)), np.array(exact.interval(LEVEL))
    low, high = np.nan_to_num(ends).clip(-1e6, 1e6)  # an empty interval has level 0
    with np.errstate(invalid="ignore"):
        gap = np.where(ends == right, 0, np.abs(ends - right)).max() / (right[1] - right[0])
    return {
        "term": line.name,
        "pivot_error": abs(law.pivot(truth) - exact.pivot(truth)),
        "p_error": abs(law.p_value(null) - exact.p_value(null)),
        "exact_level": exact.pivot(low) - exact.pivot(high),
        "end_error": float(np.nan_to_num(gap, nan=np.inf, posinf=np.inf)),
    }


def _exact(replicate: Replicate, problem: Problem, line: Line, rng: Rng) -> LineLaw:
    """A closed form for thresholding; the direct method otherwise."""
    if replicate.scenario == "one-sided":
        return truncated(CUT - line.estimate, np.inf)
    if replicate.scenario == "two-sided":
        edges = np.sort([-np.inf, -CUT - line.estimate, CUT - line.estimate, 0, np.inf])
        return LineLaw(edges, np.where(edges[:-1] == -CUT - line.estimate, -np.inf, 0))
    if replicate.scenario == "randomised":
        return smooth(
            lambda s: special.log_ndtr((line.estimate + s - CUT) / problem.model.randomisation_sd),
            scan_points(0, 0.01, 10, 1.01, 100),
        )
    return direct_weight(problem, line, REFERENCE_PROBES, LEVEL, rng).law


def _threshold(scenario: str) -> Threshold:
    return Threshold(np.ones((1, 1)), CUT, two_sided=scenario == "two-sided")


def _threshold_draw(scenario: str, nu2: float, index: int, rng: Rng) -> Replicate | None:
    mean = np.array([EFFECT])
    y, noise = respond(mean, nu2, rng)
    choice = _threshold(scenario).choose(y + noise, rng)
    return (
        Replicate(scenario, nu2, index, np.empty(0), y, noise, mean, choice) if choice[0] else None
    )


STUDY = Accuracy
