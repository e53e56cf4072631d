"""The test that several targets are all 0, such as a factor's coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from flowcarve.core import lengths
from flowcarve.core.arrays import Floats, stream
from flowcarve.core.progress import Progress
from flowcarve.flows.fitting import Task
from flowcarve.inference import null_laws
from flowcarve.inference.coarse import Coarse
from flowcarve.inference.law import LineLaw, log_sum
from flowcarve.inference.methods import Method, Scanning
from flowcarve.inference.null_laws import NullLaw
from flowcarve.inference.pullback import null_task, plain_lengths, pulled_lengths, rank
from flowcarve.models.base import Line
from flowcarve.models.protocols import Exact, Nulls, Ray
from flowcarve.sampling.rejection import FEWEST

SCAN_LEVEL = 0.5  # no interval is wanted, so the scan need not reach the ends of a wide one
MOST_DRAWS = 100_000
STEPS = 1_000
Outcome = tuple[dict[str, float], NullLaw]  # some columns of `result.terms`, and the law to draw


@dataclass(frozen=True)
class RayTest:
    """The exact test in a linear model (Loftus and Taylor, 2015).

    Hold fixed the direction of the targets' scores, and all the rest of y. At the null their length
    is chi, or its F form if sigma is estimated, truncated to where on that ray the event occurs.
    """

    method: Scanning

    def __call__(self, name: str, lines: Sequence[Line], seed: int, _: Progress) -> Outcome:
        model = lines[0].model
        assert isinstance(model, Exact)
        ray, bound = model.ray(name, [line.target for line in lines]), self.method.bounds.get(name)

        def p_value(law: LineLaw) -> float:
            if not bound:
                return _tail(ray, law)
            found = bound.term_p_value(ray, ray.size, float(ray.length()), partial(_tail, ray, law))
            return max(found, ray.naive_p_value)

        weight = self.method.selection_probability(ray, SCAN_LEVEL, stream(seed))
        test = {
            "statistic": float(ray.length()) ** 2 / ray.size,
            "p_value": p_value(weight.law),
            "naive_p_value": ray.naive_p_value,
            "p_error": weight.error(p_value) if isinstance(weight, Coarse) else 0.0,
        }
        return test, null_laws.of_ray(ray, weight.law)


def _tail(ray: Ray, law: LineLaw, longest: float = np.inf) -> float:
    """The chance of a greater length at the null, given the weight and none over `longest`."""
    first, last = -ray.estimate, longest / ray.scale - ray.estimate
    integrate = _by_steps if np.any(law.slope) else _by_pieces
    edges, masses = integrate(ray, law, first, last)
    return float(np.exp(log_sum(masses[edges[:-1] >= 0]) - log_sum(masses)))


def _by_pieces(ray: Ray, law: LineLaw, first: float, last: float) -> tuple[Floats, Floats]:
    """Edges, and the log masses between them, for a weight that is only 0 or 1."""
    edges = np.union1d(law.edges.clip(first, last), [0])
    r, masses = ray.length(edges), law.at(edges[:-1])
    masses[r[1:] == r[:-1]] = -np.inf
    for k in np.flatnonzero(np.isfinite(masses)):
        masses[k] = lengths.log_mass(r[k], r[k + 1], ray.size, ray.degrees_of_freedom)
    return edges, masses


def _by_steps(ray: Ray, law: LineLaw, first: float, last: float) -> tuple[Floats, Floats]:
    """The same for a smooth weight, which has to be integrated by small steps."""
    steps = np.append(np.linspace(first, 0, STEPS), np.sinh(np.linspace(0, 9, 4 * STEPS)))
    edges = np.union1d(np.append(law.edges, steps).clip(first, last), [0])
    edges = edges[np.isfinite(edges)]
    middles = (edges[:-1] + edges[1:]) / 2
    densities = law.at(middles) + lengths.log_density(
        ray.length(middles), ray.size, ray.degrees_of_freedom
    )
    return edges, densities + np.log(np.diff(edges))


@dataclass(frozen=True)
class RankTest:
    """Rank the length of the targets' scores among simulated selections.

    `by_flow`, it is the length of their pullback, which has less power.
    """

    method: Method
    task: Task
    by_flow: bool

    def __call__(self, name: str, lines: Sequence[Line], seed: int, report: Progress) -> Outcome:
        model, targets = lines[0].model, [line.target for line in lines]
        assert isinstance(model, Nulls)
        null, problem = model.null(targets), self.task.problem
        problem = replace(problem, model=model, event=problem.event.of(name))
        task, seed = null_task(replace(self.task, problem=problem), null, seed)
        if self.by_flow:
            fit = task.fit(seed, report)
            drawn, (squared, reference) = fit.samples, pulled_lengths(fit, null)
        else:
            wanted = int(np.clip(self.method.precision.draws, FEWEST, MOST_DRAWS))
            plan = replace(task.recipe, samples=0, validation=0, held_out=wanted)
            drawn = replace(task, recipe=plan).sample(seed, report)
            squared, reference = plain_lengths(drawn, null)
        p_value, count = rank(squared, reference), len(reference)
        if bound := self.method.bounds.get(name):

            def within(c: float) -> float:
                return rank(squared, reference[reference < c**2])

            p_value = bound.term_p_value(lines[0], len(lines), squared**0.5, within)
            p_value = max(p_value, null.naive_p_value)
        test = {
            "statistic": float(null.observed @ null.observed) / len(targets),
            "p_value": p_value,
            "naive_p_value": null.naive_p_value,
            "p_error": np.sqrt(p_value * (1 - p_value) / count),
        }
        return test, null_laws.of_draws(drawn.statistic, null.observed, model.degrees_of_freedom)
