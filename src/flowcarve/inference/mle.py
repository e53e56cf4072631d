"""The selective MLE, by simulation from the selector (Geyer and Thompson, 1992).

The statistic u and the parameter are whitened, with their observed values at 0 (see `models.base`).
The selective law is an exponential family, so at the MLE the mean of u is its observed value, 0,
and the information is its covariance. Each round draws from that law at a trial parameter, and
takes a Newton step. The numerical error follows from that of the last round's mean.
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
SHORT_STEP = 0.3  # a step that exceeds its own noise by less than this ends the search
CHEAP_RATE = 0.1  # rejection gives way to chains below this acceptance rate
CHAINS = 256
LEAST_CHAIN_STEPS = 30  # in one round
BURN_IN = 1 / 3  # of each round's steps
DRAWS_A_TERM = 10  # the fewest accepted draws that give a usable covariance


@dataclass(frozen=True)
class Mle:
    """The selective maximum-likelihood estimate of every target.

    Attributes:
        estimate: Each target's estimate.
        std_error: Its standard error.
        numerical_error: Its Monte Carlo error.
        sampler: "rejection" or "chains", if the estimate was simulated from the selector.
        memory: The correlation between the chains' first and last draws, which is 0 if they mix
            well.
    """

    estimate: Floats
    std_error: Floats
    numerical_error: Floats
    sampler: str = ""
    memory: float = 0.0

    @classmethod
    def of(
        cls, model: Model, whitened_parameter: Floats, information: Floats, noise: Floats
    ) -> "Mle":
        """Return the targets' MLE, from the MLE and its information in whitened coordinates.

        `noise` is the Monte Carlo covariance of `whitened_parameter`.
        """
        gradients = np.stack([line.error * line.direction for line in model.lines])
        return cls(
            estimate=[line.estimate for line in model.lines] + gradients @ whitened_parameter,
            std_error=np.sqrt((gradients @ np.linalg.solve(information, gradients.T)).diagonal()),
            numerical_error=np.sqrt((gradients @ noise @ gradients.T).diagonal()),
        )

    def columns(self, model: Model, level: float) -> dict[str, Any]:
        """Return the columns of a table of the estimates, with Wald intervals at this level."""
        half_width = lengths.quantile(1 - level, 1, model.degrees_of_freedom) * self.std_error
        return {
            "term": [line.name for line in model.lines],
            "estimate": self.estimate,
            "std_error": self.std_error,
            "ci_low": self.estimate - half_width,
            "ci_high": self.estimate + half_width,
            "numerical_error": self.numerical_error,
        }


def simulated_mle(problem: Problem, calls: int, sampler: str, rng: Rng, threads: int = 1) -> Mle:
    """Return the selective MLE. The last round of the search takes about `calls` selector calls.

    `sampler` is "rejection", "chains" or "auto". Small rounds are made until a step is short. A
    full round follows, and it ends the search if its own step is short too.
    """
    model = problem.model
    source = Source(problem, sampler, threads)
    whitened_parameter = np.zeros(model.dimension)
    is_last = False
    for _ in range(MOST_ROUNDS):
        round_calls = calls if is_last else int(SEARCH_SHARE * calls)
        u = source.draws(whitened_parameter, round_calls, rng)
        step, information, noise = _newton_step(u, np.zeros_like(whitened_parameter))
        length = float(np.sqrt(step @ information @ step))  # in the MLE's standard errors
        is_short = bool(length < SHORT_STEP + 2 * np.sqrt(np.trace(information @ noise)))
        if (
            is_last and not source.has_refused
        ):  # every draw was accepted: there is nothing to correct
            mle = Mle.of(model, 0 * whitened_parameter, np.eye(len(step)), noise / len(u))
            return replace(mle, sampler=source.name)
        if is_last and is_short:
            # Refine the step by reweighting the same draws, with no more selector calls.
            for _ in range(3):
                step, information, noise = _newton_step(u, step)
            memory = _memory(u)
            mle = Mle.of(model, whitened_parameter + step, information, noise / (1 - memory) ** 2)
            return replace(mle, sampler=source.name, memory=memory)
        whitened_parameter = whitened_parameter + step * LONGEST_STEP / max(length, LONGEST_STEP)
        is_last = is_short
    raise FlowcarveError(
        "The search did not settle: the statistic lies at the edge of the selection region, where "
        "the estimate is all but infinite. Randomisation avoids that."
    )


class Source:
    """A sampler of the selective law at one parameter after another.

    It uses rejection while that is cheap, and then chains.

    Attributes:
        sampler: The sampler that was asked for.
        name: The sampler in use, "rejection" or "chains".
        has_refused: Whether any simulated response has failed to give the observed selection.
        groups: Each group of chains, by the index of its first chain.
    """

    def __init__(self, problem: Problem, sampler: str, threads: int) -> None:
        self.problem = problem
        self.sampler = sampler
        self.threads = threads
        self.name = "chains" if sampler == "chains" else "rejection"
        self.has_refused = False
        self.groups: dict[int, chains.Chains] = {}

    def draws(self, whitened_parameter: Floats, calls: int, rng: Rng) -> Floats:
        """Return draws of u, with shape (independent groups, draws in each, dimension)."""
        if self.name == "rejection":
            u = self._by_rejection(whitened_parameter, calls, rng)
            self.has_refused |= len(u) < calls
            enough = len(u) >= DRAWS_A_TERM * (len(whitened_parameter) + 2)
            if enough and (self.sampler == "rejection" or len(u) >= CHEAP_RATE * calls):
                return u[:, None]  # each draw is independent, and so is a group of its own
            if self.sampler == "rejection":
                raise RareSelectionError(
                    f"The selection is too rare to sample: {len(u)} of {calls:,} simulated "
                    'responses chose the same model. Use sampler="chains".'
                )
            self.name = "chains"
        return self._by_chains(whitened_parameter, max(calls // CHAINS, LEAST_CHAIN_STEPS), rng)

    def _by_rejection(self, whitened_parameter: Floats, calls: int, rng: Rng) -> Floats:
        """Return u for those of `calls` simulated responses that give the selection."""
        model = self.problem.model

        def run(piece: slice, rng: Rng) -> Floats:
            Y = model.simulate(np.tile(whitened_parameter, (piece.stop - piece.start, 1)), rng)[0]
            return model.statistics(Y[self.problem.event.occurs(Y, rng)], whitened_parameter, rng)

        return np.vstack(list(chains.in_groups(run, self.problem, calls, rng, self.threads)))

    def _by_chains(self, whitened_parameter: Floats, steps: int, rng: Rng) -> Floats:
        """Return u at each step of each chain, going on from where the last round ended."""

        def run(piece: slice, rng: Rng) -> Floats:
            whitened_parameters = np.tile(whitened_parameter, (piece.stop - piece.start, 1))
            fresh = chains.Chains(self.problem, At(whitened_parameter), len(whitened_parameters))
            group = self.groups.setdefault(piece.start, fresh)
            burn_in = int(BURN_IN * steps)
            group.run(whitened_parameters, burn_in, rng, tune=True)
            draws = []
            for _ in range(steps - burn_in):
                group.run(whitened_parameters, 1, rng)
                draws.append(self.problem.model.statistics(group.Y, whitened_parameter, rng))
            if group.taken < group.asked:  # some proposed response changed the selection
                self.has_refused = True
            return np.stack(draws, axis=1)

        return np.vstack(list(chains.in_groups(run, self.problem, CHAINS, rng, self.threads)))


def _newton_step(u: Floats, tilt: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the tilt after one Newton step, the information, and the tilt's covariance.

    A tilt is a change of the whitened parameter from where `u` was drawn. Weighting the draws by
    exp(tilt'u) gives their law at that parameter. The covariance is the Monte Carlo one.

    `u` has the shape that `Source.draws` returns. The step aims to bring its weighted mean to 0.
    """
    weights = special.softmax(u @ tilt)[..., None]
    mean = (weights * u).sum(axis=(0, 1))
    weighted = weights * (u - mean)
    information = np.tensordot(weighted, u - mean, axes=([0, 1], [0, 1]))
    if not np.linalg.eigvalsh(information)[0] > 1e-12:
        raise FlowcarveError(
            "The selection leaves the statistic no room to vary. Randomisation avoids that."
        )
    # Each column is one independent group's contribution to the error of the step.
    each_group = np.linalg.solve(information, weighted.sum(axis=1).T)
    return tilt - np.linalg.solve(information, mean), information, each_group @ each_group.T


def _memory(u: Floats) -> float:
    """Return the correlation between the chains' first and last draws: 0 if they mix well.

    The chains' mean follows only the share 1 - correlation of a change in theta, so the search is
    that much less sure.
    """
    if u.shape[1] == 1:
        return 0.0
    first, last = (part - part.mean(axis=0) for part in (u[:, 0], u[:, -1]))
    correlation = (first * last).sum() / np.linalg.norm(first) / np.linalg.norm(last)
    return float(np.clip(correlation, 0, 0.99))
