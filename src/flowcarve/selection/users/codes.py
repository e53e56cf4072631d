"""A selector that picks a column of codes, such as zip codes, has picked that factor's levels.

The selector sees the user's own numbers, and may rescale them. A slope along them means nothing.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from flowcarve.core.arrays import Floats, standardise
from flowcarve.data.dataset import Dataset
from flowcarve.data.design import Design
from flowcarve.selection.users.features import TOLERANCE, Features


@dataclass(frozen=True)
class CodeColumn:
    """A column's standardised `codes`, its `levels`, and their `indicators` in the encoded X."""

    codes: Floats
    levels: pd.Series
    indicators: Design

    def is_among(self, features: Floats) -> np.ndarray:
        """Return a mask of the features that are these codes, shifted or rescaled."""
        return np.abs(self.codes @ standardise(features)) / len(features) > 1 - TOLERANCE**2


def code_columns(dataset: Dataset) -> list[CodeColumn]:
    X, predictors, found = dataset.data.X, dataset.predictors, []
    for name in predictors.codes:
        codes, own = predictors.numbers(name), np.flatnonzero(np.array(X.terms) == name)
        if types.is_numeric_dtype(codes) and not codes.hasnans and len(own) > 1:
            scores = standardise(codes.to_numpy(float)[:, None])[:, 0]
            found.append(CodeColumn(scores, predictors.column(name), X.part(own)))
    return found


def features_with_levels(features: Features, columns: list[CodeColumn]) -> Features:
    """Return the features with a factor's indicators in place of its codes."""
    for column in columns:
        values, names = features.values, features.names
        if len(values) == len(column.codes) and (is_code := column.is_among(values)).any():
            others = [name for name, drops in zip(names, is_code, strict=False) if not drops]
            features = Features(
                np.hstack([values[:, ~is_code], column.indicators.matrix]),
                [*others, *column.indicators.names] if len(names) else [],
            )
    return features


def frame_with_levels(frame: pd.DataFrame, columns: list[CodeColumn]) -> pd.DataFrame:
    """Return the frame with a factor's levels in place of its codes, under its own name."""
    for column in columns:
        name = column.levels.name
        if name in frame and len(frame) == len(column.codes) and frame.columns.is_unique:
            values = pd.to_numeric(frame[name], errors="coerce").to_numpy(float, na_value=np.nan)
            if column.is_among(np.nan_to_num(values)[:, None])[0]:
                frame = frame.assign(**{name: column.levels.array})
    return frame
