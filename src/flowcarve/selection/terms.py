"""Selectors that take or leave whole terms, such as all the indicators of a factor."""

from collections.abc import Sequence
from math import comb, log

import numpy as np
from scipy import linalg

from flowcarve.core.arrays import Bools, Floats, Ints, independent, project_out
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.design import Design
from flowcarve.data.encoding import Term
from flowcarve.selection.base import Description, Selector, Setting

ROUNDING = 1e-11
NOTHING_VARIES = "There is nothing to select from: no predictor varies."


class TermSelector(Selector):
    """A choice is a mask over `terms`. Term t has columns `starts[t]` to `starts[t + 1]` of `X`.

    Those are unit columns, orthogonal to what is in every model. A column that adds nothing to
    that, or to the rest of its term, is left out. With `jointly`, so is one that others span. With
    `nested`, an interaction only comes with its parents, and is made orthogonal to them too.
    """

    def __init__(self, setting: Setting, jointly: bool = False, nested: bool = False) -> None:
        self.all, self.fixed = setting.candidates, setting.fixed
        X = setting.family.whitening.centred(self.all.matrix)
        X = project_out(X / np.maximum(np.linalg.norm(X, axis=0), 1e-300), self.fixed)
        owners = setting.dataset.encoded.owners[~setting.is_kept]
        if not len(owners):
            raise FlowcarveError(NOTHING_VARIES)
        blocks = np.split(np.arange(len(owners)), np.flatnonzero(np.diff(owners)) + 1)
        terms = [setting.dataset.encoded.terms[owners[own[0]]] for own in blocks]
        _check_codings(terms)
        if nested and any(len(term.factors) > 1 for term in terms):
            X = _beyond_parents(X, terms, blocks)
        if jointly:
            # Wide terms come first, so that a factor stays whole, and a covariate in its span goes.
            order = np.lexsort([[-len(own) for own in blocks], [len(t.factors) for t in terms]])
            blocks = [np.concatenate([blocks[t] for t in order])]
        self.usable = np.zeros(len(owners), dtype=bool)
        for own in blocks:
            self.usable[own] = independent(X[:, own])
        if not self.usable.any():
            raise FlowcarveError(NOTHING_VARIES)
        self.X = X[:, self.usable] / np.linalg.norm(X[:, self.usable], axis=0)
        present, self.sizes = np.unique(owners[self.usable], return_counts=True)
        self.terms = [setting.dataset.encoded.terms[owner] for owner in present]
        self.starts = np.append(0, np.cumsum(self.sizes))
        self.candidates = self.all if self.usable.all() else self.design(np.ones(len(present), int))
        self.count = 0  # of the terms in every choice, if that is fixed

    def design(self, choice: Ints) -> Design:
        return self.all.part(np.flatnonzero(self.usable)[self.members(choice)])

    def members(self, choices: Ints) -> Bools:
        return np.repeat(choices != 0, self.sizes, axis=-1)

    def possible(self, columns: int) -> tuple[float, int]:
        if not self.count:
            return len(self.terms) * np.log(2), columns
        return log(comb(len(self.terms), self.count)), int(np.sort(self.sizes)[-self.count :].sum())

    def largest(self, choice: Ints) -> Floats:
        return self.all.matrix

    def describe(self, choice: Ints) -> Description:
        if self.usable.all():
            return Description()
        names = ", ".join(self.all.part(np.flatnonzero(~self.usable)).names)
        return Description([f"Left out, as constant or collinear with other columns: {names}."])


def _check_codings(terms: list[Term]) -> None:
    """R codes each model afresh. Here one coding must serve them all."""
    candidates = {term.name: term for term in terms}
    for term in terms:
        for name in sorted(term.needs & candidates.keys()):
            shared = ":".join(sorted(term.factors & candidates[name].factors))
            other = f", or add the term {shared}" if shared else ""
            other = other or ", or add an intercept" * (len(term.factors) == 1)
            raise FlowcarveError(
                f"The formula codes {term.name} without one of its levels, since {name} stands in "
                f"for that, so {name} cannot be dropped. Keep {name}{other}."
            )


def _beyond_parents(X: Floats, terms: list[Term], blocks: Sequence[Ints]) -> Floats:
    """Far from 0, an interaction is all but its parents, and a search would lose its digits."""
    X = X.copy()
    for t in np.argsort([len(term.factors) for term in terms]):
        parents = [blocks[k] for k, other in enumerate(terms) if other.factors < terms[t].factors]
        if parents:
            basis = linalg.orth(X[:, np.concatenate(parents)], ROUNDING)
            rest = project_out(project_out(X[:, blocks[t]], basis), basis)
            lengths = np.linalg.norm(rest, axis=0)
            X[:, blocks[t]] = rest / np.where(lengths > ROUNDING, lengths, np.inf)
    return X
