"""The joint confidence set for the selected coefficients (the paper's section 3.2).

At each theta, a conditional flow pulls the observed statistic back: it maps it to a point that is
N(0, I) if that theta is true. The set is where the pullback's squared length is below the
chi-squared quantile, or F's if sigma is estimated. The flow is trained on thetas in a ball around
the estimate, and is never evaluated outside it. A point is a whitened theta, with the estimate at
0.

A term that was selected by chance has its true coefficient near 0. There the selective law has a
hole, and a mode for each pattern of signs. With many terms, few training draws fall there, so the
flow can be far off while it still covers well on average. So it is checked at a few points on the
way to zero, and the set is widened where it covers too little.
"""

from dataclasses import dataclass, replace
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

if TYPE_CHECKING:
    from flowcarve.flows.flow import Flow

MOST_CHECKPOINTS = 4
DEPENDENCE = 2.0  # a chain's draws count as about half as many independent ones
BEYOND = 3.0  # standard errors by which the ball is wider than the naive set
SEARCH_STEPS = 12  # of Gauss-Newton, to minimise a squared length
NUDGE = 0.02  # the step of a numerical derivative; the flow has single precision
SHORTFALL = 0.02  # of held-out coverage, beyond 3 standard errors, that is flagged


@stored("Widening")
@dataclass(frozen=True, eq=False)
class Widening:
    """The correction that widens the joint set where the flow covers too little.

    Attributes:
        points: The whitened thetas at which the flow was checked, one in each row.
        coverages: The share of fresh draws that the flow covered at each point.
        factors: What squared lengths are divided by at each point.
    """

    points: Floats
    coverages: Floats
    factors: Floats

    @classmethod
    def of(cls, task: Task, fit: FittedFlow, points: Floats, level: float, seed: int) -> "Widening":
        """Return the widening that fresh draws at each of `points` call for.

        A factor is 1 unless the coverage is short by more than two standard errors.

        `points` are whitened thetas of the terms alone. Any nuisance parameters, which come first
        in the flow's parameter, are set to 0.
        """
        dimension = task.problem.model.dimension
        recipe = replace(task.recipe, samples=task.recipe.held_out, validation=0, held_out=0)
        limit = special.chdtri(dimension, 1 - level)  # the chi-squared quantile
        coverages = []
        factors = []
        for k, point in enumerate(points):
            proposal = At(np.pad(point, (dimension - len(point), 0)))
            check = replace(task, recipe=recipe, proposal=proposal, sampler="auto")
            draws = check.sample(seed_for(seed, "checkpoint", k))
            lengths = fit.flow.lengths(draws.statistic, draws.whitened_parameter)
            coverages.append((lengths <= limit).mean())
            error = np.sqrt(DEPENDENCE * level * (1 - level) / len(lengths))
            is_short = coverages[-1] < level - 2 * error
            factors.append(np.quantile(lengths, level) / limit if is_short else 1.0)
        return cls(points, np.array(coverages), np.array(factors))

    def at(self, points: Floats) -> Floats:
        """Return the factor that divides the squared length at each of these points.

        It is the largest of the checkpoints' factors, each of which grows from 1 at the estimate to
        its full value at its own point.
        """
        # For each point and checkpoint, this is the share of the way from 0 to that checkpoint.
        progress = points @ self.points.T / np.maximum((self.points**2).sum(axis=1), 1e-12)
        return 1 + ((self.factors - 1) * progress.clip(0, 1)).max(axis=-1)


def checkpoints(estimate: Floats, root: Floats, radius: float) -> Floats:
    """Return the whitened points at which to check the flow, one in each row.

    They are best fits with more and more of the weakest terms at 0, no further out than `radius`.

    `root` is the triangular root of the information, so a point is root @ (theta - estimate). The
    weakest term is the one whose removal leaves the best fit nearest to the estimate.
    """
    rows = np.linalg.inv(root)  # row j turns a whitened point into term j's change
    lengths = np.linalg.norm(rows, axis=1)
    rows = rows / lengths[:, None]
    # Term j is 0 at the points where rows[j] @ point equals changes[j].
    changes = -estimate / lengths

    def without(terms: list[int]) -> Floats:
        """Return the whitened point nearest to the estimate at which these terms are all 0."""
        return np.linalg.lstsq(rows[terms], changes[terms])[0]

    dropped: list[int] = []
    points = []
    for _ in range(len(estimate)):
        remaining = [j for j in range(len(estimate)) if j not in dropped]
        weakest = min(remaining, key=lambda j: float(np.linalg.norm(without([*dropped, j]))))
        dropped.append(weakest)
        point = without(dropped)
        distance = float(np.linalg.norm(point))
        points.append(point * radius / max(distance, radius))
        if distance > radius:
            break
    shares = np.arange(1, MOST_CHECKPOINTS + 1) / MOST_CHECKPOINTS
    evenly_spaced = np.unique(np.ceil(shares * len(points)).astype(int)) - 1
    return np.array(points)[evenly_spaced]


def joint_task(task: Task, level: float, seed: int) -> tuple[Task, int]:
    """Return the task that trains the joint set's flow, and its seed."""
    ball = Ball(_radius(task.problem.model, level))
    return replace(task, proposal=ball), seed_for(seed, "joint")


def _radius(model: Model, level: float) -> float:
    """Return the radius of the ball of whitened thetas that the flow is trained on."""
    return float(quantile(min(1 - level, 0.05), model.dimension, model.degrees_of_freedom) + BEYOND)


@stored("JointSet")
@dataclass(frozen=True, eq=False)
class JointSet:
    """A joint confidence set, with the flow that defines it.

    Its points are whitened: root @ (theta - estimate), for the terms alone.

    Attributes:
        terms: The names of the coefficients.
        estimate: Their estimates.
        root: The triangular root of their Fisher information.
        nuisances: The number of further entries with which the flow's whitened parameter starts.
            The pullback's length is minimised over them.
        radius: The radius of the ball that the flow was trained on.
        level: The confidence level.
        flow: The flow's fields as plain values, so that a result loads without torch.
        sampler: The name of the sampler that made the flow's draws.
        held_out_coverage: The share of held-out draws that the flow covered.
        held_out_draws: The number of those draws.
        degrees_of_freedom: Those of sigma's estimate.
        widening: The correction for too little coverage. A set stored before format 4 has none.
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
    degrees_of_freedom: float = np.inf
    widening: Widening | None = None

    @classmethod
    def of(cls, task: Task, fit: FittedFlow, level: float, seed: int) -> "JointSet":
        """Return the set of a fitted flow, once it has been checked on the way to zero."""
        model = task.problem.model
        first = model.dimension - len(model.lines)  # the number of nuisance parameters
        lengths = fit.held_out_lengths
        estimate = model.estimate[first:]
        root = model.root[first:, first:]
        radius = _radius(model, level)
        return cls(
            terms=tuple(line.name for line in model.lines),
            estimate=estimate,
            root=root,
            nuisances=first,
            radius=radius,
            level=level,
            flow=fit.flow.to_fields(),
            sampler=fit.samples.sampler,
            held_out_coverage=float((lengths <= special.chdtri(model.dimension, 1 - level)).mean()),
            held_out_draws=len(lengths),
            degrees_of_freedom=model.degrees_of_freedom,
            widening=Widening.of(task, fit, checkpoints(estimate, root, radius), level, seed),
        )

    @property
    def is_doubtful(self) -> bool:
        """Whether the held-out coverage is clearly below the level."""
        error = np.sqrt(self.level * (1 - self.level) / self.held_out_draws)
        return bool(self.held_out_coverage < self.level - SHORTFALL - 3 * error)

    def whiten(self, theta: Floats) -> Floats:
        """Return theta as a whitened point."""
        return (theta - self.estimate) @ self.root.T

    def p_values(self, points: Floats, free: Floats | None = None) -> Floats:
        """Return the p-value of each whitened point.

        `free` may hold directions, as orthonormal rows. Each p-value is then the largest that
        moving along them can reach.
        """
        whitened_parameters = np.pad(self._clip_to_ball(points), [(0, 0), (self.nuisances, 0)])
        # The nuisance parameters are always free to move.
        directions = np.eye(whitened_parameters.shape[1])[: self.nuisances]
        if free is not None:
            directions = np.vstack([directions, np.pad(free, [(0, 0), (self.nuisances, 0)])])
        squared_lengths = self._minimise_length(whitened_parameters, directions)
        return tail(squared_lengths, len(self.terms), self.degrees_of_freedom)

    @cached_property
    def _flow(self) -> "Flow":
        from flowcarve.flows.flow import Flow  # torch is slow to import

        return Flow.from_fields(self.flow)

    def _clip_to_ball(self, points: Floats) -> Floats:
        """Return the points, with any outside the ball moved straight back to its edge."""
        lengths = np.linalg.norm(points, axis=-1, keepdims=True)
        return points * self.radius / np.maximum(lengths, self.radius)

    def _pull(self, whitened_parameters: Floats) -> Floats:
        """Return the observed statistic's pullback at each parameter, after any widening."""
        whitened_parameters = self._clip_to_ball(whitened_parameters)
        # The statistic is measured from its observed value, so that value is all zeros.
        z = self._flow.pull(np.zeros_like(whitened_parameters), whitened_parameters)[0]
        if self.widening is None:
            return z
        return z / np.sqrt(self.widening.at(whitened_parameters[:, self.nuisances :]))[:, None]

    def _minimise_length(self, whitened_parameters: Floats, directions: Floats) -> Floats:
        """Return the least squared length along `directions`, by damped Gauss-Newton steps."""
        z = self._pull(whitened_parameters)
        damping = np.full((len(whitened_parameters), 1, 1), 0.01)
        steps = SEARCH_STEPS if len(directions) else 0
        for _ in range(steps):
            changes = [self._pull(whitened_parameters + NUDGE * d) - z for d in directions]
            slopes = np.stack(changes, 1) / NUDGE
            curvature = slopes @ slopes.transpose(0, 2, 1) + damping * np.eye(len(directions))
            step = np.linalg.solve(curvature, slopes @ z[..., None])[..., 0]
            tried = whitened_parameters - step @ directions
            tried_z = self._pull(tried)
            inside = np.linalg.norm(tried, axis=1) <= self.radius
            better = (inside & ((tried_z**2).sum(axis=1) < (z**2).sum(axis=1)))[:, None]
            whitened_parameters = np.where(better, tried, whitened_parameters)
            z = np.where(better, tried_z, z)
            # A step that helped is followed by a bolder one, and a step that failed by a shorter.
            damping *= np.where(better, 0.5, 8)[..., None]
        return (z**2).sum(axis=1)
