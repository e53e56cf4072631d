"""The plan of how much to sample, and the draws that a sampler returns."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from flowcarve.core.arrays import Floats
from flowcarve.core.file_format import stored


@dataclass(frozen=True)
class SamplingPlan:
    """How many draws to take from the selective law, and how.

    Attributes:
        samples: The number of training draws.
        validation: The number of further draws that choose a flow's best checkpoint.
        held_out: The number of further draws that check the trained flow.
        max_draws: The limit on selector calls in rejection. A rare selection yields fewer samples.
        tries: The most responses that are drawn for each theta, until one is accepted.
        spread: Theta's extra spread along one coefficient's line, in standard errors.
        chain_steps: At a null, the steps from the observed response to the hub, and along each
            spoke. `sampling.chains` explains both.
        spokes: The number of chains among whose ends the observed statistic is ranked.
    """

    samples: int = 20_000
    validation: int = 2_000
    held_out: int = 2_500
    max_draws: int = 1_000_000
    tries: int = 3
    spread: float = 1.5
    chain_steps: int = 100
    spokes: int = 499

    @property
    def total(self) -> int:
        """Return the number of training, validation and held-out draws together."""
        return self.samples + self.validation + self.held_out


@stored("Samples")
@dataclass(frozen=True)
class Samples:
    """Accepted draws from the selective law.

    Attributes:
        statistic: The whitened statistic of each draw, one a row.
        whitened_parameter: The theta of each draw, whitened. It has no columns at a fixed null.
        draws: The number of responses that the selector was run on.
        accepted: The number of those that made the observed selection.
        cuts: For chains, the rows at which the validation and the held-out draws begin. Draws from
            one chain are dependent, so no chain is split between training and the rest. Each
            held-out draw has a chain of its own.
    """

    statistic: Floats
    whitened_parameter: Floats
    draws: int
    accepted: int
    cuts: tuple[int, int] | None = None

    @property
    def sampler(self) -> str:
        """Return the name of the sampler that made these draws."""
        return "chains" if self.cuts else "rejection"

    @property
    def acceptance_rate(self) -> float:
        """Return the share of the responses that made the observed selection."""
        return self.accepted / self.draws

    def split(self, plan: SamplingPlan) -> list["Samples"]:
        """Return the training, validation and held-out draws.

        They are divided at `cuts` if that is given, and otherwise in the plan's proportions.
        """
        cuts = np.cumsum([0, plan.samples, plan.validation, plan.held_out])
        cuts = cuts * len(self.statistic) // plan.total
        if self.cuts:
            cuts[1:3] = self.cuts
        u = self.statistic
        c = self.whitened_parameter
        parts = [slice(*pair) for pair in pairwise(cuts)]
        return [Samples(u[part], c[part], self.draws, self.accepted) for part in parts]
