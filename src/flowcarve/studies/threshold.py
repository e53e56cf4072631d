"""Selection of one coefficient when its z-score passes a threshold."""

import numpy as np

from flowcarve.core.arrays import Floats, Ints, Rng
from flowcarve.selection.base import ColumnSelector


class Threshold(ColumnSelector):
    """Keep each unit-norm column whose score, or its size if `two_sided`, exceeds `cut`."""

    def __init__(self, X: Floats, cut: float, two_sided: bool = False) -> None:
        super().__init__(X)
        self.cut, self.two_sided = cut, two_sided

    def select(self, Y: Floats, rng: Rng) -> Ints:
        scores = Y @ self.X
        return ((np.abs(scores) if self.two_sided else scores) > self.cut).astype(np.int8)
