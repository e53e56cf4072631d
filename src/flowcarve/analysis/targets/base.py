"""Targets under which each term has a model of its own.

That model depends on little or nothing of what else was selected. So it is enough to condition on
the term's being selected and on its keeping that model (Liu, Markovic and Tibshirani, 2018).
"""

from abc import ABC, abstractmethod
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flowcarve.analysis.targets.hierarchy import containing_terms
from flowcarve.core.arrays import Bools, Floats
from flowcarve.core.errors import SeparationError
from flowcarve.data.design import Design
from flowcarve.models.base import Model
from flowcarve.models.families.base import Family, Noise
from flowcarve.selection.base import Setting
from flowcarve.selection.event import Condition, Event
from flowcarve.selection.kept import with_kept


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
