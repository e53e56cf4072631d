"""The lasso for any `Likelihood`: Newton steps along a path of penalties, for a batch of fits.

Each step solves a quadratic lasso, by coordinate descent on the information matrix of the admitted
columns. A column is admitted once it breaks its optimality condition, or comes near to that. The
matrix is the costly part, so it is kept for as long as its steps make good progress, and each step
corrects it by the change that it saw in the gradient.

The fits move in step (see `solvers.samples`), but each goes on to its next penalty when it is
ready. So no answer depends on the other fits of its batch, but for rounding.

A gradient is the log-likelihood's. A breach is the amount by which an optimality condition is
broken.
"""

from dataclasses import dataclass

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints
from flowcarve.solvers.base import group_magnitudes
from flowcarve.solvers.kernels.quadratic import quadratic_steps
from flowcarve.solvers.newton import fit, no_higher
from flowcarve.solvers.samples import SampleBatch, dense

# Cross-validated losses can be all but flat, so a looser fit can change which penalty wins.
TOLERANCE = 1e-4
MOST_TRIES = 120  # steps at one penalty, with their halvings
NEAR = 0.6  # a new matrix also takes the columns whose gradient is over this share of the penalty
FEW = 40  # with no more columns than this, all are admitted from the start
GOOD_STEP = 0.3  # the matrix is kept if a step leaves at most this share of the worst breach


@dataclass(frozen=True)
class LassoProblem:
    """A lasso, which minimises -log likelihood + penalty * (|beta|_1 + ridge * |beta|^2 / 2).

    Adjacent columns may form a group, which enters or leaves as a whole. It counts in |beta|_1 as
    its Euclidean length times the root of its size.

    Attributes:
        Xt: The columns, transposed.
        free: The number of leading columns that are not penalised.
        groups: The number of columns in each group, in order. A lone column is a group of 1.
        ridge: As in the objective.
        information: The matrix that every fit starts with, for each unit of its rows' weight. It
            covers all the columns, or none if there are more than FEW.
    """

    Xt: Floats
    free: int
    groups: Ints
    ridge: float
    information: Floats

    def magnitudes(self, values: Floats) -> Floats:
        """Return, for each entry of `values`, (fits, columns), its group's root mean square."""
        has_groups = len(self.groups) < len(self.Xt)
        return group_magnitudes(values, self.groups) if has_groups else np.abs(values)

    def size(self, betas: Floats) -> Floats:
        """Return what the penalty multiplies, for each fit."""
        terms = self.magnitudes(betas)
        if self.ridge:
            terms += self.ridge / 2 * betas**2
        return terms[:, self.free :].sum(axis=1)

    def breaches(self, betas: Floats, gradients: Floats, penalties: Floats) -> Floats:
        """Return each column's breach, which is negative if it has room to spare."""
        bounds = penalties[:, None] * (np.arange(len(self.Xt)) >= self.free)
        magnitudes = self.magnitudes(betas)
        slopes = gradients - bounds * betas * (1 / np.maximum(magnitudes, 1e-300) + self.ridge)
        return self.magnitudes(slopes) - bounds * (magnitudes == 0)


def paths(problem: LassoProblem, samples: SampleBatch, alphas: Floats) -> tuple[Floats, Floats]:
    """Return each sample's deviances, (samples, m), and coefficients, (samples, m, columns).

    `alphas` has m falling penalties for each sample, for each unit of its rows' weight. The fits
    meet each optimality condition to within TOLERANCE times the penalty.
    """
    penalties = alphas * samples.priors.sum(axis=1, keepdims=True)
    deviances = np.empty(alphas.shape)
    betas = np.empty((*alphas.shape, len(problem.Xt)))
    fits = PathFits(problem, samples)
    places = np.zeros(len(alphas), dtype=int)  # the index of each fit's present penalty
    tries = np.zeros(len(alphas), dtype=int)
    moving = samples.all
    while len(moving):
        now = penalties[moving, places[moving]]
        has_moved = fits.try_steps(moving, now)
        tries[moving] += 1
        worst = problem.breaches(fits.betas[moving], fits.gradients[moving], now).max(axis=1)
        is_done = (worst <= TOLERANCE * now) | (tries[moving] > MOST_TRIES)
        done = moving[is_done]
        deviances[done, places[done]] = fits.deviances[done]
        betas[done, places[done]] = fits.betas[done]
        places[done] += 1
        tries[done] = 0
        fits.worst[done] = np.inf
        goes_on = places[moving] < alphas.shape[1]
        ready = moving[(has_moved | is_done) & goes_on]
        moving = moving[goes_on]
        if len(ready):
            fits.plan_steps(ready, penalties[ready, places[ready]])
    return deviances, betas


class PathFits:
    """The state of a fit to each sample. The methods take `which`, the indices of some fits.

    Attributes:
        betas: The present coefficients, at which `deviances` and `gradients` were found.
        trials: The coefficients to try next.
        last_steps: The last change in `betas`. `last_falls` is the fall in the gradient with it.
        worst: The worst breach before that step.
        admitted: A mask of the columns that a fit's matrix covers.
        columns: The indices of those columns, followed by -1s.
        matrices: Their information matrices, padded to one size.
    """

    def __init__(self, problem: LassoProblem, samples: SampleBatch) -> None:
        self.problem = problem
        self.samples = samples
        count = len(samples.all)
        shape = count, len(problem.Xt)
        self.betas, self.trials, self.gradients = np.zeros((3, *shape))
        self.last_steps, self.last_falls = np.zeros((2, *shape))
        free = problem.free
        if free:
            starts = np.zeros((count, free))
            self.trials[:, :free] = fit(samples, samples.all, problem.Xt[:free], starts)[1]
        self.deviances = np.full(count, np.inf)
        self.worst = np.full(count, np.inf)
        covered = len(problem.information)
        self.admitted = np.full(shape, covered > 0)
        self.columns = np.tile(np.arange(covered), (count, 1))
        self.matrices = dense(samples.priors.sum(axis=1)[:, None, None] * problem.information)
        self.sizes = np.repeat(problem.groups, problem.groups)  # of each column's group

    def try_steps(self, which: Ints, penalties: Floats) -> Bools:
        """Take each step that does not raise the objective, and halve the others.

        Return a mask of the steps that were taken.
        """
        problem = self.problem
        trials, betas = self.trials[which], self.betas[which]
        found = self.samples.evaluate(which, trials @ problem.Xt)
        is_taken = no_higher(
            found.deviances / 2 + penalties * problem.size(trials),
            self.deviances[which] / 2 + penalties * problem.size(betas),
        )
        self.trials[which[~is_taken]] = (trials + betas)[~is_taken] / 2
        moved = which[is_taken]
        gradients = (found.residuals @ problem.Xt.T)[is_taken]
        self.last_steps[moved] = (trials - betas)[is_taken]
        self.last_falls[moved] = self.gradients[moved] - gradients
        self.betas[moved] = trials[is_taken]
        self.gradients[moved] = gradients
        self.deviances[moved] = found.deviances[is_taken]
        return is_taken

    def plan_steps(self, which: Ints, penalties: Floats) -> None:
        """Set `trials` to the solutions of these fits' quadratic problems."""
        problem = self.problem
        self.trials[which] = self.betas[which]
        breaches = problem.breaches(self.betas[which], self.gradients[which], penalties)
        # A fit that already serves at its penalty stays as it is, so that equal fits tie exactly.
        must_move = breaches.max(axis=1) > TOLERANCE * penalties
        which, penalties, breaches = which[must_move], penalties[must_move], breaches[must_move]
        worst = breaches.max(axis=1)
        lacks_a_column = ((breaches > 0) & ~self.admitted[which]).any(axis=1)
        is_stale = lacks_a_column | (worst > GOOD_STEP * self.worst[which])
        if is_stale.any():
            self._renew(which[is_stale], penalties[is_stale])
        self.worst[which] = worst
        enough = np.maximum(0.02 * worst, 0.3 * TOLERANCE * penalties)
        quadratic_steps(
            which,
            self.matrices,
            self.columns,
            self.last_steps,
            self.last_falls,
            self.gradients,
            problem.free,
            self.sizes,
            penalties,
            problem.ridge,
            enough,
            self.trials,
            np.empty((3, self.columns.shape[1])),
        )

    def _renew(self, which: Ints, penalties: Floats) -> None:
        """Admit the columns that are near entering, and make these fits' matrices again."""
        problem = self.problem
        is_near = problem.magnitudes(self.gradients[which]) > NEAR * penalties[:, None]
        admitted = self.admitted[which] | is_near
        admitted[:, : problem.free] = True
        self.admitted[which] = admitted
        self.last_steps[which] = 0  # a new matrix needs no correction
        growth = admitted.sum(axis=1).max() - self.columns.shape[1]
        if growth > 0:
            self.columns = np.pad(self.columns, [(0, 0), (0, growth)], constant_values=-1)
            self.matrices = dense(np.pad(self.matrices, [(0, 0), (0, growth), (0, growth)]))
        etas = self.betas[which] @ problem.Xt
        # Fits that admit the same columns have their matrices made together.
        together: dict[bytes, list[int]] = {}
        for place, mask in enumerate(admitted):
            together.setdefault(mask.tobytes(), []).append(place)
        for places in together.values():
            columns = np.flatnonzero(admitted[places[0]])
            fits, size = which[places], len(columns)
            self.columns[fits, :size] = columns
            matrices = self.samples.matrices(fits, etas[places], problem.Xt[columns])
            self.matrices[fits, :size, :size] = matrices
