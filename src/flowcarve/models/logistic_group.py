"""The null that some of a logistic model's coefficients are 0, given the others' statistics.

Responses are drawn at the fit without the group. Metropolis flips then bring the other columns'
sums to within a fraction of a standard error of the observed ones, which frees the law from their
coefficients. The statistic is the group's efficient score.
"""

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, Ints, Rng, project_out
from flowcarve.errors import SeparationError
from flowcarve.kernels.exchange import condition
from flowcarve.models.base import Steps
from flowcarve.models.logistic import SWEEPS, Logistic, closeness
from flowcarve.solvers.logistic_fit import maximise

LEAST_FLIPS = 20  # tried in a chain's step


class LogisticGroup(Logistic):
    """Only the methods of the null are of use. The dimension is that of the group."""

    def __init__(self, whole: Logistic, columns: Ints) -> None:
        # These span the model without the group, and what the group adds to it.
        axes = np.linalg.qr(whole.inverse_root[columns].T, mode="complete")[0]
        own, others = np.hsplit(whole.features @ axes, [len(columns)])
        beta = maximise(others, whole.y, np.zeros(whole.rows), np.zeros(others.shape[1]))
        if beta is None:
            raise SeparationError("The model without this term has no finite estimate.")
        self.y, self.rows, self.dimension = whole.y, whole.rows, len(columns)
        self.lines = [line for line in whole.lines if line.index in columns]
        self.eta, self.plain_logits, self.null_logits = whole.eta, others @ beta, others @ beta
        if whole.left_out:
            others, self.null_logits = whole.left_out.refit(whole.observed, others, others @ beta)
        self.means = special.expit(self.null_logits)
        spread = np.sqrt(self.means * (1 - self.means)).clip(1e-150)[:, None]
        basis = np.linalg.qr(spread * others)[0]
        self.others = basis / spread
        self.efficient = np.linalg.qr(project_out(spread * own, basis))[0] / spread
        self.width = closeness(spread[:, 0] ** 2, self.others)

    def simulate_null(self, count: int, rng: Rng) -> tuple[Floats, Floats]:
        Y = self._draw(np.tile(self.null_logits, (count, 1)), rng)
        Y = self._flipped(Y, np.full(count, SWEEPS * self.rows), rng)
        return Y, self._scores(Y)

    def move_null(self, Y: Floats, steps: Steps, rng: Rng) -> Floats:
        flips = np.maximum(SWEEPS * self.rows * steps.sizes**2, LEAST_FLIPS)
        return self._flipped(Y.copy(), flips.astype(int), rng)

    def _null_logits(self) -> Floats | float:
        return np.asarray(self.plain_logits)

    def _scores(self, Y: Floats) -> Floats:
        return np.asarray((Y - self.means) @ self.efficient)

    def _flipped(self, Y: Floats, flips: Ints, rng: Rng) -> Floats:
        logits, gaps = np.tile(self.null_logits, (len(Y), 1)), (Y - self.y) @ self.others
        condition(Y, logits, self.others, gaps, self.width, flips, rng)
        return Y
