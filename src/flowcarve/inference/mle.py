"""The selective MLE, by simulation from the selector (Geyer and Thompson, 1992).

The selective law is an exponential family, so at the MLE the statistic's mean is the observed
value, 0, and the information is its covariance. Each round draws from that law at a trial theta,
and takes a Newton step. The numerical error follows from that of the last round's mean.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from flowcarve.core import lengths
from flowcarve.core.arrays import Floats, Rng
from flowcarve.core.errors import FlowcarveError, RareSelectionError
from flowcarve.models.base import Model
from flowcarve.sampling import chains
from flowcarve.sampling.proposals import At, Problem

MOST_ROUNDS = 25
SEARCH_SHARE = 0.25  # of the last round's selector calls, in each round before it
LONGEST_STEP = 1.0  # in the standard errors of the selective MLE
SHORT_STEP = 0.3  # beyond its own noise: a step that ends the search
CHEAP_RATE = 0.1
CHAINS = 256
LEAST_CHAIN_STEPS = 30
BURN_IN = 1 / 3  # of each round's steps
DRAWS_A_TERM = 10  # the fewest accepted draws that give a usable covariance


@dataclass(frozen=True)
class Mle:
    """For each target: the estimate, its standard error, and its Monte Carlo error."""

    estimate: Floats
    std_error: Floats
    numerical_error: Floats
    sampler: str = ""
    memory: float = 0.0  # see `_memory`

    @classmethod
    def of(
        cls, model: Model, whitened_parameter: Floats, information: Floats, noise: Floats
    ) -> "Mle":
        """From the same in the model's coordinates. `noise` is the covariance of `whitened_parameter`."""
        gradients = np.stack([line.error * line.direction for line in model.lines])
        return cls(
            estimate=[line.estimate for line in model.lines] + gradients @ whitened_parameter,
            std_error=np.sqrt((gradients @ np.linalg.solve(information, gradients.T)).diagonal()),
            numerical_error=np.sqrt((gradients @ noise @ gradients.T).diagonal()),
        )

    def columns(self, model: Model, level: float) -> dict[str, Any]:
        half = lengths.quantile(1 - level, 1, model.degrees_of_freedom) * self.std_error
        return {
            "term": [line.name for line in model.lines],
            "estimate": self.estimate,
            "std_error": self.std_error,
            "ci_low": self.estimate - half,
            "ci_high": self.estimate + half,
            "numerical_error": self.numerical_error,
        }


def simulated_mle(problem: Problem, calls: int, sampler: str, rng: Rng, threads: int = 1) -> Mle:
    """The last round takes about `calls` selector calls."""
    model, source = problem.model, Source(problem, sampler, threads)
    whitened_parameter, last = np.zeros(model.dimension), False
    for _ in range(MOST_ROUNDS):
        u = source.draws(whitened_parameter, calls if last else int(SEARCH_SHARE * calls), rng)
        step, information, noise = _newton(u, np.zeros_like(whitened_parameter))
        length = float(np.sqrt(step @ information @ step))
        short = bool(length < SHORT_STEP + 2 * np.sqrt(np.trace(information @ noise)))
        if last and not source.has_refused:  # there is nothing to correct
            found = Mle.of(model, 0 * whitened_parameter, np.eye(len(step)), noise / len(u))
            return replace(found, sampler=source.name)
        if last and short:
            for _ in range(3):
                step, information, noise = _newton(u, step)
            memory = _memory(u)
            found = Mle.of(model, whitened_parameter + step, information, noise / (1 - memory) ** 2)
            return replace(found, sampler=source.name, memory=memory)
        whitened_parameter, last = (
            whitened_parameter + step * LONGEST_STEP / max(length, LONGEST_STEP),
            short,
        )
    raise FlowcarveError(
        "The search did not settle: the statistic lies at the edge of the selection region, where "
        "the estimate is all but infinite. Randomisation avoids that."
    )


class Source:
    """Draws at one theta after another: by rejection while that is cheap, and then by chains."""

    def __init__(self, problem: Problem, sampler: str, threads: int) -> None:
        self.problem, self.sampler, self.threads = problem, sampler, threads
        self.name = "chains" if sampler == "chains" else "rejection"
        self.has_refused = False
        self.groups: dict[int, chains.Chains] = {}

    def draws(self, whitened_parameter: Floats, calls: int, rng: Rng) -> Floats:
        """Shape (independent groups, draws in each, dimension)."""
        if self.name == "rejection":
            u = self._by_rejection(whitened_parameter, calls, rng)
            self.has_refused |= len(u) < calls
            enough = len(u) >= DRAWS_A_TERM * (len(whitened_parameter) + 2)
            if enough and (self.sampler == "rejection" or len(u) >= CHEAP_RATE * calls):
                return u[:, None]
            if self.sampler == "rejection":
                raise RareSelectionError(
                    f"The selection is too rare to sample: {len(u)} of {calls:,} simulated "
                    'responses chose the same model. Use sampler="chains".'
                )
            self.name = "chains"
        return self._by_chains(whitened_parameter, max(calls // CHAINS, LEAST_CHAIN_STEPS), rng)

    def _by_rejection(self, whitened_parameter: Floats, calls: int, rng: Rng) -> Floats:
        model = self.problem.model

        def run(piece: slice, rng: Rng) -> Floats:
            Y = model.simulate(np.tile(whitened_parameter, (piece.stop - piece.start, 1)), rng)[0]
            return model.statistics(Y[self.problem.event.occurs(Y, rng)], whitened_parameter, rng)

        return np.vstack(list(chains.in_groups(run, self.problem, calls, rng, self.threads)))

    def _by_chains(self, whitened_parameter: Floats, steps: int, rng: Rng) -> Floats:
        """The chains go on from where the last round left them."""

        def run(piece: slice, rng: Rng) -> Floats:
            whitened_parameters, draws = (
                np.tile(whitened_parameter, (piece.stop - piece.start, 1)),
                [],
            )
            fresh = chains.Chains(self.problem, At(whitened_parameter), len(whitened_parameters))
            group = self.groups.setdefault(piece.start, fresh)
            group.run(whitened_parameters, burn_in := int(BURN_IN * steps), rng, tune=True)
            for _ in range(steps - burn_in):
                group.run(whitened_parameters, 1, rng)
                draws.append(self.problem.model.statistics(group.Y, whitened_parameter, rng))
            if group.taken < group.asked:
                self.has_refused = True
            return np.stack(draws, axis=1)

        return np.vstack(list(chains.in_groups(run, self.problem, CHAINS, rng, self.threads)))


def _newton(u: Floats, tilt: Floats) -> tuple[Floats, Floats, Floats]:
    """From draws weighted by exp(tilt'u): a better tilt, the information, and the tilt's noise."""
    weights = special.softmax(u @ tilt)[..., None]
    mean = (weights * u).sum(axis=(0, 1))
    weighted = weights * (u - mean)
    information = np.tensordot(weighted, u - mean, axes=([0, 1], [0, 1]))
    if not np.linalg.eigvalsh(information)[0] > 1e-12:
        raise FlowcarveError("The selection leaves the statistic no room to vary.")
    each_group = np.linalg.solve(information, weighted.sum(axis=1).T)
    return tilt - np.linalg.solve(information, mean), information, each_group @ each_group.T


def _memory(u: Floats) -> float:
    """The correlation between the chains' first and last draws, which is 0 if they mix well.

    Their mean follows a change of theta only by the rest, so the search is that much less sure.
    """
    if u.shape[1] == 1:
        return 0.0
    first, last = (part - part.mean(axis=0) for part in (u[:, 0], u[:, -1]))
    correlation = (first * last).sum() / np.linalg.norm(first) / np.linalg.norm(last)
    return float(np.clip(correlation, 0, 0.99))
