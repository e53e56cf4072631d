"""The targets under which each term has a model of its own: marginal, full and adjusted.

That model depends on little or nothing of what else was selected. So it is enough to condition on
the term's being selected and on its keeping that model (Liu, Markovic and Tibshirani, 2018). The
candidates are the columns that the selector chose among, and the kept columns are in every model.

Under the marginal target, a term is fitted beside the kept terms alone.

Under the full target, a term is fitted beside every candidate, except the unselected terms that
contain it, as in a Type II test. `a:b` contains `a`, and so does the square of `a`. Beside such a
term, the coefficient of `a` is its slope where the other factor is 0. That is seldom what was
meant, and is often far outside the data.

The adjusted target is for a table with too few rows or events for the full model. A term's model
has the kept terms and two more sets of columns.

1. Its neighbours are the columns that predict it. They come from X alone.
2. The clear effects are the selected columns that survive a backward elimination.

This joins the double selection of Belloni, Chernozhukov and Hansen (2014) to the stable target of
Liu, Markovic and Tibshirani (2018). The inference conditions on the same clear effects, so the
many weak terms that only just enter or leave make no interval long.

A `Design` is a matrix with the name and the term of each column. A mask has an entry for each
candidate column. A column's score is its inner product with the response, or with the residuals. A
column separates some rows if it fits them perfectly, which makes its estimate infinite.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from flowcarve.core.arrays import Bools, Floats, Ints, project_out, stream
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

MOST_MULTIPLIED = 1_000  # with more columns than this, products among them are not looked for
DIGITS = 7  # the decimal places to which the fingerprints of a product and a column must agree
NEEDS_FULL = 'The full target needs the model with every candidate. {} target="adjusted" does not.'
NO_EFFECTS = (
    "With the adjusted target a prediction comes from the clear effects, and there are none. "
    'target="selected" predicts from the selected terms.'
)
SEPARATED = (
    "beside the clear effects its estimate is infinite, so it is not adjusted for those: use more "
    "rows"
)


def containing_terms(setting: Setting) -> dict[str, set[str]]:
    """Return the names of the terms that contain each term, directly or through others."""
    dataset = setting.dataset
    X = dataset.data.X
    direct_containers = defaultdict(set)
    if dataset.predictors.formula or setting.family.is_quadratic:
        terms = list(dataset.encoded.terms.values())
        for outer in terms:
            for inner in terms:
                # An interaction contains the terms whose factors are a subset of its own. A term
                # also contains the user's columns that it is computed from, as `I(a**2)` contains
                # `a`.
                is_made_from_inner = all(factor in outer.predictors for factor in inner.factors)
                if inner.factors < outer.factors or (is_made_from_inner and inner != outer):
                    direct_containers[inner.name].add(outer.name)
    if len(X.names) <= MOST_MULTIPLIED:
        for factor, product in find_products(X.matrix):
            direct_containers[X.terms[factor]].add(X.terms[product])
    return {term: _reachable(term, direct_containers) for term in list(direct_containers)}


def _reachable(start: str, steps: dict[str, set[str]]) -> set[str]:
    """Return the other terms that one or more `steps` lead to from `start`."""
    reached = {start}
    newest = {start}
    while newest:
        newest = set().union(*(steps.get(term, ()) for term in newest)) - reached
        reached |= newest
    return reached - {start}


def find_products(X: Floats) -> set[tuple[int, int]]:
    """Return the pairs (j, k) for which column k is column j times some other column.

    Columns that are in proportion have the same ratios between their sums under random weights.
    So those ratios are a column's fingerprint, and a product is looked up by its fingerprint.
    """
    sizes = np.abs(X).max(axis=0)
    X = X / np.where(sizes > 0, sizes, 1)
    weights = stream("products").standard_normal((3, len(X)))
    of_columns = _fingerprints(weights @ X)
    # Entry (j, other) is the fingerprint of the product of those two columns.
    of_products = _fingerprints(np.array([(X.T * row) @ X for row in weights]))
    pairs = set()
    for j, other in np.argwhere(np.isin(of_products, of_columns) & np.isfinite(of_products)):
        fingerprint = of_products[j, other]
        # Skip a product that is one of its own factors, as for an indicator squared, or a constant.
        if fingerprint not in (of_columns[j], of_columns[other]):
            pairs |= {(int(j), int(k)) for k in np.flatnonzero(of_columns == fingerprint)}
    return pairs


def _fingerprints(sums: Floats) -> np.ndarray:
    """Return the two ratios among three sums, rounded, as the parts of a complex number."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.round(sums[1] / sums[0] + 1j * sums[2] / sums[0], DIGITS)


@dataclass(frozen=True)
class TermFit:
    """A fitted model, and the condition under which another response would get the same one.

    Attributes:
        model: The fit. It lacks any wanted column that is collinear or has an infinite estimate.
        design: The columns that were wanted.
        noise: The estimate of sigma, of the dispersion or of the sandwich.
        largest: The columns from which the noise was estimated.
        condition: A function of some responses and the candidates that each selects. It says which
            of them get this same model. It is None if the model needs no conditioning.
        limit: What stands in for the columns with infinite estimates: see `Design`.
        warning: A warning for each of the table's rows that come from this model, or "".
    """

    model: Model
    design: Design
    noise: Noise
    largest: Floats
    condition: Condition | None = None
    limit: Floats | float = 0.0
    warning: str = ""

    @cached_property
    def lost(self) -> Design:
        """The wanted columns that the model lacks."""
        return self.design.part(np.flatnonzero(~np.isin(self.design.names, self.model.names)))


@dataclass(frozen=True)
class TermModels(ABC):
    """What fits each term's model under one target.

    Attributes:
        setting: The data, the family and the kept columns.
        event: The selector and its observed choice.
        seen: The response that the selector saw, with any noise that was added to it.
        noise: The estimate of sigma, of the dispersion or of the sandwich.
        largest: Columns that span every candidate, from which the noise was estimated.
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
        """Return an upper bound on the log of the number of models that one term could have."""
        return 0.0

    @cached_property
    def candidates(self) -> Design:
        """The columns that the selector chose among."""
        assert self.event.selector.candidates
        return self.event.selector.candidates

    @cached_property
    def chosen(self) -> Bools:
        """A mask of the candidates that were selected."""
        return self.event.selector.members(self.event.choice)

    @cached_property
    def containing(self) -> dict[str, set[str]]:
        """The terms that contain each term.

        A choice by eye cannot be conditioned on, so it must not change the model, and has none.
        """
        return {} if self.event.selector.by_eye else containing_terms(self.setting)

    @cached_property
    def _family(self) -> Family:
        """The family that fits every term. There is one copy, so that its caches are shared."""
        return replace(self.setting.family, fits_each_term=True)

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        """The positions among the candidates of each term's columns."""
        positions = defaultdict(list)
        for j, term in enumerate(self.candidates.terms):
            positions[term].append(j)
        return dict(positions)

    def containers(self, terms: Collection[str]) -> set[str]:
        """Return the candidate terms that contain any of these."""
        containers = set().union(*(self.containing.get(term, ()) for term in terms))
        return containers & self._positions.keys()

    def columns_of(self, terms: Collection[str]) -> Bools:
        """Return a mask of the candidates that belong to these terms."""
        mask = np.zeros(len(self.candidates.terms), dtype=bool)
        mask[[j for term in terms for j in self._positions.get(term, ())]] = True
        return mask

    def without_collinear(self, wanted: Bools, is_tested: Bools) -> Bools:
        """Return the wanted candidates, less those that the columns before them span.

        The kept columns come first, then the tested ones, and then the rest in their own order.
        A tested column that was selected always stays.

        Both arguments are masks of the candidates, and so is the result.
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
        """Return the fit of these candidates and the kept columns, and its limit: see `TermFit`.

        The fit's targets are the columns of `terms`. The columns that are not reported may have
        infinite estimates.
        """
        design = self.design_of(columns)
        family = self._family
        event = self.event
        try:
            model = event.selector.model(design, event.choice, family, noise, largest)
        except SeparationError:
            unselected = self.candidates.part(np.flatnonzero(~self.chosen)).names
            is_needed = np.isin(design.terms, list(terms)) & ~np.isin(design.names, unselected)
            # Drop the unneeded columns with infinite estimates. Their fit becomes the design's
            # `limit`.
            design = family.at_limit(design, is_needed)
            model = event.selector.model(design, event.choice, family, noise, largest)
        pairs = zip(design.names, design.terms, strict=True)
        return model.only([name for name, term in pairs if term in terms]), design.limit

    def design_of(self, columns: Bools) -> Design:
        """Return these candidates with the kept columns."""
        return with_kept(self.candidates.part(np.flatnonzero(columns)), self.setting)


class Marginal(TermModels):
    """The marginal target, under which each term is fitted beside the kept terms alone."""

    def fit(self, terms: Collection[str]) -> TermFit:
        own = self.columns_of(terms)
        columns = self.without_collinear(own, own)
        model, limit = self.fitted(columns, terms, self.noise, self.largest)
        return TermFit(model, self.design_of(own), self.noise, self.largest, limit=limit)


class Full(TermModels):
    """The full target, which fits a term beside every candidate but its unselected containers."""

    def fit(self, terms: Collection[str]) -> TermFit:
        containers = self.containers(terms)
        owners = np.array(self.candidates.terms, dtype=object)
        selected = set(owners[self.chosen])
        wanted = ~self.columns_of(containers - selected)
        columns = self.without_collinear(wanted, self.columns_of(terms))
        try:
            model, limit = self.fitted(columns, terms, self.noise, self.largest)
        except FlowcarveError as error:
            # Another target is no remedy if every wanted column was selected, or was chosen by eye.
            if (wanted <= self.chosen).all() or self.event.selector.by_eye:
                raise
            raise type(error)(NEEDS_FULL.format(error)) from None

        def keeps_model(Y: Floats, used: Ints, members: Bools) -> Bools:
            """Return a mask of the responses that select the same containing terms."""
            same = [
                members[..., owners[used] == term].any(axis=-1) == (term in selected)
                for term in containers
            ]
            return np.all(same, axis=0)

        condition = keeps_model if containers else None
        return TermFit(model, self.design_of(wanted), self.noise, self.largest, condition, limit)

    def groups(self, terms: list[str]) -> list[list[str]]:
        everything = np.ones_like(self.chosen)
        # Terms with the same containers share a model, unless some candidates are collinear.
        if not self.without_collinear(everything, ~everything).all():
            return super().groups(terms)  # which column goes depends on which term is tested
        sharing = defaultdict(list)
        for term in terms:
            sharing[frozenset(self.containers([term]))].append(term)
        return list(sharing.values())

    def log_models(self) -> float:
        # Each term that contains this one is either in its model or out of it.
        return max(map(len, self.containing.values()), default=0) * np.log(2)


class Adjusted(TermModels):
    """The adjusted target: each term is fitted beside its neighbours and the clear effects."""

    def fit(self, terms: Collection[str]) -> TermFit:
        own = self._own_columns(terms)
        forced = self._with_neighbours(own, terms)
        clear_effects = self._clear_effects(forced)
        (chosen,) = np.nonzero(self.chosen)
        clear = np.zeros_like(forced)
        clear[chosen] = clear_effects(self.seen[None], chosen, self.chosen[None, chosen])[0]
        if not (forced | clear).any() and not self.setting.is_kept.any():
            raise FlowcarveError(NO_EFFECTS)

        def same_effects(Y: Floats, used: Ints, members: Bools) -> Bools:
            """Return a mask of the responses that have the observed clear effects."""
            are_all_used = clear[used].sum() == clear.sum()
            return are_all_used & (clear_effects(Y, used, members) == clear[used]).all(axis=-1)

        try:
            return replace(self._fit_of(forced | clear, own, terms), condition=same_effects)
        except SeparationError:
            if not clear.any():
                raise
            return replace(self._fit_of(forced, own, terms), warning=SEPARATED)

    def log_models(self) -> float:
        # A model is any subset of the candidates, and it also has at most `_room` of them.
        return min(len(self.chosen) * np.log(2), self._room * np.log(len(self.chosen) + 1))

    def _fit_of(self, wanted: Bools, own: Bools, terms: Collection[str]) -> TermFit:
        """Return the fit of the wanted candidates, with the noise estimated from its own residuals.

        A sandwich can also steer: it can set the direction in which the response moves along a
        line. These residuals are too few to say how the estimate varies with all the other
        candidates' scores. Steering by them would upset the selection by chance, so their sandwich
        gives only the standard error.
        """
        design = self.design_of(wanted)
        noise = self._family_without_steering.noise(design.matrix)
        columns = self.without_collinear(wanted, own)
        model, limit = self.fitted(columns, terms, noise, design.matrix)
        # With an estimated noise the law is approximate, so a scan need not be exact.
        model.is_rough = not self.setting.family.sigma
        for line in model.lines:
            line.base_density()  # it refuses an estimate that is all but infinite
        return TermFit(model, design, noise, design.matrix, limit=limit)

    def _own_columns(self, terms: Collection[str]) -> Bools:
        """Return the columns of these terms, and of the terms that they contain."""
        inner = [term for term, outer in self.containing.items() if outer & set(terms)]
        return self.columns_of({*terms, *inner})

    def _with_neighbours(self, own: Bools, terms: Collection[str]) -> Bools:
        """Return a mask of the terms' `own` columns and of their neighbours.

        A term that contains one of these is no neighbour, since it would change its meaning.
        """
        kept, X = self._unit_columns
        is_tested = np.isin(self.setting.kept_columns.terms, list(terms))
        is_tested = np.append(is_tested, self.columns_of(terms)[own])
        (others,) = np.nonzero(~own & ~self.columns_of(self.containers(terms)))
        # Less any intercept and absorbed effects.
        rows = len(X) - self.setting.fitted + kept.shape[1]
        model = np.hstack([kept, X[:, own]])
        most = int(self._room / 2)
        places = neighbours(model, is_tested, X.take(others, axis=1), rows, self._threshold, most)
        forced = own.copy()
        forced[others[places]] = True
        return forced

    def _clear_effects(self, forced: Bools) -> Callable[[Floats, Ints, Bools], Bools]:
        """Return a function that marks the clear effects among the candidates that are selected.

        It takes the arguments of a `Condition`, and returns a part of the mask `members`. The
        `forced` candidates are in the model anyway, so they are projected out, and are never among
        the clear effects.
        """
        kept, X = self._linearised_columns
        forced_basis = linalg.orth(np.hstack([kept, X[:, forced]]), 1e-9)
        most = max(self._room - int(forced.sum()), self._room / 2)

        def clear_effects(Y: Floats, used: Ints, members: Bools) -> Bools:
            rest = project_out(X[:, used], forced_basis)
            # In every family, a least squares problem stands in for the fit.
            scores = self.setting.family.linearised.responses(Y) @ rest / self._sigma
            return survivors(rest.T @ rest, scores, members & ~forced[used], self._threshold, most)

        return clear_effects

    @cached_property
    def _sigma(self) -> float:
        """The linearised response's standard deviation. It is held fixed as the response moves."""
        family = self.setting.family
        if family.sigma and self.noise.sigma:
            # The selector's response has the variance of the randomisation too.
            return self.noise.sigma * (1 + family.randomize) ** 0.5
        y = family.linearised.responses(self.seen[None])[0]
        whitening = family.linearised.whitening
        # These columns come from a scaled lasso, and are not those of `_clear_effects`.
        clear = self.largest[:, family.clear_columns(self.largest)]
        fit = Residuals.of(np.hstack([self.setting.kept, clear]), y, whitening)
        if family.data.clusters is None and family.data.weights is None and not family.has_baseline:
            return fit.sigma
        # Clusters and sampling weights make a column's score vary more than sigma says. In a Cox
        # model it varies less, since an early event has a huge residual and hardly any weight.
        labels = np.arange(len(y)) if family.data.clusters is None else family.data.clusters
        X = self._linearised_columns[1]
        # A row of `scores` has one cluster's sum for each column, over the root of its size. With
        # no clusters, each row of the data is a cluster.
        scores = indicators(labels, np.ones(len(y))) @ (fit.values[:, None] * X)
        variance = (np.bincount(labels) @ scores**2).mean() * len(y) / fit.degrees_of_freedom
        return float(variance**0.5 if family.has_baseline else max(fit.sigma, variance**0.5))

    @cached_property
    def _family_without_steering(self) -> Family:
        """The family whose sandwich gives only standard errors: see `_fit_of`."""
        return replace(self.setting.family, steers=False)

    @cached_property
    def _threshold(self) -> float:
        """The squared z that noise alone seldom passes, in any of the candidates."""
        return 2 * float(np.log(max(len(self.chosen), 2)))

    @cached_property
    def _room(self) -> float:
        """The most candidates that one term's model should have."""
        return max(self.setting.family.room(self.setting.fitted), 2)

    @cached_property
    def _unit_columns(self) -> list[Floats]:
        """The kept columns and the candidates, under the family's own whitening."""
        return self._whitened(self.setting.family.whitening)

    @cached_property
    def _linearised_columns(self) -> list[Floats]:
        """The kept columns and the candidates, in the least squares that stands in for the fit."""
        return self._whitened(self.setting.family.linearised.whitening)

    def _whitened(self, whitening: Whitening) -> list[Floats]:
        """Return the kept columns and the candidates, less any intercept, each of length 1."""
        parts = self.setting.kept_columns.matrix, self.candidates.matrix
        return [whitening.scaled(Z) / len(Z) ** 0.5 for Z in parts]
