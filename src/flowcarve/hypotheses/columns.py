"""The fitted model's columns at new values of the user's own predictors.

A predictor is a column of the user's table. The encoded X holds the predictors as numbers: a
factor becomes indicators, and a formula may add transformations and interactions. A model's columns
are columns of the encoded X, or features that the selector built from it, such as powers. `Z` holds
those, with shape (rows, columns).

`tester.tested` has the columns that a hypothesis may be about, which are those of the reported
terms. `encoded.owners` has the key of each encoded column's term.
"""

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
    """Evaluates a regression's columns at new rows, and finds the predictors that they use."""

    tester: HypothesisTester

    def __post_init__(self) -> None:
        if self.tester.plan.details.kind == "fit":
            raise FlowcarveError(
                "A fit from another program comes without its rows, so only contrast() can ask "
                "about it."
            )
        if not self.tester.selection.event.selector.predicts:
            raise FlowcarveError(
                "This selector's model is not one of the predictors, so only contrast() can ask "
                "about it."
            )

    @property
    def predictors(self) -> Predictors:
        """The user's own predictors."""
        return self.tester.selection.setting.dataset.predictors

    @property
    def observed(self) -> Design:
        """The encoded X of the fitted rows."""
        return self.tester.selection.setting.dataset.data.X

    def at(self, rows: pd.DataFrame, names: Sequence[str]) -> tuple[Floats, Floats]:
        """Return the named columns at the rows, and the formula's offset.

        The rows must have each predictor of the selected terms. A column that depends on any other
        predictor that they lack is set to its mean.
        """
        absent = [name for name in self.predictors.table.columns if name not in rows.columns]
        needed = [name for name in names if name in self.tester.tested]
        if needed and self.depending_on(absent, needed):
            name = next(name for name in absent if self.depending_on([name], needed))
            raise FlowcarveError(
                f"The new rows lack {name!r}, which the model uses. Add that column."
            )
        X, offset = self.predictors.encode(rows, self.observed)
        Z = self.of(X, names)
        unknown = self.depending_on(absent, names)
        if unknown:
            whitening = self.tester.selection.setting.family.whitening
            Z[:, np.isin(names, unknown)] = whitening.means(self.of(self.observed.matrix, unknown))
        return Z, offset

    def of(self, X: Floats, names: Collection[str]) -> Floats:
        """Return the named columns, at rows that are encoded as X is."""
        event = self.tester.selection.event
        encoded = replace(self.observed, matrix=X)
        plain = dict(zip(encoded.names, X.T, strict=True))
        by_name = plain | event.selector.built(event.choice, encoded)
        unknown = [name for name in names if name not in by_name]
        if unknown:
            raise FlowcarveError(
                f"Your selector built {unknown[0]!r}, which cannot be found for new rows. Write "
                "such terms in a formula, or ask with contrast()."
            )
        return np.column_stack([by_name[name] for name in names])

    def depending_on(self, varied: Collection[str], names: Collection[str]) -> list[str]:
        """Return those of the named columns that change with any of the `varied` predictors."""
        # A NaN in the varied predictors spreads to each column that is built from them.
        is_varied = [not used.isdisjoint(varied) for used in self._predictors_by_column]
        row = np.where(is_varied, np.nan, self.observed.matrix[0])
        values = self.of(row[None], names)[0]
        return [name for name, value in zip(names, values, strict=True) if np.isnan(value)]

    def estimable(self, fit: TermFit) -> "Estimable":
        """Return what a fit can estimate.

        If no row has some combination of levels, their interaction has a column that is empty, or
        that the others span. Such a column was never a candidate, so the model lacks it, but a new
        row may depend on it.
        """
        selection = self.tester.selection
        X = self.observed
        encoded = selection.setting.dataset.encoded
        model_terms = set(fit.design.terms)
        column_terms = [encoded.terms[owner] for owner in encoded.owners]
        model_factors = {
            factor for term in column_terms if term.name in model_terms for factor in term.factors
        }
        # A column is absent if it is not a candidate, not wanted by this fit, and not kept.
        offered = (selection.event.selector.candidates or X).names + fit.design.names
        is_absent = ~np.isin(X.names, offered + selection.setting.kept_columns.names)
        # Of those columns, only the interactions among the model's own factors matter.
        is_absent &= [
            len(term.factors) > 1 and term.factors <= model_factors for term in column_terms
        ]
        return Estimable(fit, X.part(np.flatnonzero(is_absent)))

    def selected_for(self, predictor: str) -> list[str]:
        """Return the selected columns that depend on a predictor. There must be at least one."""
        self.predictors.column(predictor)  # it refuses an unknown name
        columns = self.depending_on([predictor], self.tester.tested)
        if not columns:
            terms = ", ".join(self.tester.plan.terms)
            raise FlowcarveError(
                f"{predictor!r} was not selected, so there is no inference on it. The selected "
                f"terms are: {terms}."
            )
        return columns

    def partners(self, predictor: str, model: Model) -> list[str]:
        """Return the other predictors that this one interacts with in the model."""
        used_together = [
            used
            for name, used in zip(self.observed.names, self._predictors_by_column, strict=True)
            if name in model.names and predictor in used
        ]
        return [
            name
            for name in self.predictors.table
            if name != predictor and any(name in used for used in used_together)
        ]

    def settings(self, at: Any, varied: str) -> list[dict[str, Any]]:
        """Return each combination of the values in `at`, as a dict by predictor.

        `at` gives one value or several for some predictors other than `varied`. If it is None,
        there is one combination, which is empty.
        """
        if at is None:
            at = {}
        if not isinstance(at, Mapping):
            raise FlowcarveError('at must be a dict such as {"sex": ["F", "M"], "age": 50}.')
        values_of = {
            str(name): list(values) if np.ndim(values) else [values] for name, values in at.items()
        }
        for name, values in values_of.items():
            self.predictors.column(name)  # it refuses an unknown name
            if name == varied or not values:
                raise FlowcarveError(f"at must give values of predictors other than {varied!r}.")
        combinations = itertools.product(*values_of.values())
        return [dict(zip(values_of, combination, strict=True)) for combination in combinations]

    @cached_property
    def _predictors_by_column(self) -> list[frozenset[str]]:
        """The predictors that each column of the encoded X uses."""
        encoded = self.tester.selection.setting.dataset.encoded
        return [frozenset(encoded.terms[owner].predictors) for owner in encoded.owners]


@dataclass(frozen=True)
class Estimable:
    """Says which combinations of a fit's columns the data can estimate.

    A model lacks any column that is empty or collinear, or whose estimate is infinite. Then a
    combination can be estimated only if it lies in the span of the informative rows: those that no
    infinite estimate fits perfectly.

    Attributes:
        fit: The fitted model, with the columns that it lost.
        absent: The columns of the model's interactions that were never candidates.
    """

    fit: TermFit
    absent: Design

    @cached_property
    def names(self) -> list[str]:
        """The names of the model's columns, and then of those that it lacks."""
        return [*self.fit.model.names, *self.fit.lost.names, *self.absent.names]

    def fitted(self, values: Floats) -> Floats:
        """Return the values of the model's own columns, from those of `names`."""
        return values[..., : len(self.fit.model.names)]

    def has(self, values: Floats, constant: float) -> bool:
        """Return whether the combination with these values of `names` can be estimated.

        `constant` is the intercept's weight: 1 for one row, and 0 for a difference of two.
        """
        if len(self.names) == len(self.fit.model.names):
            return True
        means, spreads, null_space = self._scaling_and_null_space
        point = np.append(constant, (values - constant * means) / spreads)
        outside_span = np.abs(point @ null_space).max(initial=0)
        return bool(outside_span < 1e-6 * (1 + np.abs(point).max()))

    @cached_property
    def _scaling_and_null_space(self) -> tuple[Floats, Floats, Floats]:
        """The columns' means and spreads, and the standardised informative rows' null space."""
        whole = self.fit.design.beside(self.absent)
        Z = np.column_stack([whole.column(name) for name in self.names])
        means = Z.mean(axis=0)
        spreads = np.where(np.ptp(Z, axis=0) > 0, Z.std(axis=0), 1)
        # `limit` is far from 0 in the rows that an infinite estimate fits perfectly, and else 0.
        limit = np.broadcast_to(self.fit.limit, len(Z))
        is_informative = np.abs(limit) < 1
        rows = with_intercept((Z - means) / spreads, True)[is_informative]
        # R of the QR factors has the same null space as the rows, and is smaller.
        return means, spreads, linalg.null_space(np.linalg.qr(rows, mode="r"), 1e-7)


def described(setting: Mapping[str, Any]) -> str:
    """Return some predictors' values as text, such as "sex = F, age = 50"."""
    return ", ".join(f"{name} = {spelt(value)}" for name, value in setting.items())


def differences(first: Floats, second: Floats) -> Floats:
    """Return `first - second`, with exactly 0 where they differ only by rounding."""
    return np.where(np.isclose(first, second, rtol=1e-11, atol=0), 0.0, first - second)
