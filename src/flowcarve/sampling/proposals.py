"""What is sampled: where theta comes from, a response's law at it, and the event."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from flowcarve.core.arrays import Floats, Rng
from flowcarve.models.protocols import Mover, Moves, Null, Simulator
from flowcarve.sampling.samples import SamplingPlan
from flowcarve.selection.event import Event

COVERING_TRIES = 20


@dataclass(frozen=True)
class Problem:
    """`seen` is the response that the selector saw. Only chains need it, to start from."""

    model: Simulator
    event: Event
    seen: Floats | None = None


class Proposal(ABC):
    """Theta is given as a context: see `models.base`."""

    # Rejection drops a theta at which the selection is rare. This share of them must be left.
    least_share_kept = 0.0

    @abstractmethod
    def whitened_parameters(
        self, model: Simulator, count: int, plan: SamplingPlan, rng: Rng
    ) -> Floats: ...

    def tries(self, plan: SamplingPlan) -> int:
        """Responses drawn for each theta, until one is accepted."""
        return 1

    def simulate(
        self, model: Simulator, whitened_parameters: Floats, rng: Rng
    ) -> tuple[Floats, Floats]:
        return model.simulate(whitened_parameters, rng)

    def move(
        self, model: Mover, Y: Floats, whitened_parameters: Floats, moves: Moves, rng: Rng
    ) -> Floats:
        return model.move(Y, whitened_parameters, moves, rng)

    def statistics(
        self, model: Simulator, Y: Floats, whitened_parameters: Floats, rng: Rng
    ) -> Floats:
        """What `simulate` would have returned beside these responses."""
        return model.jittered(model.statistics(Y, whitened_parameters, rng), rng)


@dataclass(frozen=True)
class AtNull(Proposal):
    """The contexts have no columns."""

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
    """One fixed theta."""

    whitened_parameter: Floats

    def whitened_parameters(
        self, model: Simulator, count: int, plan: SamplingPlan, rng: Rng
    ) -> Floats:
        return np.tile(self.whitened_parameter, (count, 1))


@dataclass(frozen=True)
class Around(Proposal):
    """N(centre, the estimate's covariance), plus `plan.spread` errors along a random line."""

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
class Ball(Proposal):
    """Within `radius` standard errors of the estimate, in every direction."""

    radius: float
    least_share_kept = 0.98

    def whitened_parameters(
        self, model: Simulator, count: int, plan: SamplingPlan, rng: Rng
    ) -> Floats:
        directions = rng.standard_normal((count, model.dimension))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        # Even over a disc. Even over a ball of many dimensions would leave its middle empty.
        lengths = rng.random((count, 1)) ** (1 / min(model.dimension, 2))
        return self.radius * lengths * directions

    def tries(self, plan: SamplingPlan) -> int:
        return COVERING_TRIES
