"""What a sampler is asked for: a model, a selection event, and a proposal for theta.

A proposal says where theta is drawn from, and how a response is simulated or moved at it. Theta is
given as a whitened parameter, which is 0 at the estimate and is measured in standard errors: see
`models.base`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from flowcarve.core.arrays import Floats, Rng
from flowcarve.models.protocols import Mover, Moves, Null, Simulator
from flowcarve.sampling.samples import SamplingPlan
from flowcarve.selection.event import Event

NULL_SHARE = 0.25  # of the thetas of `AlongLines`, which lie about a coefficient's null
FARTHEST_NULL = 4.0  # standard errors. Draws about a farther null would not overlap the others.
COVERING_TRIES = 20  # responses for each theta of a `Ball`, which must keep nearly all its thetas


@dataclass(frozen=True)
class Problem:
    """A model, and the selection event that its draws are conditioned on.

    Attributes:
        seen: The response that the selector saw, with any randomisation. Only chains need it, to
            start from.
    """

    model: Simulator
    event: Event
    seen: Floats | None = None


class Proposal(ABC):
    """A law for theta, with the ways to simulate and move responses at each theta."""

    # Rejection drops a theta at which the selection is rare. This share of them must be left.
    least_share_kept = 0.0

    @abstractmethod
    def whitened_parameters(
        self, model: Simulator, count: int, plan: SamplingPlan, rng: Rng
    ) -> Floats:
        """Return `count` draws of theta as whitened parameters, one a row."""
        ...

    def tries(self, plan: SamplingPlan) -> int:
        """Return the most responses to draw for each theta, until one is accepted."""
        return 1

    def simulate(
        self, model: Simulator, whitened_parameters: Floats, rng: Rng
    ) -> tuple[Floats, Floats]:
        """Return a simulated response for each theta, and its statistics."""
        return model.simulate(whitened_parameters, rng)

    def move(
        self, model: Mover, Y: Floats, whitened_parameters: Floats, moves: Moves, rng: Rng
    ) -> Floats:
        """Return the responses after one reversible move each, at their own thetas."""
        return model.move(Y, whitened_parameters, moves, rng)

    def statistics(
        self, model: Simulator, Y: Floats, whitened_parameters: Floats, rng: Rng
    ) -> Floats:
        """Return the statistics that `simulate` would have returned beside these responses."""
        return model.jittered(model.statistics(Y, whitened_parameters, rng), rng)


@dataclass(frozen=True)
class AtNull(Proposal):
    """A proposal that stays at a null hypothesis. Its whitened parameters have no columns."""

    null: Null

    def whitened_parameters(
        self, model: Simulator, count: int, plan: SamplingPlan, rng: Rng
    ) -> Floats:
        return np.empty((count, 0))

    def simulate(
        self, model: Simulator, whitened_parameters: Floats, rng: Rng
    ) -> tuple[Floats, Floats]:
        return self.null.simulate(len(whitened_parameters), rng)

    def move(
        self, model: Mover, Y: Floats, whitened_parameters: Floats, moves: Moves, rng: Rng
    ) -> Floats:
        return self.null.move(Y, moves, rng)

    def statistics(
        self, model: Simulator, Y: Floats, whitened_parameters: Floats, rng: Rng
    ) -> Floats:
        return self.null.scores(Y, rng)


@dataclass(frozen=True)
class At(Proposal):
    """A proposal that always gives the same theta."""

    whitened_parameter: Floats

    def whitened_parameters(
        self, model: Simulator, count: int, plan: SamplingPlan, rng: Rng
    ) -> Floats:
        return np.tile(self.whitened_parameter, (count, 1))


@dataclass(frozen=True)
class Around(Proposal):
    """A normal proposal about `centre`, widened along the line of a random coefficient.

    Theta is N(centre, the estimate's covariance), plus a normal step along that line whose standard
    deviation is `plan.spread` standard errors.
    """

    centre: Floats | float = 0.0  # the estimate

    def whitened_parameters(
        self, model: Simulator, count: int, plan: SamplingPlan, rng: Rng
    ) -> Floats:
        directions = np.stack([line.direction for line in model.lines])
        along = directions[rng.integers(len(directions), size=count)]
        near = rng.standard_normal(along.shape)
        return self.centre + (near + plan.spread * rng.standard_normal((count, 1)) * along)

    def tries(self, plan: SamplingPlan) -> int:
        return plan.tries


@dataclass(frozen=True)
class AlongLines(Around):
    """A proposal that stays on the coefficients' lines, which is where p-values read the flow.

    Each theta moves one random coefficient, and has the others at their best fit. Most lie about
    the estimate, with the variance 1 + `plan.spread`^2. The rest lie about that coefficient's null.
    A plan with no spread is the paper's, and draws theta as `Around` does.
    """

    def whitened_parameters(
        self, model: Simulator, count: int, plan: SamplingPlan, rng: Rng
    ) -> Floats:
        if not plan.spread:
            return super().whitened_parameters(model, count, plan, rng)
        chosen = rng.integers(len(model.lines), size=count)
        is_at_null = rng.random(count) < NULL_SHARE
        normals = rng.standard_normal(count)
        whitened_parameters = np.empty((count, model.dimension))
        for place, line in enumerate(model.lines):
            null = np.clip(line.shift(0.0), -FARTHEST_NULL, FARTHEST_NULL)
            shifts = np.where(is_at_null, null + normals, np.hypot(1, plan.spread) * normals)
            whitened_parameters[chosen == place] = line.anchors(shifts[chosen == place])
        return self.centre + whitened_parameters


@dataclass(frozen=True)
class Ball(Proposal):
    """A proposal within `radius` standard errors of the estimate, in every direction."""

    radius: float
    least_share_kept = 0.98

    def whitened_parameters(
        self, model: Simulator, count: int, plan: SamplingPlan, rng: Rng
    ) -> Floats:
        directions = rng.standard_normal((count, model.dimension))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        # The lengths are those of a uniform disc. A uniform ball of many dimensions would leave
        # its middle empty.
        lengths = rng.random((count, 1)) ** (1 / min(model.dimension, 2))
        return self.radius * lengths * directions

    def tries(self, plan: SamplingPlan) -> int:
        return COVERING_TRIES
