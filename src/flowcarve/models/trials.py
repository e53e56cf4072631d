"""A logistic model whose rows have weights, such as their numbers of trials.

The response is each row's share of successes. It is simulated only if the weights are the trials.
"""

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, Ints, Rng, with_intercept
from flowcarve.data.design import Design
from flowcarve.models.conditional_monte_carlo import ConditionalMonteCarlo, Respond
from flowcarve.models.estimate import estimate
from flowcarve.models.profiled import lattice_steps
from flowcarve.solvers.kernels.draws import binomial_quantiles
from flowcarve.solvers.likelihood import Observed
from flowcarve.solvers.samples import Likelihood, weights_of

WHY_INFINITE = "the classes are separated, as when a level has no successes or no failures"
MOST_TRIALS_MOVED = 10**9 - 1  # NumPy's limit for a hypergeometric draw


class Trials(ConditionalMonteCarlo):
    """The fit of a weighted logistic regression, whose response is a share of successes.

    `events` is the number of successes or of failures, whichever is smaller. `candidates` span
    every model that could have been selected, and `doubts` are warnings for every row of the
    results. Throughout, eta is the log odds.
    """

    is_curved = False  # it is an exponential family, so its lines need no curvature correction
    if_flat = "The classes are all but separated along {}."

    def __init__(
        self,
        design: Design,
        observed: Observed,
        events: float,
        intercept: bool,
        candidates: Floats | None = None,
        doubts: tuple[str, ...] = (),
    ) -> None:
        likelihood: Likelihood = observed.likelihood
        # The columns are centred just if there is an intercept.
        fit = estimate(observed, design, events, intercept, intercept, WHY_INFINITE)
        super().__init__(likelihood, fit, candidates, doubts)
        self.trials = weights_of(likelihood)
        # The steps between the values that the statistic can take, over which it is jittered.
        self.lattice = lattice_steps(with_intercept(design.matrix, intercept), self.root)

    def responder(self, count: int, rng: Rng, order: Ints | slice = slice(None)) -> Respond:
        """Return the function that turns linear predictors into `count` responses.

        Each row's successes are a binomial quantile. Its level is drawn once, here, and the rows
        take the levels in this `order`.
        """
        normals = rng.standard_normal((count, self.rows))[:, order]
        uniforms = special.ndtr(normals)

        def respond(eta: Floats, rows: Ints) -> Floats:
            chances = special.expit(eta)
            successes = binomial_quantiles(normals[rows], uniforms[rows], self.trials, chances)
            return successes / self.trials

        return respond

    def moved(self, Y: Floats, eta: Floats, sizes: Floats, rng: Rng) -> Floats:
        """Return the responses with some of each row's trials drawn again.

        A row with more than `MOST_TRIALS_MOVED` trials stays as it is.
        """
        trials = self.trials.astype(np.int64) * (self.trials <= MOST_TRIALS_MOVED)
        successes = np.rint(Y * trials).astype(np.int64)
        # Redrawing this share of the trials leaves a correlation of about sqrt(1 - size^2). `lost`
        # counts the successes among the trials that are redrawn.
        redrawn = rng.binomial(trials, (1 - np.sqrt(1 - sizes**2))[:, None])
        lost = rng.hypergeometric(successes, trials - successes, redrawn)
        changes = rng.binomial(redrawn, special.expit(eta)) - lost
        return (np.rint(Y * self.trials) + changes) / self.trials

    def expected_information(self, Z: Floats, eta: Floats, gap: Floats | float = 0.0) -> Floats:
        return self.fit.observed.slopes(Z, eta + gap)[1]

    def tilts(self, changes: Floats) -> Floats:
        """Return what to add to y, so that it has the same residuals after each change to `eta`."""
        return special.expit(self.eta + changes) - special.expit(self.eta)
