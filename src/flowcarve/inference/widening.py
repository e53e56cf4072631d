"""Check a joint set's flow on the way to zero, and widen the set where it covers too little.

A term that was selected by chance has its true coefficient near 0. There the selective law has a
hole, and a mode for each pattern of signs. With many terms, few training draws fall there, so the
flow can be far off while it still covers well on average.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, seed_for
from flowcarve.flows.fitting import FittedFlow, Task
from flowcarve.sampling.proposals import At

MOST_CHECKPOINTS = 4
DEPENDENCE = 2.0  # a chain's draws count as about half as many independent ones


@dataclass(frozen=True, eq=False)
class Widening:
    """At each of `points`, the flow covered `coverages`, and squared lengths shrink by `factors`.

    Points are whitened, with the estimate at 0.
    """

    points: Floats
    coverages: Floats
    factors: Floats

    @classmethod
    def of(cls, task: Task, fit: FittedFlow, points: Floats, level: float, seed: int) -> "Widening":
        """A factor is 1 unless the coverage is short by more than two standard errors."""
        dimension = task.problem.model.dimension
        plan = replace(task.recipe, samples=task.recipe.held_out, validation=0, held_out=0)
        limit, coverages, factors = special.chdtri(dimension, 1 - level), [], []
        for k, point in enumerate(points):
            there = At(np.pad(point, (dimension - len(point), 0)))
            check = replace(task, recipe=plan, proposal=there, sampler="auto")
            draws = check.sample(seed_for(seed, "checkpoint", k))
            lengths = fit.flow.lengths(draws.statistic, draws.context)
            coverages.append((lengths <= limit).mean())
            error = np.sqrt(DEPENDENCE * level * (1 - level) / len(lengths))
            short = coverages[-1] < level - 2 * error
            factors.append(np.quantile(lengths, level) / limit if short else 1.0)
        return cls(points, np.array(coverages), np.array(factors))

    def at(self, points: Floats) -> Floats:
        """The largest of the factors, each of which grows from 1 at the estimate to its point."""
        way = points @ self.points.T / np.maximum((self.points**2).sum(axis=1), 1e-12)
        return 1 + ((self.factors - 1) * way.clip(0, 1)).max(axis=-1)


def checkpoints(estimate: Floats, root: Floats, radius: float) -> Floats:
    """The best fits with more and more of the weakest terms at 0, as far as `radius`."""
    rows = np.linalg.inv(root)  # row j turns a whitened point into term j's change
    lengths = np.linalg.norm(rows, axis=1)
    rows, changes = rows / lengths[:, None], -estimate / lengths

    def without(terms: list[int]) -> Floats:
        return np.linalg.lstsq(rows[terms], changes[terms])[0]

    dropped: list[int] = []
    points = []
    while left := [j for j in range(len(estimate)) if j not in dropped]:
        dropped.append(min(left, key=lambda j: float(np.linalg.norm(without([*dropped, j])))))
        distance = float(np.linalg.norm(point := without(dropped)))
        points.append(point * radius / max(distance, radius))
        if distance > radius:
            break
    shares = np.arange(1, MOST_CHECKPOINTS + 1) / MOST_CHECKPOINTS
    return np.array(points)[np.unique(np.ceil(shares * len(points)).astype(int)) - 1]
