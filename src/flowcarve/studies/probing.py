"""The studies probe each line a fixed number of times, where `infer` probes to a tolerance."""

from dataclasses import dataclass

from flowcarve.core.arrays import Rng
from flowcarve.inference.methods import Method, Probing, Scanning, can_scan
from flowcarve.inference.probes import FEWEST_HITS, Prober
from flowcarve.inference.weights import Pilot, Weight, weigh
from flowcarve.models.base import Line
from flowcarve.sampling.problem import Problem

HITS_PER_PROBE = 1 / 20
MOST_ROUNDS = 6


@dataclass(frozen=True)
class Rounds(Method):
    """Rounds of `budget` calls, until HITS_PER_PROBE of one round have hit."""

    budget: int = 0

    def weight(self, line: Line, level: float, rng: Rng, pilot: Pilot | None = None) -> Weight:
        prober = Prober(self.event, line)
        counts = prober.ask(self.budget, rng)
        for _ in range(MOST_ROUNDS - 1):
            if counts.hits_near_estimate >= max(HITS_PER_PROBE * self.budget, FEWEST_HITS):
                break
            counts += prober.ask(self.budget, rng)
        prober.check_hits(counts)
        return weigh(line, counts, rng, pilot)


def method_for(problem: Problem, budget: int | None = None) -> Method:
    """A scan where it is exact. Without a `budget`, probes reach the default tolerance."""
    if can_scan(problem.model, problem.event):
        return Scanning(problem.event)
    return Probing(problem.event) if budget is None else Rounds(problem.event, budget=budget)
