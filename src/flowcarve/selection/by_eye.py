"""Terms that the user chose by looking at the data.

Such a choice cannot be repeated on other responses, so its selector always returns the listed
terms, and inference uses simultaneous intervals.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints, Rng, standardise
from flowcarve.core.errors import FlowcarveError
from flowcarve.selection.base import ColumnSelector, Defaults, Procedure, Selector, Setting
from flowcarve.selection.kept import owner_of


@dataclass(frozen=True)
class ByEye(Procedure):
    """Terms that you chose by looking at the data. A plain list of their `names` means the same.

    They get simultaneous intervals over the model with every candidate, which hold however the
    choice was made. Terms that were fixed in advance belong in `keep`.
    """

    names: Sequence[Any]

    _chooses_columns = False
    _takes_estimates = True
    _not_with = (
        'target="selected"', 'target="adjusted"', 'target="marginal"', "randomize", "hybrid",
        'method="flow"', "global_test", "mle", "joint",
    )  # fmt: skip

    def _defaults(self) -> Defaults:
        return Defaults("full", hybrid=False)

    def _bind(self, setting: Setting) -> Selector:
        names = [self.names] if isinstance(self.names, str) else self.names
        # An owner is the number of a term, and `encoded.owners` has that of each column.
        owners = [owner_of(name, setting.dataset, "The selector") for name in names]
        is_named = np.isin(setting.dataset.encoded.owners, owners)
        is_both = is_named & setting.is_kept
        if is_both.any():
            both = setting.dataset.data.X.terms[int(np.argmax(is_both))]
            raise FlowcarveError(
                f"{both!r} is in keep and in the selector's list. Leave it in keep only if it was "
                "fixed before you saw the data."
            )
        return Listed(setting, is_named[~setting.is_kept])

    def _event(self) -> str:
        return "these terms being chosen by eye"


class Listed(ColumnSelector):
    """A selector that always chooses the listed columns.

    A constant column is a candidate only if it is listed.
    """

    by_eye = True

    def __init__(self, setting: Setting, is_listed: Bools) -> None:
        varies = standardise(setting.candidates.matrix, setting.family.intercept).any(axis=0)
        columns = setting.candidates.part(np.flatnonzero(varies | is_listed))
        super().__init__(columns.matrix, columns.names, columns.terms)
        self.is_listed = is_listed[varies | is_listed]

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return np.tile(self.is_listed.astype(np.int8), (len(Y), 1))
