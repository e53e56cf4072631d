"""The flow against exact inference, with the same conditioning on both sides."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from flowcarve.core.arrays import Bools, Floats, Ints, Rng
from flowcarve.core.errors import FlowcarveError
from flowcarve.flows.diagnostics import diagnose
from flowcarve.flows.fitting import FittedFlow, Task, refit_until_calibrated
from flowcarve.flows.recipes import RECIPES
from flowcarve.inference.law import UNSELECTED, LineLaw, scan_points, smooth, truncated
from flowcarve.inference.learnt import LearntLaw
from flowcarve.models.base import Line
from flowcarve.models.gaussian import linear_model
from flowcarve.paper.studies.authors import AuthorsLaw
from flowcarve.paper.studies.base import LEVEL, Fits, Replicate, Row, Study, StudySettings
from flowcarve.paper.studies.lasso import LassoStudy, SamePenalty, Stages
from flowcarve.paper.studies.linear import best_fit, respond
from flowcarve.paper.studies.polynomial import PolynomialStudy
from flowcarve.paper.studies.scoring import method_for
from flowcarve.sampling.proposals import Around, Problem
from flowcarve.selection.base import ColumnSelector
from flowcarve.selection.event import Event

CUT, EFFECT = 2.0, 1.0  # thresholding: y ~ N(EFFECT, 1) is selected beyond CUT
REFERENCE_PROBES = 40_000
TERMS = 2  # coefficients compared in each data set
BAD_FLOWS = 20  # data sets in each cell that also train deliberately bad flows
Laws = Sequence[LineLaw | AuthorsLaw | LearntLaw]
NOISE = {"polynomial": 0.1, "lasso": 0.1, "one-sided": 0.0, "two-sided": 0.0, "randomised": 0.25}


class Threshold(ColumnSelector):
    """Keep the one column if y, or its size if `two_sided`, exceeds CUT."""

    def __init__(self, two_sided: bool) -> None:
        super().__init__(np.ones((1, 1)))
        self.two_sided = two_sided

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return ((np.abs(Y) if self.two_sided else Y) > CUT).astype(np.int8)


@dataclass(frozen=True)
class Otherwise(Event):
    """That the event `other` does not occur."""

    other: Event

    def occurs(self, Y: Floats, rng: Rng) -> Bools:
        return ~self.other.occurs(Y, rng)


class Accuracy(Study):
    """Polynomial and lasso data sets alternate between nu2 = 0 and 0.1."""

    cells = tuple(NOISE.items())

    def __init__(self, settings: StudySettings) -> None:
        super().__init__(settings)
        self.polynomial, self.lasso = PolynomialStudy(settings), LassoStudy(settings)

    def draw(self, scenario: str, nu2: float, index: int, rng: Rng) -> Replicate | None:
        found = None
        while not found:
            if scenario == "polynomial":
                found = self.polynomial.draw("c=0.1", nu2 * (index % 2), index, rng)
            elif scenario == "lasso":
                found = self.lasso.draw(scenario, nu2 * (index % 2), index, rng)
            else:
                y, noise = respond(mean := np.array([EFFECT]), nu2, rng)
                if (choice := Threshold(scenario == "two-sided").choose(y + noise, rng))[0]:
                    found = Replicate(scenario, nu2, index, np.empty(0), y, noise, mean, choice)
        return replace(found, scenario=scenario)

    def case(self, replicate: Replicate, rng: Rng) -> tuple[Problem, Floats, list[LineLaw]]:
        """The problem, its true theta, and each line's known weight, to multiply a method's by."""
        if replicate.scenario == "lasso":
            stages = Stages(replicate)
            known = list(stages.known(rng).values())[-1]
            return stages.problem, best_fit(stages.model, replicate.mean), known
        if replicate.scenario == "polynomial":
            event = Event(self.polynomial.selector, replicate.choice)
            model = self.polynomial.model(replicate)
        else:
            event = Event(Threshold(replicate.scenario == "two-sided"), replicate.choice)
            design = event.selector.design(event.choice)
            model = linear_model(design, replicate.y, 1.0, intercept=False, nu2=replicate.nu2)
        return Problem(model, event), best_fit(model, replicate.mean), [UNSELECTED] * TERMS

    def tasks(self, replicate: Replicate) -> dict[str, Task]:
        problem, light = self.case(replicate, np.random.default_rng(0))[0], RECIPES["study"]
        tasks = {name: Task(problem, RECIPES[name]) for name in ("study", "default")}
        if replicate.index < self.settings.paper_replicates:
            tasks["paper"] = Task(problem, RECIPES["paper"])
        if replicate.index < BAD_FLOWS:
            event, line = problem.event, problem.model.lines[0]
            other = Problem(problem.model, Otherwise(event.selector, event.choice, event))
            away = Around(7 * np.sign(line.estimate) * line.direction)
            tasks["other_event"] = Task(other, light)
            tasks["out_of_range"] = Task(problem, replace(light, spread=0.0), away)
        return {f"{replicate.key}/{name}": task for name, task in tasks.items()}

    def infer(self, replicate: Replicate, fits: Fits, rng: Rng) -> Iterator[Row]:
        own = Fits({key.rsplit("/", 1)[1]: fits[key] for key in self.tasks(replicate)})
        try:
            yield from Comparison(replicate.scenario, *self.case(replicate, rng), rng).rows(own)
        except FlowcarveError as error:  # too rare to find an exact answer to compare with
            yield {"method": "no_reference", "failure": str(error)}


class Comparison:
    """Each method's errors on one data set."""

    def __init__(
        self, scenario: str, problem: Problem, theta: Floats, known: list[LineLaw], rng: Rng
    ) -> None:
        self.problem, self.theta, self.known, self.rng = problem, theta, known, rng
        self.lines = problem.model.lines[:TERMS]
        self.exact = self._with_known([self._exact(scenario, line) for line in self.lines])

    def rows(self, fits: Fits) -> Iterator[Row]:
        problem, event = self.problem, self.problem.event
        yield from self.errors("naive", [UNSELECTED] * len(self.lines))
        for name in (name for name in fits if name in RECIPES):
            try:
                yield from self._by_flow(name, fits.fitted(name))
            except FlowcarveError as error:
                yield {"method": name, "failure": str(error)}
        if isinstance(event, SamePenalty) and problem.model.randomisation_sd:
            both = replace(problem, event=replace(event, and_signs=True))
            yield from self.errors("product", self.exact, self._direct(both, REFERENCE_PROBES))
        flows = {name: fit for name, fit in fits.items() if not isinstance(fit, str)}
        if "other_event" in fits and "default" in flows:
            yield from self._bad_flows(flows)
        # With no flow: a recipe's probes plus a line's share of its flow's calls; then `auto`.
        budgets = {
            f"{name}_probes": fit.recipe.probes + fit.samples.draws // len(problem.model.lines)
            for name, fit in flows.items()
            if name in ("study", "default")
        }
        for method, budget in [*budgets.items(), ("auto", None)]:
            start = time.perf_counter()
            try:
                laws = self._with_known(self._direct(problem, budget))
                yield from self.errors(method, laws, seconds=time.perf_counter() - start)
            except FlowcarveError as error:
                yield {"method": method, "failure": str(error)}

    def _by_flow(self, name: str, fit: FittedFlow) -> Iterator[Row]:
        start, seed = time.perf_counter() - fit.seconds, int(self.rng.integers(2**62))
        fit, checks = refit_until_calibrated(Task(self.problem, fit.recipe), fit, seed)
        cost: Row = {"samples": len(fit.samples.statistic), "flagged": bool(checks.problems())}
        cost["seconds"] = time.perf_counter() - start
        if name == "paper":
            laws = [AuthorsLaw(fit, *pair) for pair in zip(self.lines, self.known, strict=False)]
            yield from self.errors(name, laws, **cost)
            return
        method = method_for(self.problem, fit.recipe.probes)
        pairs = [method.corrected(line, fit, LEVEL, self.rng) for line in self.lines]
        in_all: Row = cost | {"seconds": time.perf_counter() - start}
        yield from self.errors(name, self._with_known([each.law for each, _ in pairs]), **in_all)
        yield from self.errors(f"{name}_alone", self._with_known([a for _, a in pairs]), **cost)

    def _bad_flows(self, fits: dict[str, FittedFlow]) -> Iterator[Row]:
        """Diagnose each as a single analysis would, on held-out draws of the right event."""
        good = fits["default"]
        untrained = replace(good.flow, parameters=good.flow.architecture.initial(self.rng))
        for name, fit in {"untrained": replace(good, flow=untrained), **fits}.items():
            if name not in RECIPES:
                checks = diagnose(fit.flow, fit.train, good.held_out, self.problem.model)
                yield {"method": name, "flagged": bool(checks.problems())}

    def errors(self, method: str, laws: Laws, rights: Laws = (), **extra: Any) -> Iterator[Row]:
        for line, law, exact in zip(self.lines, laws, rights or self.exact, strict=True):
            truth, null = line.shift(float(line.target.contrast @ self.theta)), line.shift(0.0)
            ends, right = np.array(law.interval(LEVEL)), np.array(exact.interval(LEVEL))
            low, high = np.nan_to_num(ends).clip(-1e6, 1e6)  # an empty interval has level 0
            with np.errstate(invalid="ignore"):
                gap = np.where(ends == right, 0, np.abs(ends - right)).max() / np.ptp(right)
            yield {
                "method": method,
                "term": line.name,
                "pivot_error": abs(law.pivot(truth) - exact.pivot(truth)),
                "p_error": abs(law.p_value(null) - exact.p_value(null)),
                "exact_level": exact.pivot(low) - exact.pivot(high),
                "end_error": float(np.nan_to_num(gap, nan=np.inf, posinf=np.inf)),
            } | extra

    def _with_known(self, laws: list[LineLaw]) -> list[LineLaw]:
        return list(map(LineLaw.times, laws, self.known))

    def _direct(self, problem: Problem, budget: int | None) -> list[LineLaw]:
        method = method_for(problem, budget)
        return [method.selection_probability(line, LEVEL, self.rng).law for line in self.lines]

    def _exact(self, scenario: str, line: Line) -> LineLaw:
        """A closed form for thresholding; the direct method otherwise."""
        gap, sd = line.estimate - CUT, line.model.randomisation_sd
        if scenario == "one-sided":
            return truncated(-gap, np.inf)
        if scenario == "two-sided":
            edges = np.sort([-np.inf, -CUT - line.estimate, -gap, 0, np.inf])
            return LineLaw(edges, np.where(edges[:-1] == -CUT - line.estimate, -np.inf, 0))
        if scenario == "randomised":
            nodes = scan_points(0, 0.01, 10, 1.01, 100)
            return smooth(lambda s: special.log_ndtr((gap + s) / sd), nodes)
        return (
            method_for(self.problem, REFERENCE_PROBES)
            .selection_probability(line, LEVEL, self.rng)
            .law
        )


STUDY = Accuracy
