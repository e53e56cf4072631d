"""Selectors that take or leave whole terms, such as all the indicators of a factor."""

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints, centred, project_out
from flowcarve.errors import FlowcarveError
from flowcarve.families.model import Design
from flowcarve.selection.base import Selector, Setting

COLLINEAR = 1e-5  # what is left of a unit column


class TermSelector(Selector):
    """A choice is a mask over `terms`. Term t has columns `starts[t]` to `starts[t + 1]` of `X`.

    Those are unit columns, orthogonal to what is in every model. A column that adds nothing to
    that, or to the rest of its term, is left out. With `jointly`, so is one that others span.
    """

    def __init__(self, setting: Setting, jointly: bool = False) -> None:
        self.all, self.fixed = setting.candidates, setting.fixed
        X = centred(self.all.matrix) if setting.intercept else self.all.matrix
        X = project_out(X / np.maximum(np.linalg.norm(X, axis=0), 1e-300), self.fixed)
        owners = setting.inputs.encoded.owners[~setting.is_kept]
        blocks = [X] if jointly else np.split(X, np.flatnonzero(np.diff(owners)) + 1, axis=1)
        self.usable = np.concatenate([_independent(block) for block in blocks])
        if not self.usable.any():
            raise FlowcarveError("There is nothing to select from: no predictor varies.")
        self.X = X[:, self.usable] / np.linalg.norm(X[:, self.usable], axis=0)
        present, self.sizes = np.unique(owners[self.usable], return_counts=True)
        self.terms = [setting.inputs.encoded.terms[owner] for owner in present]
        self.starts = np.append(0, np.cumsum(self.sizes))

    def design(self, choice: Ints) -> Design:
        return self.all.part(np.flatnonzero(self.usable)[np.repeat(choice != 0, self.sizes)])

    def largest(self, choice: Ints) -> Floats:
        return self.all.matrix

    def notes(self, choice: Ints) -> list[str]:
        if self.usable.all():
            return []
        names = ", ".join(self.all.part(np.flatnonzero(~self.usable)).names)
        return [f"Left out, as constant or collinear with other columns: {names}."]


def _independent(X: Floats) -> Bools:
    """The columns that those before them do not span."""
    basis, found, count = np.empty((min(X.shape), len(X))), np.zeros(X.shape[1], dtype=bool), 0
    for j, column in enumerate(X.T):
        rest = project_out(project_out(column, basis[:count].T), basis[:count].T)
        if (length := np.linalg.norm(rest)) > COLLINEAR:
            basis[count], found[j], count = rest / length, True, count + 1
    return found
