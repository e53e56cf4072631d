"""The adjusted target, for a table with too few rows or events for the full model.

A term's model has the kept terms and two more sets of columns.

1. Its neighbours are the columns that predict it. They come from X alone.
2. The clear effects are the selected columns that survive a backward elimination.

This joins the double selection of Belloni, Chernozhukov and Hansen (2014) to the stable target of
Liu, Markovic and Tibshirani (2018). The inference conditions on the same clear effects, so the
many weak terms that only just enter or leave make no interval long.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from flowcarve.analysis.targets.base import TermFit, TermModels
from flowcarve.core.arrays import Bools, Floats, project_out
from flowcarve.core.errors import FlowcarveError, SeparationError
from flowcarve.core.whitening import Whitening, indicators
from flowcarve.models.families.base import Family
from flowcarve.models.residuals import Residuals
from flowcarve.solvers.elimination import neighbours, survivors

NO_EFFECTS = (
    "With the adjusted target a prediction comes from the clear effects, and there are none. "
    'target="selected" predicts from the selected terms.'
)
SEPARATED = (
    "beside the clear effects its estimate is infinite, so it is not adjusted for those: use more "
    "rows"
)


class Adjusted(TermModels):
    def fit(self, terms: Collection[str]) -> TermFit:
        own = self._own(terms)
        forced = self._with_neighbours(own, terms)
        clear = self._clear_effects(forced, self.seen[None], self.chosen[None])[0]
        if not (forced | clear).any() and not self.setting.is_kept.any():
            raise FlowcarveError(NO_EFFECTS)

        def same_effects(Y: Floats, members: Bools) -> Bools:
            return (self._clear_effects(forced, Y, members) == clear).all(axis=1)

        try:
            return replace(self._fit_of(forced | clear, own, terms), condition=same_effects)
        except SeparationError:
            if not clear.any():
                raise
            return replace(self._fit_of(forced, own, terms), warning=SEPARATED)

    def log_models(self) -> float:
        return min(len(self.chosen) * np.log(2), self._room * np.log(len(self.chosen) + 1))

    def _fit_of(self, wanted: Bools, own: Bools, terms: Collection[str]) -> TermFit:
        """The noise is estimated from this model's own residuals.

        They are too few to say how its estimate varies with all the other candidates' scores. A
        line that followed their sandwich would upset the selection by chance, so it does not.
        """
        design = self.design_of(wanted)
        noise = self._unsteered.noise(design.matrix)
        columns = self.without_collinear(wanted, own)
        model, limit = self.fitted(columns, terms, noise, design.matrix)
        model.is_rough = not self.setting.family.sigma
        for line in model.lines:
            line.carrier()  # it refuses an estimate that is all but infinite
        return TermFit(model, design, noise, design.matrix, limit=limit)

    def _own(self, terms: Collection[str]) -> Bools:
        """Return the columns of these terms, and of the terms that they contain."""
        inner = [term for term, outer in self.containing.items() if outer & set(terms)]
        return self.columns_of({*terms, *inner})

    def _with_neighbours(self, own: Bools, terms: Collection[str]) -> Bools:
        """A term that contains one of these is no neighbour, since it would change its meaning."""
        kept, X = self._unit_columns
        is_tested = np.isin(self.setting.kept_columns.terms, list(terms))
        is_tested = np.append(is_tested, self.columns_of(terms)[own])
        (others,) = np.nonzero(~own & ~self.columns_of(self.containers(terms)))
        rows = len(X) - self.setting.fitted + kept.shape[1]
        model, most = np.hstack([kept, X[:, own]]), int(self._room / 2)
        found = neighbours(model, is_tested, X[:, others], rows, self._threshold, most)
        forced = own.copy()
        forced[others[found]] = True
        return forced

    def _clear_effects(self, forced: Bools, Y: Floats, members: Bools) -> Bools:
        """Return each response's clear effects, given the candidates that it selects."""
        (kept, X), members = self._linearised_columns, members & ~forced
        (used,) = np.nonzero(members.any(axis=0))
        rest = project_out(X[:, used], linalg.orth(np.hstack([kept, X[:, forced]]), 1e-9))
        scores = self.setting.family.linearised.responses(Y) @ rest / self._sigma
        most = max(self._room - int(forced.sum()), self._room / 2)
        found = np.zeros_like(members)
        found[:, used] = survivors(rest.T @ rest, scores, members[:, used], self._threshold, most)
        return found

    @cached_property
    def _sigma(self) -> float:
        """The noise of the linearised response. It is held fixed along every line."""
        family = self.setting.family
        if family.sigma and self.noise.sigma:
            return self.noise.sigma * (1 + family.randomize) ** 0.5
        y, whitening = family.linearised.responses(self.seen[None])[0], family.linearised.whitening
        clear = self.largest[:, family.clear_columns(self.largest)]
        fit = Residuals.of(np.hstack([self.setting.kept, clear]), y, whitening)
        if family.data.clusters is None and family.data.weights is None and not family.has_baseline:
            return fit.sigma
        # Clusters and sampling weights make a column's score vary more than sigma says. In a Cox
        # model it varies less, since an early event has a huge residual and hardly any weight.
        labels = np.arange(len(y)) if family.data.clusters is None else family.data.clusters
        scores = indicators(labels, np.ones(len(y))) @ (
            fit.values[:, None] * self._linearised_columns[1]
        )
        variance = (np.bincount(labels) @ scores**2).mean() * len(y) / fit.freedom
        return float(variance**0.5 if family.has_baseline else max(fit.sigma, variance**0.5))

    @cached_property
    def _unsteered(self) -> Family:
        return replace(self.setting.family, steers=False)

    @cached_property
    def _threshold(self) -> float:
        """The squared z that noise alone seldom passes, in any of the candidates."""
        return 2 * float(np.log(max(len(self.chosen), 2)))

    @cached_property
    def _room(self) -> float:
        return max(self.setting.family.room(self.setting.fitted), 2)

    @cached_property
    def _unit_columns(self) -> list[Floats]:
        return self._whitened(self.setting.family.whitening)

    @cached_property
    def _linearised_columns(self) -> list[Floats]:
        return self._whitened(self.setting.family.linearised.whitening)

    def _whitened(self, whitening: Whitening) -> list[Floats]:
        """Return the kept columns and the candidates, less any intercept, each of length 1."""
        parts = self.setting.kept_columns.matrix, self.candidates.matrix
        return [whitening.scaled(Z) / len(Z) ** 0.5 for Z in parts]
