"""One contrast of estimates that are normal, with a known covariance S.

The response is the whole vector of estimates. On the contrast's line, it moves along S times the
contrast, which leaves fixed all that is uncorrelated with the contrast.
"""

from collections.abc import Sequence

import numpy as np

from flowcarve.core.arrays import Floats, Rng
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.estimates import Estimates
from flowcarve.models.base import BATCH_VALUES, Line, Model


class NormalContrast(Model):
    """The model of one contrast of normal estimates.

    Attributes:
        data: The estimates and their covariance.
        places: The indices of the estimates that the contrast uses.
        weights: The contrast's weights in those places.
        degrees_of_freedom: Those of the scale of S.
    """

    def __init__(
        self,
        name: str,
        places: Sequence[int],
        weights: Floats,
        data: Estimates,
        degrees_of_freedom: float,
    ) -> None:
        self.data = data
        self.places = list(places)
        self.weights = weights
        self.degrees_of_freedom = degrees_of_freedom
        # `data.times` multiplies by S.
        variance = float(self._contrast() @ data.times(self._contrast()))
        if not variance > 1e-12 * float(np.abs(weights) @ data.errors[self.places]) ** 2:
            raise FlowcarveError(
                f"The contrast {name!r} has no variance. Check its weights and the covariance."
            )
        estimate = np.array([weights @ data.values[self.places]])
        # Theta is the contrast alone, so the root of its information is 1 / its standard error.
        super().__init__((name,), estimate, np.array([[variance**-0.5]]), len(data.values))
        self.batch = int(np.clip(BATCH_VALUES // self.rows, 1, self.batch))

    def on_line(self, line: Line, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        pace = self.data.times(self._contrast()) / line.error
        return self.data.values + np.outer(s, pace), s

    def draws_for(self, line: Line, pace: Floats) -> Floats:
        """Return the d for which `data.root @ d` is one standard error's move along the line.

        `data.root` is a square root of S.
        """
        return self.data.root.T @ self._contrast() / line.error

    def _contrast(self) -> Floats:
        """Return the contrast, with one entry for each estimate.

        It is not kept, since a thousand contrasts might each have a million entries.
        """
        contrast = np.zeros(len(self.data.values))
        contrast[self.places] = self.weights
        return contrast
