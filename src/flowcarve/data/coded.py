"""Predictors that are numbers already, with the terms that their columns came from."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from flowcarve.data.encoding import Term, TextColumn, encode
from flowcarve.data.suspects import suspects
from flowcarve.errors import FlowcarveError


@dataclass(frozen=True)
class Coded:
    """`terms` has an entry for each column of `frame`, which is what a user's selector gets."""

    frame: pd.DataFrame
    terms: tuple[Term, ...]
    text_columns: tuple[TextColumn, ...] = ()
    notes: tuple[str, ...] = ()
    lines: pd.Index | None = None  # of a file, for each row: an error in the response gives them

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Coded":
        """Text becomes indicators. Missing values stay, for a selector that fills them."""
        encoded = encode(table)
        for j, problem in encoded.problems.items():
            if j not in encoded.known or j not in encoded.sources:
                raise FlowcarveError(problem)
        frame = pd.DataFrame(encoded.matrix, table.index, list(encoded.names))
        for j, known in encoded.known.items():
            frame.iloc[~known, encoded.sources == j] = np.nan
        terms = tuple(encoded.terms[j] for j in encoded.sources)
        notes = (*encoded.notes, *suspects(table))
        return cls(frame, terms, tuple(encoded.text_columns.values()), notes)
