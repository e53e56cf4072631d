"""The test that several targets are all 0, such as a factor's coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from flowcarve.core import lengths
from flowcarve.core.arrays import stream
from flowcarve.core.progress import Progress
from flowcarve.flows.fitting import Task
from flowcarve.inference import null_laws
from flowcarve.inference.adaptive import Precision
from flowcarve.inference.coarse import Coarse
from flowcarve.inference.law import LineLaw, log_sum
from flowcarve.inference.methods import Scanning
from flowcarve.inference.null_laws import NullLaw
from flowcarve.inference.pullback import global_test, null_task, plain_rank
from flowcarve.models.base import Target
from flowcarve.models.protocols import Exact, Nulls
from flowcarve.sampling.rejection import FEWEST

SCAN_LEVEL = 0.5  # no interval is wanted, so the scan need not reach the ends of a wide one
MOST_DRAWS = 100_000
Outcome = tuple[dict[str, float], NullLaw]  # some columns of `result.terms`, and the law to draw


@dataclass(frozen=True)
class RayTest:
    """The exact test in a linear model (Loftus and Taylor, 2015).

    Hold fixed the direction of the targets' scores, and all the rest of y. At the null their length
    is chi, or its F form if sigma is estimated, truncated to where on that ray the event occurs.
    """

    model: Exact
    method: Scanning

    def __call__(self, name: str, targets: Sequence[Target], seed: int, _: Progress) -> Outcome:
        ray = self.model.ray(name, targets)

        def p_value(pieces: LineLaw) -> float:
            r = ray.length(pieces.edges)
            chosen = np.flatnonzero(np.isfinite(pieces.log_weight) & (r[1:] > r[:-1]))
            log_mass = partial(lengths.log_mass, k=ray.size, freedom=ray.freedom)
            masses = np.array([log_mass(r[k], r[k + 1]) for k in chosen])
            return float(np.exp(log_sum(masses[pieces.edges[chosen] >= 0]) - log_sum(masses)))

        weight = self.method.weight(ray, SCAN_LEVEL, stream(seed))
        test = {
            "statistic": float(ray.length()) ** 2 / ray.size,
            "p_value": p_value(weight.law),
            "naive_p_value": ray.naive_p_value,
            "p_error": weight.scan.error(p_value) if isinstance(weight, Coarse) else 0.0,
        }
        return test, null_laws.of_ray(ray, weight.law)


@dataclass(frozen=True)
class RankTest:
    """Rank the length of the targets' scores among simulated selections.

    `by_flow`, it is the length of their pullback, which has less power.
    """

    model: Nulls
    task: Task
    precision: Precision
    by_flow: bool

    def __call__(self, _: str, targets: Sequence[Target], seed: int, report: Progress) -> Outcome:
        null = self.model.null(targets)
        task, seed = null_task(self.task, null, seed)
        if self.by_flow:
            fit = task.fit(seed, report)
            drawn, found = fit.samples, global_test(fit, null)
            p_value, count = found.p_value, found.draws
        else:
            wanted = int(np.clip(self.precision.draws, FEWEST, MOST_DRAWS))
            plan = replace(task.recipe, samples=0, validation=0, held_out=wanted)
            drawn = replace(task, recipe=plan).sample(seed, report)
            p_value, count = plain_rank(drawn, null), len(drawn.statistic)
        test = {
            "statistic": float(null.observed @ null.observed) / len(targets),
            "p_value": p_value,
            "naive_p_value": null.naive_p_value,
            "p_error": np.sqrt(p_value * (1 - p_value) / count),
        }
        return test, null_laws.of_draws(drawn.statistic, null.observed, self.model.freedom)
