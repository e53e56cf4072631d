"""Stepwise regression for any `Likelihood`, by Newton's method, for a batch of responses in step.

A move adds or drops one term, whose worth is the fall in -2 log likelihood that it gives. Refitting
every candidate would be slow. Each first gets an optimistic guess of its worth, from its Wald or
score statistic, and is fitted only if that guess would make it the best move.

A `Search` holds the terms, and the rule for adding or dropping one: see `solvers.kernels.steps`.
"""

from dataclasses import dataclass

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints
from flowcarve.solvers.kernels.steps import Search, best_moves
from flowcarve.solvers.newton import fit, nested_fits
from flowcarve.solvers.samples import Likelihood, SampleBatch, dense, in_steps
from flowcarve.solvers.term_tests import TermTests

LEAST_OF_WALD = 0.4  # the likelihood ratio is taken to be at least this share of Wald's statistic
MOST_OF_SCORE = 2.5  # and at most this multiple of the score statistic


@dataclass(frozen=True)
class Models:
    """The present models of some searches. Each array has a row for each search.

    Attributes:
        which: The index of the search's sample.
        active: A mask of the terms in the model.
        deviances: The model's least deviance.
        betas: Its coefficients, with 0 for the columns that it does not have.
    """

    which: Ints
    active: Bools
    deviances: Floats
    betas: Floats

    def __getitem__(self, rows: Bools | Ints) -> "Models":
        return Models(self.which[rows], self.active[rows], self.deviances[rows], self.betas[rows])


class NewtonSteps:
    """A `Stepper` among maximum-likelihood fits, by deviance + penalty * columns.

    `fixed` has orthonormal columns that are in every model. X has unit columns.
    """

    costly = True

    def __init__(self, likelihood: Likelihood, X: Floats, fixed: Floats, search: Search) -> None:
        self.Xt = dense(np.sqrt(len(X)) * np.hstack([fixed, X]).T)  # of mean square 1
        self.likelihood = likelihood
        self.fixed = fixed.shape[1]
        self.search = search

    def __call__(self, Y: Floats) -> Bools:
        """Return a mask of the terms that each search ends with, with shape (batch, terms)."""
        parts = (Y[part] for part in in_steps(len(Y), max(self.Xt.shape)))
        return np.concatenate([self._search(SampleBatch(self.likelihood, part)) for part in parts])

    def _search(self, samples: SampleBatch) -> Bools:
        """Return the terms that each sample's search ends with."""
        chosen = np.full((len(samples.all), len(self.search.starts) - 1), self.search.full)
        at_zero = samples.evaluate(samples.all, np.zeros(samples.Y.shape)).deviances
        sizes = np.array([len(self.Xt) if self.search.full else self.fixed])
        deviances, betas = nested_fits(samples, self.Xt, sizes)
        models = Models(samples.all, chosen.copy(), deviances[:, 0], betas[:, 0])
        for _ in range(self.search.steps):
            models = self._moved(samples, models, at_zero)
            if not len(models.which):
                break
            chosen[models.which] = models.active
        return chosen

    def _columns(self, active: Bools) -> Bools:
        """Return a mask of the fixed columns and of the `active` terms' columns."""
        of_terms = np.repeat(active, np.diff(self.search.starts), axis=1)
        return np.hstack([np.ones((len(active), self.fixed), dtype=bool), of_terms])

    def _moved(self, samples: SampleBatch, models: Models, at_zero: Floats) -> Models:
        """Return the models after one move, without those whose search has stopped."""
        active = np.ascontiguousarray(models.active)
        starts = self.fixed + self.search.starts
        is_used = self._columns(active)
        tests = TermTests(samples, models.which, self.Xt, starts, models.betas, is_used)
        statistics = tests.statistics
        worths = dense(np.where(active, LEAST_OF_WALD, MOST_OF_SCORE) * statistics.clip(0))
        is_collinear = np.ascontiguousarray(~active & (statistics < 0))
        searches = np.arange(len(active))
        is_fitted = np.zeros(active.shape, dtype=bool)
        rounds = []
        while True:  # replace guesses by fits, until each best move is one that was fitted
            moves = best_moves(self.search, active, is_collinear, worths)
            rows = np.flatnonzero((moves >= 0) & ~is_fitted[searches, moves])
            if not len(rows):
                break
            guess = tests.inverses_after(rows, moves[rows])
            tried = self._tried(samples, models[rows], moves[rows], at_zero, *guess)
            fall = models.deviances[rows] - tried.deviances
            worths[rows, moves[rows]] = np.where(active[rows, moves[rows]], -fall, fall)
            is_fitted[rows, moves[rows]] = True
            rounds.append((rows, moves[rows], tried))
        moved = models[searches]  # a copy
        for rows, terms, tried in rounds:
            is_best = terms == moves[rows]
            moved.active[rows[is_best]] = tried.active[is_best]
            moved.deviances[rows[is_best]] = tried.deviances[is_best]
            moved.betas[rows[is_best]] = tried.betas[is_best]
        return moved[moves >= 0]

    def _tried(
        self,
        samples: SampleBatch,
        models: Models,
        terms: Ints,
        at_zero: Floats,
        columns: Ints,
        inverses: Floats,
    ) -> Models:
        """Return the fits of the models, each with one of these `terms` added or dropped.

        `inverses` has a guess of their inverse information, on the `columns` that any of them has.
        """
        active = models.active ^ (terms[:, None] == np.arange(models.active.shape[1]))
        is_used = self._columns(active)[:, columns]
        inverses *= is_used[:, :, None] & is_used[:, None]  # a dropped term leaves rounding error
        Zt = self.Xt[columns]
        starts = models.betas[:, columns] * is_used
        # Without a term that had a large coefficient, coefficients of 0 can be a better start.
        dropped = np.flatnonzero(~active[np.arange(len(terms)), terms])
        if len(dropped):
            which = models.which[dropped]
            deviances = samples.evaluate(which, starts[dropped] @ Zt).deviances
            starts[dropped[deviances > at_zero[which]]] = 0
        betas = np.zeros(models.betas.shape)
        deviances, betas[:, columns] = fit(samples, models.which, Zt, starts, is_used, inverses)
        return Models(models.which, active, deviances, betas)
