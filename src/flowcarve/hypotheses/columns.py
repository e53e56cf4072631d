"""The fitted model's columns at new values of the user's own predictors."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from flowcarve.analysis.term_models import TermFit
from flowcarve.core.arrays import Floats, with_intercept
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.design import Design
from flowcarve.data.predictors import Predictors
from flowcarve.data.text import spelt
from flowcarve.hypotheses.tester import HypothesisTester
from flowcarve.models.base import Model


@dataclass(frozen=True)
class ModelColumns:
    tester: HypothesisTester

    def __post_init__(self) -> None:
        if not self.tester.selection.event.selector.predicts:
            raise FlowcarveError(
                "This selector's model is not one of the predictors, so only contrast() can ask "
                "about it."
            )

    @property
    def predictors(self) -> Predictors:
        return self.tester.selection.setting.dataset.predictors

    @property
    def observed(self) -> Design:
        """The coded X."""
        return self.tester.selection.setting.dataset.data.X

    def at(self, rows: pd.DataFrame, names: Sequence[str]) -> tuple[Floats, Floats]:
        """Return these columns at the rows, and the formula's offset.

        The rows must have each predictor of the selected terms. A column of any other that they
        lack is at its mean.
        """
        absent = [name for name in self.predictors.table.columns if name not in rows.columns]
        needed = [name for name in names if name in self.tester.tested]
        if needed and self.depending_on(absent, needed):
            name = next(name for name in absent if self.depending_on([name], needed))
            raise FlowcarveError(f"The new rows lack {name!r}, which the model uses.")
        X, offset = self.predictors.encode(rows, self.observed)
        Z = self.of(X, names)
        if unknown := self.depending_on(absent, names):
            whitening = self.tester.selection.setting.family.whitening
            Z[:, np.isin(names, unknown)] = whitening.means(self.of(self.observed.matrix, unknown))
        return Z, offset

    def of(self, X: Floats, names: Collection[str]) -> Floats:
        """These columns, from the coded X."""
        event, coded = self.tester.selection.event, replace(self.observed, matrix=X)
        found = dict(zip(coded.names, X.T, strict=True)) | event.selector.built(event.choice, coded)
        if unknown := [name for name in names if name not in found]:
            raise FlowcarveError(
                f"Your selector built {unknown[0]!r}, which cannot be found for new rows. Write "
                "such terms in a formula, or ask with contrast()."
            )
        return np.column_stack([found[name] for name in names])

    def depending_on(self, varied: Collection[str], names: Collection[str]) -> list[str]:
        """Return those of these columns that change with any of the `varied` predictors."""
        is_used = [not used.isdisjoint(varied) for used in self._uses]
        row = np.where(is_used, np.nan, self.observed.matrix[0])
        found = self.of(row[None], names)[0]
        return [name for name, value in zip(names, found, strict=True) if np.isnan(value)]

    def estimable(self, fit: TermFit) -> "Estimable":
        """Return what a fit can estimate.

        A combination of levels that no row has leaves an interaction with a column that is empty,
        or that the others span. Such a column was never a candidate, but the model lacks it.
        """
        selected, X = self.tester.selection, self.observed
        encoded, present = selected.setting.dataset.encoded, set(fit.design.terms)
        terms = [encoded.terms[owner] for owner in encoded.owners]
        factors = {factor for term in terms if term.name in present for factor in term.factors}
        offered = (selected.event.selector.candidates or X).names + fit.design.names
        is_absent = ~np.isin(X.names, offered + selected.setting.kept_columns.names)
        is_absent &= [len(term.factors) > 1 and term.factors <= factors for term in terms]
        return Estimable(fit, X.part(np.flatnonzero(is_absent)))

    def selected_for(self, predictor: str) -> list[str]:
        """The selected columns that it is in. There must be one."""
        self.predictors.column(predictor)
        if not (columns := self.depending_on([predictor], self.tester.tested)):
            terms = ", ".join(self.tester.plan.terms)
            raise FlowcarveError(
                f"{predictor!r} was not selected, so there is no inference on it. The selected "
                f"terms are: {terms}."
            )
        return columns

    def partners(self, predictor: str, model: Model) -> list[str]:
        """The other predictors that it interacts with."""
        own = [
            used
            for name, used in zip(self.observed.names, self._uses, strict=True)
            if name in model.names and predictor in used
        ]
        return [
            name
            for name in self.predictors.table
            if name != predictor and any(name in used for used in own)
        ]

    def settings(self, at: Any, varied: str) -> list[dict[str, Any]]:
        """Each combination of the values in `at`."""
        if not isinstance(at := {} if at is None else at, Mapping):
            raise FlowcarveError('at must be a dict such as {"sex": ["F", "M"], "age": 50}.')
        lists = {
            str(name): list(values) if np.ndim(values) else [values] for name, values in at.items()
        }
        for name, values in lists.items():
            self.predictors.column(name)
            if name == varied or not values:
                raise FlowcarveError(f"at must give values of predictors other than {varied!r}.")
        return [dict(zip(lists, each, strict=True)) for each in itertools.product(*lists.values())]

    @cached_property
    def _uses(self) -> list[frozenset[str]]:
        """The predictors in each column of the coded X."""
        encoded = self.tester.selection.setting.dataset.encoded
        return [frozenset(encoded.terms[owner].predictors) for owner in encoded.owners]


@dataclass(frozen=True)
class Estimable:
    """Which combinations of a fit's columns the data can estimate, if the model lost some."""

    fit: TermFit
    absent: Design  # columns of the model's interactions that were never candidates

    @cached_property
    def names(self) -> list[str]:
        """The model's columns, and then those that it lost."""
        return [*self.fit.model.names, *self.fit.lost.names, *self.absent.names]

    def fitted(self, values: Floats) -> Floats:
        """Return the values of the model's own columns, from those of `names`."""
        return values[..., : len(self.fit.model.names)]

    def has(self, values: Floats, constant: float) -> bool:
        """Whether a row, with a `constant` of 1, or a difference, with 0, can be estimated."""
        if len(self.names) == len(self.fit.model.names):
            return True
        means, spreads, unseen = self._unseen
        point = np.append(constant, (values - constant * means) / spreads)
        return bool(np.abs(point @ unseen).max(initial=0) < 1e-6 * (1 + np.abs(point).max()))

    @cached_property
    def _unseen(self) -> tuple[Floats, Floats, Floats]:
        """The columns' means and spreads, and the directions that no informative row has."""
        whole = self.fit.design.beside(self.absent)
        Z = np.column_stack([whole.column(name) for name in self.names])
        means, spreads = Z.mean(axis=0), np.where(np.ptp(Z, axis=0) > 0, Z.std(axis=0), 1)
        limit = np.broadcast_to(self.fit.limit, len(Z))
        rows = with_intercept((Z - means) / spreads, True)[np.abs(limit) < 1]
        return means, spreads, linalg.null_space(np.linalg.qr(rows, mode="r"), 1e-7)


def described(setting: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {spelt(value)}" for name, value in setting.items())


def differences(first: Floats, second: Floats) -> Floats:
    """Exactly 0 where they differ only by rounding."""
    return np.where(np.isclose(first, second, rtol=1e-11, atol=0), 0.0, first - second)
