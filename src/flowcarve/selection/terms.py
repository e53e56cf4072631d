"""Selectors that take or leave whole terms, such as all the indicators of a factor.

A `Term` has a set of `factors`: `a:b` has two, and `a` has one. Its parents are the terms whose
factors are a proper subset of its own. A column's owner is the key of its term.
"""

from collections.abc import Sequence
from math import comb, log

import numpy as np
from scipy import linalg

from flowcarve.core.arrays import Bools, Floats, Ints, Rng, independent, project_out
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.design import Design
from flowcarve.data.encoding import Term
from flowcarve.selection.base import Description, Selector, Setting

ROUNDING = 1e-11  # what is left of a unit column below this length is rounding error
NOTHING_VARIES = "There is nothing to select from: no predictor varies."


class TermSelector(Selector):
    """A selector whose choice is a mask over `terms`.

    Term t has the columns from `starts[t]` up to `starts[t + 1]` of `X`. Those have unit length,
    and are orthogonal to what is in every model. A column that adds nothing to that, or to the rest
    of its term, is left out. With `jointly`, so is one that other terms span. With `nested`, an
    interaction only comes with its parents, and is made orthogonal to them too.

    Attributes:
        all: Every column that is not kept, as it is reported.
        fixed: An orthonormal basis of any intercept and the kept columns.
        usable: A mask of the columns of `all` that are in `X`.
        sizes: The number of usable columns of each of `terms`.
    """

    def __init__(self, setting: Setting, jointly: bool = False, nested: bool = False) -> None:
        self.all = setting.candidates
        self.fixed = setting.fixed
        X = setting.family.whitening.centred(self.all.matrix)
        X = project_out(X / np.maximum(np.linalg.norm(X, axis=0), 1e-300), self.fixed)
        owners = setting.dataset.encoded.owners[~setting.is_kept]
        if not len(owners):
            raise FlowcarveError(NOTHING_VARIES)
        # Each block has the positions of one term's columns.
        blocks = np.split(np.arange(len(owners)), np.flatnonzero(np.diff(owners)) + 1)
        terms = [setting.dataset.encoded.terms[owners[block[0]]] for block in blocks]
        _check_codings(terms)
        if nested and any(len(term.factors) > 1 for term in terms):
            X = _beyond_parents(X, terms, blocks)
        if jointly:
            # All the columns make one block, in which a column goes if the earlier ones span it.
            # Main effects come before interactions. Within each, terms with more columns come
            # first, so that a factor stays whole, and a covariate in its span goes.
            widest_first = [-len(block) for block in blocks]
            order = np.lexsort([widest_first, [len(term.factors) for term in terms]])
            blocks = [np.concatenate([blocks[t] for t in order])]
        self.usable = np.zeros(len(owners), dtype=bool)
        for block in blocks:
            self.usable[block] = independent(X[:, block])
        if not self.usable.any():
            raise FlowcarveError(NOTHING_VARIES)
        self.X = X[:, self.usable] / np.linalg.norm(X[:, self.usable], axis=0)
        present, self.sizes = np.unique(owners[self.usable], return_counts=True)
        self.terms = [setting.dataset.encoded.terms[owner] for owner in present]
        self.starts = np.append(0, np.cumsum(self.sizes))
        self.candidates = self.all if self.usable.all() else self.design(np.ones(len(present), int))
        self.count = 0  # the number of terms in every choice, if that is fixed

    def design(self, choice: Ints) -> Design:
        return self.all.part(np.flatnonzero(self.usable)[self.members(choice)])

    def members(self, choices: Ints) -> Bools:
        return np.repeat(choices != 0, self.sizes, axis=-1)

    def possible(self, columns: int) -> tuple[float, int]:
        if not self.count:
            return len(self.terms) * np.log(2), columns
        log_choices = log(comb(len(self.terms), self.count))
        most_columns = int(np.sort(self.sizes)[-self.count :].sum())
        return log_choices, most_columns

    def largest(self, choice: Ints) -> Floats:
        return self.all.matrix

    def describe(self, choice: Ints) -> Description:
        if self.usable.all():
            return Description()
        names = ", ".join(self.all.part(np.flatnonzero(~self.usable)).names)
        return Description([f"Left out, as constant or collinear with other columns: {names}."])


class WithParents(Selector):
    """A selector that adds to another's choice the rest of each term, and the term's parents.

    Its choice is a mask over the other's candidates.
    """

    def __init__(self, selector: Selector, setting: Setting) -> None:
        assert selector.candidates
        self.selector = selector
        self.candidates: Design = selector.candidates
        self.cost = selector.cost
        factors_of = {term.name: term.factors for term in setting.dataset.encoded.terms.values()}
        factors = [factors_of[name] for name in self.candidates.terms]
        # Entry (j, k) says whether column j brings column k with it.
        self.brings = np.array([[inner <= outer for inner in factors] for outer in factors])

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return (self.selector.membership(Y, rng) @ self.brings).astype(np.int8)

    def design(self, choice: Ints) -> Design:
        return self.candidates.part(np.flatnonzero(choice))

    def largest(self, choice: Ints) -> Floats:
        return self.selector.largest(choice)

    def describe(self, choice: Ints) -> Description:
        return self.selector.describe(choice)


def in_whole_terms(selector: Selector, setting: Setting) -> Selector:
    """Return the selector, made to take whole terms and their parents if it works on estimates."""
    return WithParents(selector, setting) if setting.family.is_quadratic else selector


def _check_codings(terms: list[Term]) -> None:
    """Raise if one candidate's coding relies on another candidate being in the model.

    A term's `needs` are the terms, other than its parents, without which its indicators lack a
    level. R codes each model afresh, but here one coding must serve them all.
    """
    candidates = {term.name: term for term in terms}
    for term in terms:
        needed = term.needs & candidates.keys()
        if not needed:
            continue
        name = min(needed)
        shared = ":".join(sorted(term.factors & candidates[name].factors))
        if shared:
            alternative = f", or add the term {shared}"
        elif len(term.factors) == 1:
            alternative = ", or add an intercept"
        else:
            alternative = ""
        raise FlowcarveError(
            f"The formula codes {term.name} without one of its levels, since {name} stands in "
            f"for that, so {name} cannot be dropped. Keep {name}{alternative}."
        )


def _beyond_parents(X: Floats, terms: list[Term], blocks: Sequence[Ints]) -> Floats:
    """Return a copy of X in which each interaction is orthogonal to its parents, and rescaled.

    When its factors are far from 0, an interaction is nearly collinear with its parents, and a
    search would lose precision. `blocks` has the columns of each term.
    """
    X = X.copy()
    for t in np.argsort([len(term.factors) for term in terms]):
        parents = [blocks[k] for k, other in enumerate(terms) if other.factors < terms[t].factors]
        if parents:
            basis = linalg.orth(X[:, np.concatenate(parents)], ROUNDING)
            # The second projection removes the rounding error of the first.
            rest = project_out(project_out(X[:, blocks[t]], basis), basis)
            lengths = np.linalg.norm(rest, axis=0)
            X[:, blocks[t]] = rest / np.where(lengths > ROUNDING, lengths, np.inf)
    return X
