"""How much to sample, and the draws that were kept."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from flowcarve.core.arrays import Floats


@dataclass(frozen=True)
class Plan:
    """`samples` counts training draws; validation and held-out draws come on top."""

    samples: int = 20_000
    validation: int = 2_000
    held_out: int = 2_500
    max_draws: int = 1_000_000  # selector calls; a rare selection yields fewer samples
    tries: int = 3  # responses drawn for each theta, until one is accepted
    spread: float = 1.5  # extra standard errors of theta along one coefficient's line

    @property
    def total(self) -> int:
        return self.samples + self.validation + self.held_out


@dataclass(frozen=True)
class Samples:
    """Independent accepted draws. `context` has no columns at a fixed null."""

    statistic: Floats
    context: Floats
    draws: int
    accepted: int

    @property
    def acceptance_rate(self) -> float:
        return self.accepted / self.draws

    def split(self, plan: Plan) -> tuple["Samples", "Samples", "Samples"]:
        """Training, validation and held-out draws, in the plan's proportions."""
        cuts = np.cumsum([0, plan.samples, plan.validation, plan.held_out])
        cuts = cuts * len(self.statistic) // plan.total
        train, validation, held_out = (
            Samples(self.statistic[a:b], self.context[a:b], self.draws, self.accepted)
            for a, b in pairwise(cuts)
        )
        return train, validation, held_out
