"""One contrast of estimates that are normal, with a known covariance S.

The response is the whole vector of estimates. It moves along S times the contrast, which leaves
fixed all that is uncorrelated with it.
"""

from collections.abc import Sequence

import numpy as np

from flowcarve.core.arrays import Floats, Rng
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.estimates import Estimates
from flowcarve.models.base import BATCH_VALUES, Line, Model


class NormalContrast(Model):
    """The contrast has these `weights` in these `places`. `degrees_of_freedom` is that of the scale of S."""

    def __init__(
        self,
        name: str,
        places: Sequence[int],
        weights: Floats,
        data: Estimates,
        degrees_of_freedom: float,
    ) -> None:
        self.data, self.places, self.weights, self.degrees_of_freedom = (
            data,
            list(places),
            weights,
            degrees_of_freedom,
        )
        variance = float(self._contrast() @ data.times(self._contrast()))
        if not variance > 1e-12 * float(np.abs(weights) @ data.errors[self.places]) ** 2:
            raise FlowcarveError(f"The contrast {name!r} has no variance.")
        estimate = np.array([weights @ data.values[self.places]])
        super().__init__((name,), estimate, np.array([[variance**-0.5]]), len(data.values))
        self.batch = int(np.clip(BATCH_VALUES // self.rows, 1, self.batch))

    def on_line(self, line: Line, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        return self.data.values + np.outer(s, self.data.times(self._contrast()) / line.error), s

    def draws_for(self, line: Line, pace: Floats) -> Floats:
        return self.data.root.T @ self._contrast() / line.error

    def _contrast(self) -> Floats:
        """It is not kept, for a thousand of them might each have a million entries."""
        contrast = np.zeros(len(self.data.values))
        contrast[self.places] = self.weights
        return contrast
