"""Tests that several targets are all 0, such as the coefficients of a factor.

The statistic is the length of the targets' whitened scores. `RayTest` scans a ray: the line from
the null through the observed point. Where no ray can be scanned, `RankTest` ranks the length among
simulated responses that give the same selection.

The scores are the components of the whitened statistic u that measure those targets. The `lengths`
module has the law of their length before selection. A term may have a bound, from
`inference.hybrid` or `inference.simultaneous`. Its p-value is then adjusted by that bound, and is
never less than the naive one, which ignores the selection.
"""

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
MOST_DRAWS = 100_000  # among which a length is ranked
STEPS = 1_000  # of the numerical integral between the null and the observed point
Outcome = tuple[dict[str, float], NullLaw]  # some columns of `result.terms`, and the law to plot


@dataclass(frozen=True)
class RayTest:
    """The exact test in a linear model (Loftus and Taylor, 2015).

    It holds fixed the direction of the targets' scores, and all the rest of y. At the null, their
    length has the chi law, or its F form if sigma is estimated. That law is truncated to the part
    of the ray on which the selection event occurs.
    """

    method: Scanning

    def __call__(self, name: str, lines: Sequence[Line], seed: int, _: Progress) -> Outcome:
        """Return the test of the term `name`, whose columns have these lines, and its null law."""
        model = lines[0].model
        assert isinstance(model, Exact)
        ray = model.ray(name, [line.target for line in lines])
        bound = self.method.bounds.get(name)

        def p_value(law: LineLaw) -> float:
            if not bound:
                return _tail(ray, law)
            bounded = bound.term_p_value(
                ray, ray.size, float(ray.length()), partial(_tail, ray, law)
            )
            return max(bounded, ray.naive_p_value)

        probability = self.method.selection_probability(ray, SCAN_LEVEL, stream(seed))
        test = {
            "statistic": float(ray.length()) ** 2 / ray.size,
            "p_value": p_value(probability.law),
            "naive_p_value": ray.naive_p_value,
            "p_error": probability.error(p_value) if isinstance(probability, Coarse) else 0.0,
        }
        return test, null_laws.of_ray(ray, probability.law)


def _tail(ray: Ray, law: LineLaw, longest: float = np.inf) -> float:
    """Return the selective probability at the null of a length greater than the observed one.

    It is conditional on the length being at most `longest`.

    `law.at` gives the log of the selection probability along the ray. The observed point is at
    position 0, and the length at position s is `ray.scale * (ray.estimate + s)`.
    """
    first = -ray.estimate  # the position of the null
    last = longest / ray.scale - ray.estimate
    integrate = _integrate_by_steps if np.any(law.slope) else _integrate_by_pieces
    edges, masses = integrate(ray, law, first, last)
    return float(np.exp(log_sum(masses[edges[:-1] >= 0]) - log_sum(masses)))


def _integrate_by_pieces(
    ray: Ray, law: LineLaw, first: float, last: float
) -> tuple[Floats, Floats]:
    """Return edges and the log masses between them, for a selection probability of 0 or 1."""
    edges = np.union1d(law.edges.clip(first, last), [0])
    r = ray.length(edges)
    masses = law.at(edges[:-1])  # 0 where the event occurs, and -inf elsewhere
    masses[r[1:] == r[:-1]] = -np.inf
    for k in np.flatnonzero(np.isfinite(masses)):
        masses[k] = lengths.log_mass(r[k], r[k + 1], ray.size, ray.degrees_of_freedom)
    return edges, masses


def _integrate_by_steps(ray: Ray, law: LineLaw, first: float, last: float) -> tuple[Floats, Floats]:
    """Return edges and the log masses between them, by small steps through a smooth law."""
    # The steps are even from the null to the observed point, and grow beyond it.
    steps = np.append(np.linspace(first, 0, STEPS), np.sinh(np.linspace(0, 9, 4 * STEPS)))
    edges = np.union1d(np.append(law.edges, steps).clip(first, last), [0])
    edges = edges[np.isfinite(edges)]
    middles = (edges[:-1] + edges[1:]) / 2
    null_densities = lengths.log_density(ray.length(middles), ray.size, ray.degrees_of_freedom)
    densities = law.at(middles) + null_densities
    return edges, densities + np.log(np.diff(edges))


@dataclass(frozen=True)
class RankTest:
    """The test that ranks the length of the targets' scores among simulated selections.

    Attributes:
        method: The source of the precision that is wanted, and of any bounds.
        task: The sampling problem and recipe, which are adapted to each term's null.
        by_flow: Whether to rank the length of the scores' pullback instead, which has less power.
    """

    method: Method
    task: Task
    by_flow: bool

    def __call__(self, name: str, lines: Sequence[Line], seed: int, report: Progress) -> Outcome:
        """Return the test of the term `name`, whose columns have these lines, and its null law."""
        model = lines[0].model
        targets = [line.target for line in lines]
        assert isinstance(model, Nulls)
        null = model.null(targets)
        problem = self.task.problem
        # `event.of` gives the event that this term's test conditions on.
        problem = replace(problem, model=model, event=problem.event.of(name))
        task, seed = null_task(replace(self.task, problem=problem), null, seed)
        # `squared` is the observed squared length, and `reference` has those of the draws.
        if self.by_flow:
            fit = task.fit(seed, report)
            drawn = fit.samples
            squared, reference = pulled_lengths(fit, null)
        else:
            wanted = int(np.clip(self.method.precision.draws, FEWEST, MOST_DRAWS))
            # No flow is trained, so every draw is held out for the rank.
            recipe = replace(task.recipe, samples=0, validation=0, held_out=wanted)
            drawn = replace(task, recipe=recipe).sample(seed, report)
            squared, reference = plain_lengths(drawn, null)
        p_value = rank(squared, reference)
        count = len(reference)
        bound = self.method.bounds.get(name)
        if bound:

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
