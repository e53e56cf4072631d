"""Which terms contain which: `a:b` contains `a`, and so does the square of `a`.

Beside a term that contains it, a term's coefficient is its slope where the other factor is 0. That
is seldom what was meant, and is often far outside the data.

Targets under which each term has a model of its own.

That model depends on little or nothing of what else was selected. So it is enough to condition on
the term's being selected and on its keeping that model (Liu, Markovic and Tibshirani, 2018).

The full target: a term's coefficient in the model with every candidate.

As in a Type II test, a term's model leaves out the unselected terms that contain it.

The adjusted target, for a table with too few rows or events for the full model.

A term's model has the kept terms and two more sets of columns.

1. Its neighbours are the columns that predict it. They come from X alone.
2. The clear effects are the selected columns that survive a backward elimination.

This joins the double selection of Belloni, Chernozhukov and Hansen (2014) to the stable target of
Liu, Markovic and Tibshirani (2018). The inference conditions on the same clear effects, so the
many weak terms that only just enter or leave make no interval long.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from flowcarve.core.arrays import Bools, Floats, project_out, stream
from flowcarve.core.errors import FlowcarveError, SeparationError
from flowcarve.core.whitening import Whitening, indicators
from flowcarve.data.design import Design
from flowcarve.models.base import Model
from flowcarve.models.families.base import Family, Noise
from flowcarve.models.residuals import Residuals
from flowcarve.selection.base import Setting
from flowcarve.selection.event import Condition, Event
from flowcarve.selection.kept import with_kept
from flowcarve.solvers.elimination import neighbours, survivors

MOST_MULTIPLIED = 1_000  # columns among which products are looked for
DIGITS = 7  # to which the marks of a product and of a column must agree


def containing_terms(setting: Setting) -> dict[str, set[str]]:
    """Return the names of the terms that contain each term, directly or through others."""
    dataset, found = setting.dataset, defaultdict(set)
    X = dataset.data.X
    if dataset.predictors.formula:
        terms = list(dataset.encoded.terms.values())
        for outer in terms:
            for inner in terms:
                is_column = all(factor in outer.predictors for factor in inner.factors)
                if inner.factors < outer.factors or (is_column and inner != outer):
                    found[inner.name].add(outer.name)
    if len(X.names) <= MOST_MULTIPLIED:
        for factor, product in _products(X.matrix):
            found[X.terms[factor]].add(X.terms[product])
    return {term: _reached(term, found) for term in list(found)}


def _reached(start: str, steps: dict[str, set[str]]) -> set[str]:
    reached, new = {start}, {start}
    while new := set().union(*(steps.get(term, ()) for term in new)) - reached:
        reached |= new
    return reached - {start}


def _products(X: Floats) -> set[tuple[int, int]]:
    """Return the pairs (j, k) for which column k is column j times some other column.

    Columns that are in proportion have the same ratios between their sums under random weights.
    So those ratios mark a column, and a product is looked up by its marks.
    """
    sizes = np.abs(X).max(axis=0)
    X = X / np.where(sizes > 0, sizes, 1)
    weights = stream("products").standard_normal((3, len(X)))
    own = _marks(weights @ X)
    products = _marks(np.array([(X.T * each) @ X for each in weights]))
    pairs = set()
    for j, other in np.argwhere(np.isin(products, own) & np.isfinite(products)):
        mark = products[j, other]
        if mark not in (own[j], own[other]):  # as for an indicator times itself, or a constant
            pairs |= {(int(j), int(k)) for k in np.flatnonzero(own == mark)}
    return pairs


def _marks(sums: Floats) -> np.ndarray:
    """Return the two ratios among three sums, rounded, as the parts of a complex number."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.round(sums[1] / sums[0] + 1j * sums[2] / sums[0], DIGITS)


@dataclass(frozen=True)
class TermFit:
    """A fitted model, and the `condition` under which another response would get the same one.

    `design` has the columns that were wanted. The model lacks any of them that is collinear or
    has an infinite estimate, and its `limit` stands in for the latter: see `Design`.
    """

    model: Model
    design: Design
    noise: Noise
    largest: Floats
    condition: Condition | None = None
    limit: Floats | float = 0.0
    warning: str = ""  # for each of its rows

    @cached_property
    def lost(self) -> Design:
        """The wanted columns that the model lacks."""
        return self.design.part(np.flatnonzero(~np.isin(self.design.names, self.model.names)))


@dataclass(frozen=True)
class TermModels(ABC):
    """The models of one target. `seen` is the response that the selector saw.

    `noise` is estimated from `largest`, which spans every candidate.
    """

    setting: Setting
    event: Event
    seen: Floats
    noise: Noise
    largest: Floats

    @abstractmethod
    def fit(self, terms: Collection[str]) -> TermFit:
        """Return the model in which these terms are tested together. Its targets are theirs."""

    def groups(self, terms: list[str]) -> list[list[str]]:
        """Return the terms in groups, each of which shares one model."""
        return [[term] for term in terms]

    def log_models(self) -> float:
        """Return at least the logarithm of the number of models that one term could have."""
        return 0.0

    @cached_property
    def candidates(self) -> Design:
        assert self.event.selector.candidates
        return self.event.selector.candidates

    @cached_property
    def chosen(self) -> Bools:
        """Which candidates were selected."""
        return self.event.selector.members(self.event.choice)

    @cached_property
    def containing(self) -> dict[str, set[str]]:
        """The terms that contain each term.

        A choice by eye cannot be conditioned on, so it must not change the model, and has none.
        """
        return {} if self.event.selector.by_eye else containing_terms(self.setting)

    @cached_property
    def _family(self) -> Family:
        """One copy serves every term, so that what it caches is computed once."""
        return replace(self.setting.family, fits_each_term=True)

    def containers(self, terms: Collection[str]) -> set[str]:
        """Return the candidate terms that contain any of these."""
        found = set().union(*(self.containing.get(term, ()) for term in terms))
        return found & set(self.candidates.terms)

    def columns_of(self, terms: Collection[str]) -> Bools:
        """Return a mask of the candidates that belong to these terms."""
        return np.array([term in terms for term in self.candidates.terms])

    def without_collinear(self, wanted: Bools, is_tested: Bools) -> Bools:
        """Return the wanted candidates, less those that the columns before them span.

        The kept columns come first, then the tested ones, and then the rest in their own order.
        A tested column that was selected always stays.
        """
        is_needed = is_tested & self.chosen
        places = np.flatnonzero(wanted)
        places = places[np.lexsort([~is_needed[places], ~is_tested[places]])]
        left = wanted.copy()
        left[places] = self.setting.independent(self.candidates.matrix[:, places])
        left |= is_needed
        return left

    def fitted(
        self, columns: Bools, terms: Collection[str], noise: Noise, largest: Floats
    ) -> tuple[Model, Floats | float]:
        """Fit these candidates and the kept columns. Return the model, and its limit.

        The columns that are not reported may have infinite estimates.
        """
        design = self.design_of(columns)
        family, event = self._family, self.event
        try:
            model = event.selector.model(design, event.choice, family, noise, largest)
        except SeparationError:
            unselected = self.candidates.part(np.flatnonzero(~self.chosen)).names
            is_needed = np.isin(design.terms, list(terms)) & ~np.isin(design.names, unselected)
            design = family.at_limit(design, is_needed)
            model = event.selector.model(design, event.choice, family, noise, largest)
        pairs = zip(design.names, design.terms, strict=True)
        return model.only([name for name, term in pairs if term in terms]), design.limit

    def design_of(self, columns: Bools) -> Design:
        """Return these candidates with the kept columns."""
        return with_kept(self.candidates.part(np.flatnonzero(columns)), self.setting)


class Marginal(TermModels):
    """Each term is fitted beside the kept terms alone."""

    def fit(self, terms: Collection[str]) -> TermFit:
        own = self.columns_of(terms)
        columns = self.without_collinear(own, own)
        model, limit = self.fitted(columns, terms, self.noise, self.largest)
        return TermFit(model, self.design_of(own), self.noise, self.largest, limit=limit)


NEEDS_FULL = 'The full target needs the model with every candidate. {} target="adjusted" does not.'


class Full(TermModels):
    def fit(self, terms: Collection[str]) -> TermFit:
        containers = self.containers(terms)
        owners = np.array(self.candidates.terms, dtype=object)
        selected = set(owners[self.chosen])
        wanted = ~self.columns_of(containers - selected)
        columns = self.without_collinear(wanted, self.columns_of(terms))
        try:
            model, limit = self.fitted(columns, terms, self.noise, self.largest)
        except FlowcarveError as error:
            if (wanted <= self.chosen).all() or self.event.selector.by_eye:
                raise
            raise type(error)(NEEDS_FULL.format(error)) from None

        def keeps_model(Y: Floats, members: Bools) -> Bools:
            same = [members[:, owners == t].any(axis=1) == (t in selected) for t in containers]
            return np.all(same, axis=0)

        condition = keeps_model if containers else None
        return TermFit(model, self.design_of(wanted), self.noise, self.largest, condition, limit)

    def groups(self, terms: list[str]) -> list[list[str]]:
        everything = np.ones_like(self.chosen)
        if not self.without_collinear(everything, ~everything).all():
            return super().groups(terms)  # which column goes depends on which term is tested
        sharing = defaultdict(list)
        for term in terms:
            sharing[frozenset(self.containers([term]))].append(term)
        return list(sharing.values())

    def log_models(self) -> float:
        return max(map(len, self.containing.values()), default=0) * np.log(2)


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
            line.base_density()  # it refuses an estimate that is all but infinite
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
        variance = (np.bincount(labels) @ scores**2).mean() * len(y) / fit.degrees_of_freedom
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
