"""The accuracy benchmark: the flow against exact inference, with the same conditioning for both.

A coefficient's line is the set of responses that differ from the observed one only in that
coefficient's estimate. Each method gives a law on the line, and is scored by how far its pivots,
p-values and intervals are from those of a reference law. In the three thresholding scenarios the
reference has a closed form. In the polynomial and lasso scenarios it comes from calling the
selector along the line, in a scan or on many Monte Carlo draws.
"""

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
from flowcarve.inference.flow_probability import flow_probability
from flowcarve.inference.law import (
    UNSELECTED,
    LineLaw,
    midpoints,
    scan_points,
    smooth,
    through,
    truncated,
)
from flowcarve.inference.learnt import LearntLaw
from flowcarve.inference.methods import can_scan
from flowcarve.inference.selection_probability import grid
from flowcarve.models.base import Line
from flowcarve.models.gaussian import linear_model
from flowcarve.paper.studies.authors import AuthorsLaw
from flowcarve.paper.studies.base import LEVEL, Fits, Replicate, Row, Study, StudySettings
from flowcarve.paper.studies.bounds import divergence_and_excess
from flowcarve.paper.studies.lasso import LassoStudy, SamePenalty, Stages
from flowcarve.paper.studies.linear import best_fit, respond
from flowcarve.paper.studies.polynomial import PolynomialStudy
from flowcarve.paper.studies.scoring import method_for
from flowcarve.sampling.proposals import Around, Problem
from flowcarve.selection.base import ColumnSelector
from flowcarve.selection.event import Event

# In the thresholding scenarios, y ~ N(EFFECT, 1) is selected if it lies beyond CUT.
CUT = 2.0
EFFECT = 1.0
REFERENCE_PROBES = 40_000  # Monte Carlo draws in each round, for a reference law
TERMS = 2  # coefficients compared in each data set
BAD_FLOWS = 20  # data sets in each cell that also train deliberately bad flows
Laws = Sequence[LineLaw | AuthorsLaw | LearntLaw]
# Each scenario's nu2, the variance of the randomisation.
NOISE = {"polynomial": 0.1, "lasso": 0.1, "one-sided": 0.0, "two-sided": 0.0, "randomised": 0.25}


class Threshold(ColumnSelector):
    """A selector that keeps its one column if y exceeds CUT, or if |y| does when `two_sided`."""

    def __init__(self, two_sided: bool) -> None:
        super().__init__(np.ones((1, 1)))
        self.two_sided = two_sided

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return ((np.abs(Y) if self.two_sided else Y) > CUT).astype(np.int8)


@dataclass(frozen=True)
class Otherwise(Event):
    """The event that `other` does not occur."""

    other: Event

    def occurs(self, Y: Floats, rng: Rng) -> Bools:
        return ~self.other.occurs(Y, rng)


class Accuracy(Study):
    """The accuracy benchmark. Polynomial and lasso data sets alternate between nu2 = 0 and 0.1."""

    cells = tuple(NOISE.items())

    def __init__(self, settings: StudySettings) -> None:
        super().__init__(settings)
        self.polynomial = PolynomialStudy(settings)
        self.lasso = LassoStudy(settings)

    def draw(self, scenario: str, nu2: float, index: int, rng: Rng) -> Replicate | None:
        """Return the first simulated data set in which something is selected."""
        replicate = None
        while not replicate:
            if scenario == "polynomial":
                replicate = self.polynomial.draw("c=0.1", nu2 * (index % 2), index, rng)
            elif scenario == "lasso":
                replicate = self.lasso.draw(scenario, nu2 * (index % 2), index, rng)
            else:
                mean = np.array([EFFECT])
                y, noise = respond(mean, nu2, rng)
                choice = Threshold(scenario == "two-sided").choose(y + noise, rng)
                if choice[0]:
                    replicate = Replicate(scenario, nu2, index, np.empty(0), y, noise, mean, choice)
        return replace(replicate, scenario=scenario)

    def case(self, replicate: Replicate, rng: Rng) -> tuple[Problem, Floats, list[LineLaw]]:
        """Return the problem, its true theta, and each line's known selection probability.

        The known probability multiplies the one that a method finds. It is 1 except for the
        lasso, where it is the probability of the signs at the chosen penalty.
        """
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
        """Return a flow's task for each recipe, and two bad tasks for the first data sets.

        One bad flow learns the complement of the event. The other is trained seven standard errors
        away from the estimate.
        """
        problem = self.case(replicate, np.random.default_rng(0))[0]
        light = RECIPES["study"]
        tasks = {name: Task(problem, RECIPES[name]) for name in ("study", "default")}
        if replicate.index < self.settings.paper_replicates:
            tasks["paper"] = Task(problem, RECIPES["paper"])
        if replicate.index < BAD_FLOWS:
            event = problem.event
            line = problem.model.lines[0]
            other = Problem(problem.model, Otherwise(event.selector, event.choice, event))
            away = Around(7 * np.sign(line.estimate) * line.direction)
            tasks["other_event"] = Task(other, light)
            tasks["out_of_range"] = Task(problem, replace(light, spread=0.0), away)
        return {f"{replicate.key}/{name}": task for name, task in tasks.items()}

    def infer(self, replicate: Replicate, fits: Fits, rng: Rng) -> Iterator[Row]:
        fits_by_name = Fits({key.rsplit("/", 1)[1]: fits[key] for key in self.tasks(replicate)})
        try:
            problem, theta, known = self.case(replicate, rng)
            comparison = Comparison(replicate.scenario, problem, theta, known, rng)
            yield from comparison.rows(fits_by_name)
        except FlowcarveError as error:  # too rare to find an exact answer to compare with
            yield {"method": "no_reference", "failure": str(error)}


class Comparison:
    """The comparison of each method with the reference, on one data set.

    Attributes:
        theta: The true coefficients.
        known: For each line, the factor of the selection probability that no method has to find.
        lines: The lines of the first TERMS coefficients, which are the ones compared.
        exact: The reference law on each of those lines, with its known factor.
        is_exact: Whether the reference is free of Monte Carlo error.
    """

    def __init__(
        self, scenario: str, problem: Problem, theta: Floats, known: list[LineLaw], rng: Rng
    ) -> None:
        self.problem = problem
        self.theta = theta
        self.known = known
        self.rng = rng
        self.lines = problem.model.lines[:TERMS]
        self.is_exact = scenario == "randomised" or can_scan(problem.model, problem.event)
        self.exact = self._with_known([self._reference_law(scenario, line) for line in self.lines])

    def rows(self, fits: Fits) -> Iterator[Row]:
        """Yield the rows of every method. `fits` is keyed by the name of a recipe or bad flow."""
        problem = self.problem
        event = problem.event
        yield from self.errors("naive", [UNSELECTED] * len(self.lines))
        for name in fits:
            if name not in RECIPES:
                continue
            try:
                yield from self._score_flow(name, fits.fitted(name))
            except FlowcarveError as error:
                yield {"method": name, "failure": str(error)}
        if isinstance(event, SamePenalty) and problem.model.randomisation_sd:
            # Score the product of the two stages' probabilities against that of both at once.
            both = replace(problem, event=replace(event, and_signs=True))
            joint_laws = self._laws_without_flow(both, REFERENCE_PROBES)
            yield from self.errors("product", self.exact, joint_laws)
        flows = {name: fit for name, fit in fits.items() if not isinstance(fit, str)}
        if "other_event" in fits and "default" in flows:
            yield from self._diagnose_bad_flows(flows)
        # For the same cost without a flow, a line gets the recipe's Monte Carlo draws and its share
        # of the selector calls that trained the flow. "auto" has no budget.
        budgets = {
            f"{name}_probes": fit.recipe.probes + fit.samples.draws // len(problem.model.lines)
            for name, fit in flows.items()
            if name in ("study", "default")
        }
        for method, budget in [*budgets.items(), ("auto", None)]:
            start = time.perf_counter()
            try:
                laws = self._with_known(self._laws_without_flow(problem, budget))
                yield from self.errors(method, laws, seconds=time.perf_counter() - start)
            except FlowcarveError as error:
                yield {"method": method, "failure": str(error)}

    def _score_flow(self, name: str, fit: FittedFlow) -> Iterator[Row]:
        """Yield the errors of one recipe's flow, corrected by the selector and then alone.

        The paper's recipe is scored only in the paper's way. Times include the training.
        """
        start = time.perf_counter() - fit.seconds
        seed = int(self.rng.integers(2**62))
        fit, checks = refit_until_calibrated(Task(self.problem, fit.recipe), fit, seed)
        cost: Row = {"samples": len(fit.samples.statistic), "flagged": bool(checks.problems())}
        cost["seconds"] = time.perf_counter() - start
        if name == "paper":
            laws = [AuthorsLaw(fit, *pair) for pair in zip(self.lines, self.known, strict=False)]
            yield from self.errors(name, laws, **cost)
            return
        method = method_for(self.problem, fit.recipe.probes)
        pairs = [method.corrected(line, fit, LEVEL, self.rng) for line in self.lines]
        total_cost: Row = cost | {"seconds": time.perf_counter() - start}
        corrected = [probability.law for probability, _ in pairs]
        yield from self.errors(name, self._with_known(corrected), **total_cost)
        alone = [law for _, law in pairs]
        rows = self.errors(f"{name}_alone", self._with_known(alone), **cost)
        for row, line, known, exact in zip(rows, self.lines, self.known, self.exact, strict=False):
            if self.is_exact:
                # The bound is on the flow's own density, which is not cut to its training draws.
                edges = grid(line)
                learnt = through(midpoints(edges), flow_probability(fit, line, edges).log_weight)
                bound = divergence_and_excess(exact, learnt.times(known), self._truth(line))
                row["divergence"], row["excess_error"] = bound
            yield row

    def _truth(self, line: Line) -> float:
        """Return the true coefficient of a line, as a shift."""
        return line.shift(float(line.target.contrast @ self.theta))

    def _diagnose_bad_flows(self, fits: dict[str, FittedFlow]) -> Iterator[Row]:
        """Yield whether each bad flow, and an untrained one, is flagged by the diagnostics.

        They are run as in a single analysis, on held-out draws of the right event.
        """
        good = fits["default"]
        untrained = replace(good.flow, parameters=good.flow.architecture.initial(self.rng))
        for name, fit in {"untrained": replace(good, flow=untrained), **fits}.items():
            if name not in RECIPES:
                checks = diagnose(fit.flow, fit.train, good.held_out, self.problem.model)
                yield {"method": name, "flagged": bool(checks.problems())}

    def errors(self, method: str, laws: Laws, rights: Laws = (), **extra: Any) -> Iterator[Row]:
        """Yield a row of errors for each line, against `rights` or else the reference laws.

        The pivots are compared at the true coefficient, and the p-values at 0. `exact_level` is the
        level that the reference gives to the method's interval. `end_error` is the larger error of
        the interval's two ends, as a share of the reference interval's length.
        """
        for line, law, exact in zip(self.lines, laws, rights or self.exact, strict=True):
            truth = self._truth(line)
            null = line.shift(0.0)
            ends = np.array(law.interval(LEVEL))
            exact_ends = np.array(exact.interval(LEVEL))
            low, high = np.nan_to_num(ends).clip(-1e6, 1e6)  # an empty interval has level 0
            with np.errstate(invalid="ignore"):
                distances = np.where(ends == exact_ends, 0, np.abs(ends - exact_ends))
                end_error = distances.max() / np.ptp(exact_ends)
            yield {
                "method": method,
                "term": line.name,
                "pivot_error": abs(law.pivot(truth) - exact.pivot(truth)),
                "p_error": abs(law.p_value(null) - exact.p_value(null)),
                "exact_level": exact.pivot(low) - exact.pivot(high),
                "end_error": float(np.nan_to_num(end_error, nan=np.inf, posinf=np.inf)),
            } | extra

    def _with_known(self, laws: list[LineLaw]) -> list[LineLaw]:
        """Return each line's law, multiplied by its known selection probability."""
        return list(map(LineLaw.times, laws, self.known))

    def _laws_without_flow(self, problem: Problem, budget: int | None) -> list[LineLaw]:
        method = method_for(problem, budget)
        return [method.selection_probability(line, LEVEL, self.rng).law for line in self.lines]

    def _reference_law(self, scenario: str, line: Line) -> LineLaw:
        """Return the law in closed form for thresholding, or else by calling the selector."""
        excess = line.estimate - CUT
        sd = line.model.randomisation_sd
        if scenario == "one-sided":
            return truncated(-excess, np.inf)
        if scenario == "two-sided":
            edges = np.sort([-np.inf, -CUT - line.estimate, -excess, 0, np.inf])
            return LineLaw(edges, np.where(edges[:-1] == -CUT - line.estimate, -np.inf, 0))
        if scenario == "randomised":
            nodes = scan_points(0, 0.01, 10, 1.01, 100)
            return smooth(lambda s: special.log_ndtr((excess + s) / sd), nodes)
        method = method_for(self.problem, REFERENCE_PROBES)
        return method.selection_probability(line, LEVEL, self.rng).law


STUDY = Accuracy
