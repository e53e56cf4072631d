"""How much to sample, and the draws that were kept."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from flowcarve.core.arrays import Floats
from flowcarve.core.file_format import stored


@dataclass(frozen=True)
class SamplingPlan:
    """`samples` counts training draws; validation and held-out draws come on top."""

    samples: int = 20_000
    validation: int = 2_000
    held_out: int = 2_500
    max_draws: int = 1_000_000  # selector calls; a rare selection yields fewer samples
    tries: int = 3  # responses drawn for each theta, until one is accepted
    spread: float = 1.5  # extra standard errors of theta along one coefficient's line
    chain_steps: int = 100  # from the observed response to a hub, and along each spoke
    spokes: int = 499  # among which the observed statistic is ranked

    @property
    def total(self) -> int:
        return self.samples + self.validation + self.held_out


@stored("Samples")
@dataclass(frozen=True)
class Samples:
    """Accepted draws. `whitened_parameter` has no columns at a fixed null.

    Draws from one chain are dependent, so chains are not split between training and the rest:
    `cuts` says where their validation and held-out draws begin. Each held-out draw has a chain of
    its own.
    """

    statistic: Floats
    whitened_parameter: Floats
    draws: int
    accepted: int
    cuts: tuple[int, int] | None = None

    @property
    def sampler(self) -> str:
        return "chains" if self.cuts else "rejection"

    @property
    def acceptance_rate(self) -> float:
        return self.accepted / self.draws

    def split(self, plan: SamplingPlan) -> list["Samples"]:
        """Training, validation and held-out draws, by default in the plan's proportions."""
        cuts = np.cumsum([0, plan.samples, plan.validation, plan.held_out])
        cuts = cuts * len(self.statistic) // plan.total
        if self.cuts:
            cuts[1:3] = self.cuts
        u, c, parts = (
            self.statistic,
            self.whitened_parameter,
            [slice(*pair) for pair in pairwise(cuts)],
        )
        return [Samples(u[part], c[part], self.draws, self.accepted) for part in parts]
