"""Each row's part of a score, and the least squares that approximates a likelihood near its fit.

A sandwich covariance is made from these. In a Cox model, an event's risk set is the rows that could
have had it, and a row's risk is its weight times exp(eta): see `solvers.risk_sets`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from flowcarve.core.arrays import Floats, Ints
from flowcarve.core.whitening import Whitening
from flowcarve.models.residuals import Residuals
from flowcarve.solvers.likelihood import Observed
from flowcarve.solvers.samples import Evaluation


@dataclass(frozen=True)
class RowScores:
    """The rows' scores for one response, at the linear predictor `eta`.

    A row's score for a column is its part of the log-likelihood's derivative in that column's
    coefficient. `observed` has the response and its likelihood. The methods take a matrix Z of
    shape (n, k), with one row for each row of the data.
    """

    observed: Observed
    eta: Floats

    @cached_property
    def _at_eta(self) -> Evaluation:
        samples = self.observed.samples
        return samples.evaluate(samples.all, self.eta[None], with_weights=True)

    def curved(self, Z: Floats) -> Floats:
        """Return minus the log-likelihood's Hessian in eta, times Z."""
        return self._at_eta.weights.T * Z - self._at_risk(Z)

    def of(self, Z: Floats) -> Floats:
        """Return the rows' scores for each column of Z.

        A row's score is the derivative of the whole score in the logarithm of that row's weight.
        It is the row's residual times its feature. In a Cox model the feature is taken less its
        mean over each risk set, which gives Lin and Wei's (1989) score residual.
        """
        scores = self._at_eta.residuals.T * Z + self._at_risk(Z)
        if self.observed.samples.sets:
            scores -= self._own_events @ self._means(Z)[0]
        return scores

    def transposed(self, Z: Floats) -> Floats:
        """Return A' Z, where A is the n by n matrix for which `of(Z)` is A Z."""
        products = self._at_eta.residuals.T * Z + self._at_risk(Z)
        sets = self.observed.samples.sets
        if sets:
            at_events = self._own_events.T @ Z
            products -= self._at_eta.risks.T * sets.over_events(at_events / self._means(Z)[1])
        return products

    def _means(self, Z: Floats) -> tuple[Floats, Floats]:
        """Return the mean of Z over each event's risk set, and a column of those sets' risks."""
        samples = self.observed.samples
        assert samples.sets
        means, totals = samples.sets.means(samples.all, self._at_eta.risks, Z)
        return means[0], totals.T

    def _at_risk(self, Z: Floats) -> Floats | float:
        """Return each row's risk times the sum of hazard * mean over the events that it saw.

        It is 0 except in a Cox model. The mean is that of Z over the event's risk set.
        """
        sets = self.observed.samples.sets
        if not sets:
            return 0.0
        means, totals = self._means(Z)
        return self._at_eta.risks.T * sets.over_events(means * sets.event_weights.T / totals)

    @cached_property
    def _own_events(self) -> LinearOperator:
        """The matrix that gives each row its weight times the mean of the events at its own event.

        It takes a value for each event, in the order of the risk sets. Censored rows get 0.
        """
        samples = self.observed.samples
        assert samples.sets
        counts = samples.sets.events[0, :, 0].clip(0).astype(int)
        times = np.repeat(np.arange(len(counts)), counts)[::-1]
        events = np.arange(len(times))
        by_time = sparse.csr_array((1 / counts[times], (times, events)), (len(counts), len(times)))
        own_times, has_event = np.divmod(samples.sets.exits[0], 2)
        places = np.arange(len(own_times)), own_times
        by_row = sparse.csr_array(
            (samples.priors[0] * has_event, places), (len(own_times), len(counts))
        )
        return aslinearoperator(by_row) @ aslinearoperator(by_time)

    def by_cluster(self, Z: Floats, labels: Ints) -> Floats:
        """Return each cluster's score for each column of Z."""
        return sum_by_cluster(self.of(Z), labels)

    @cached_property
    def roots(self) -> Floats:
        """The square roots of the weights of the least squares that approximates the fit.

        A row that is never at risk has next to no weight.
        """
        weights = self._at_eta.weights[0]
        return np.sqrt(np.maximum(weights, 1e-12 * weights.mean()))

    def whitened(self, Z: Floats) -> Floats:
        """Return the columns of Z as that least squares has them, with its weights applied."""
        return self.curved(Z) / self.roots[:, None]

    def whitening(self, intercept: bool) -> Whitening:
        """Return the whitening of that least squares, which absorbs any strata."""
        strata = self.observed.likelihood.strata
        return Whitening(intercept, self.roots, (strata,) if len(strata) else ())

    def linearised(self, Z: Floats, intercept: bool) -> Residuals:
        """Return the residuals of that least squares. Z has the columns, without the intercept."""
        roots = self.roots
        working = self._at_eta.residuals[0] / roots
        # `Residuals.of` applies the weights itself, so they are taken out here.
        features = self.whitened(Z) / roots[:, None]
        return Residuals.of(features, working, self.whitening(intercept))


def sum_by_cluster(V: Floats, labels: Ints) -> Floats:
    """Return the sum of each cluster's rows of V."""
    return np.column_stack([np.bincount(labels, v) for v in V.T])
