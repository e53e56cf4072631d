"""The joint confidence set (the paper's section 3.2).

A conditional flow pulls the observed statistic back at each theta. The set is where the pullback's
squared length is below the chi-squared quantile, or F's if sigma is estimated. The flow is trained
on thetas in a ball around the estimate, and is never evaluated outside it.

A term that was selected by chance has its true coefficient near 0. There the selective law has a
hole, and a mode for each pattern of signs. With many terms, few training draws fall there, so the
flow can be far off while it still covers well on average. So it is checked on the way to zero, and
the set is widened where it covers too little.
"""

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, seed_for
from flowcarve.core.file_format import stored
from flowcarve.core.lengths import quantile, tail
from flowcarve.flows.fitting import FittedFlow, Task
from flowcarve.models.base import Model
from flowcarve.sampling.proposals import At, Ball

MOST_CHECKPOINTS = 4
DEPENDENCE = 2.0  # a chain's draws count as about half as many independent ones
if TYPE_CHECKING:
    from flowcarve.flows.flow import Flow

BEYOND = 3.0  # standard errors by which the ball is wider than the naive set
SEARCH_STEPS = 12
NUDGE = 0.02  # for a derivative; the flow has single precision
SHORTFALL = 0.02  # of held-out coverage, beyond 3 standard errors, that is flagged


@stored("Widening")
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
            lengths = fit.flow.lengths(draws.statistic, draws.whitened_parameter)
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


def joint_task(task: Task, level: float, seed: int) -> tuple[Task, int]:
    """The joint set's flow, and its seed."""
    ball = Ball(_radius(task.problem.model, level))
    return replace(task, proposal=ball), seed_for(seed, "joint")


def _radius(model: Model, level: float) -> float:
    return float(quantile(min(1 - level, 0.05), model.dimension, model.degrees_of_freedom) + BEYOND)


@stored("JointSet")
@dataclass(frozen=True, eq=False)
class JointSet:
    """Points are whitened: root @ (theta - estimate), for the terms alone.

    The flow's context may start with `nuisances` more entries, over which the length is minimised.
    `flow` holds its fields as plain values, so that a result loads without torch.
    """

    terms: tuple[str, ...]
    estimate: Floats
    root: Floats
    nuisances: int
    radius: float
    level: float
    flow: dict[str, Any]
    sampler: str
    held_out_coverage: float
    held_out_draws: int
    degrees_of_freedom: float = np.inf  # of sigma's estimate
    widening: Widening | None = None  # a set stored before format 4 has none

    @classmethod
    def of(cls, task: Task, fit: FittedFlow, level: float, seed: int) -> "JointSet":
        model = task.problem.model
        first, lengths = model.dimension - len(model.lines), fit.held_out_lengths
        estimate, root = model.estimate[first:], model.root[first:, first:]
        radius = _radius(model, level)
        return cls(
            terms=tuple(line.name for line in model.lines),
            estimate=estimate,
            root=root,
            nuisances=first,
            radius=radius,
            level=level,
            flow=asdict(fit.flow),
            sampler=fit.samples.sampler,
            held_out_coverage=float((lengths <= special.chdtri(model.dimension, 1 - level)).mean()),
            held_out_draws=len(lengths),
            degrees_of_freedom=model.degrees_of_freedom,
            widening=Widening.of(task, fit, checkpoints(estimate, root, radius), level, seed),
        )

    @property
    def is_doubtful(self) -> bool:
        error = np.sqrt(self.level * (1 - self.level) / self.held_out_draws)
        return bool(self.held_out_coverage < self.level - SHORTFALL - 3 * error)

    def whiten(self, theta: Floats) -> Floats:
        return (theta - self.estimate) @ self.root.T

    def p_values(self, points: Floats, free: Floats | None = None) -> Floats:
        """With `free`, orthonormal rows, the largest p-value that moving along them can reach."""
        whitened_parameters = np.pad(self._within(points), [(0, 0), (self.nuisances, 0)])
        directions = np.eye(whitened_parameters.shape[1])[: self.nuisances]
        if free is not None:
            directions = np.vstack([directions, np.pad(free, [(0, 0), (self.nuisances, 0)])])
        return tail(
            self._least(whitened_parameters, directions), len(self.terms), self.degrees_of_freedom
        )

    @cached_property
    def _flow(self) -> "Flow":
        from flowcarve.flows.flow import Flow  # torch is slow to import

        return Flow.from_fields(self.flow)

    def _within(self, points: Floats) -> Floats:
        """A point outside the ball goes straight back to its edge."""
        lengths = np.linalg.norm(points, axis=-1, keepdims=True)
        return points * self.radius / np.maximum(lengths, self.radius)

    def _pull(self, whitened_parameters: Floats) -> Floats:
        whitened_parameters = self._within(whitened_parameters)
        z = self._flow.pull(np.zeros_like(whitened_parameters), whitened_parameters)[0]
        if self.widening is None:
            return z
        return z / np.sqrt(self.widening.at(whitened_parameters[:, self.nuisances :]))[:, None]

    def _least(self, whitened_parameters: Floats, directions: Floats) -> Floats:
        """The least squared length along `directions`, by damped Gauss-Newton steps."""
        z, damping = (
            self._pull(whitened_parameters),
            np.full((len(whitened_parameters), 1, 1), 0.01),
        )
        for _ in range(SEARCH_STEPS if len(directions) else 0):
            slopes = (
                np.stack([self._pull(whitened_parameters + NUDGE * d) - z for d in directions], 1)
                / NUDGE
            )
            curvature = slopes @ slopes.transpose(0, 2, 1) + damping * np.eye(len(directions))
            step = np.linalg.solve(curvature, slopes @ z[..., None])[..., 0]
            tried = whitened_parameters - step @ directions
            found = self._pull(tried)
            inside = np.linalg.norm(tried, axis=1) <= self.radius
            better = (inside & ((found**2).sum(axis=1) < (z**2).sum(axis=1)))[:, None]
            whitened_parameters, z = (
                np.where(better, tried, whitened_parameters),
                np.where(better, found, z),
            )
            damping *= np.where(better, 0.5, 8)[..., None]
        return (z**2).sum(axis=1)
