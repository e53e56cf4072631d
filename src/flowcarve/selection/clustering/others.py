"""The clusterers whose regions have to be scanned: k-means, and a user's own."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from flowcarve.core.arrays import Floats, Ints, Rng, stream
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.frames import in_order_of
from flowcarve.data.points import Points
from flowcarve.selection.clustering.base import NOISE, Clusterer

REPEATS = 3
SHUFFLES = 20
STORED = (
    "The clusterer returns the same labels whatever the data, so it would get the naive p-values. "
    "Give one that clusters the matrix that it is handed. If the groups were not found from these "
    "data, an ordinary test will do."
)
FITTED = (
    "The clusterer is the predict method of a fitted model, whose clusters stay where they are. "
    "Give the estimator itself, so that it can be fitted again."
)
UNREPEATABLE = "The clusterer answers differently for the same data. Fix its seed."


class Lloyd(Clusterer):
    precision = 1e-3

    def __init__(self, shape: tuple[int, ...], k: int, starts: int, seed: int) -> None:
        super().__init__(shape, f"k-means with {k} clusters, the best of {starts} k-means++ starts")
        self.draws = stream(seed, "k-means").random((starts, k))
        self.at_once = 1

    def labels(self, Z: Floats) -> Ints:
        return self.select(Z.reshape(1, -1), stream("unused"))[0]

    def select(self, Y: Floats, rng: Rng) -> Ints:
        from flowcarve.solvers.kernels.kmeans import kmeans  # numba is slow to import

        return kmeans(np.ascontiguousarray(Y), self.shape[1], self.draws)


class UsersClusterer(Clusterer):
    """A function of a matrix, or a scikit-learn estimator. A label of -1 is no cluster."""

    batched = is_thread_safe = False
    at_once = 1

    def __init__(self, given: Any, points: Points, seed: int) -> None:
        if getattr(given, "__name__", "") == "predict" and hasattr(given, "__self__"):
            raise FlowcarveError(FITTED)
        is_estimator = hasattr(given, "fit_predict")
        name = type(given).__name__ if is_estimator else "a function of the user's"
        super().__init__(points.seen.shape, name)
        self.function = _refitting(given, seed) if is_estimator else given
        self.points, self.precision = points, 1e-6

    def labels(self, Z: Floats) -> Ints:
        return self._coded(Z, "other data; it must answer for any")[0]

    def observed(self, Z: Floats) -> list[object]:
        codes, names = self._coded(Z, "your data")
        if any((self._coded(Z, "your data")[0] != codes).any() for _ in range(REPEATS)):
            raise FlowcarveError(UNREPEATABLE)
        if len(names) > 1 and self._ignores_the_data(Z, codes):
            raise FlowcarveError(STORED)
        return [None if code == NOISE else names[code] for code in codes]

    def _ignores_the_data(self, Z: Floats, codes: Ints) -> bool:
        """Whether each row keeps its label, however the rows' values are dealt out among them."""
        rng = stream("stored labels")
        for _ in range(SHUFFLES):
            shuffled = self._coded(rng.permutation(Z), "its rows in another order")[0]
            if (shuffled != codes).any():
                return False
        return True

    def _coded(self, Z: Floats, what: str) -> tuple[Ints, list[object]]:
        features, given = self.points.features, Z.copy()
        if features.frame and not self.points.components:
            given = pd.DataFrame(given, features.index, list(features.names))
        try:
            returned = self.function(given)
        except Exception as error:
            raise FlowcarveError(
                f"The clusterer raised {type(error).__name__} ({error}) on {what}."
            ) from error
        # A fresh index, from 0, goes by position. Any other says which row each label is for.
        if isinstance(returned, pd.Series | pd.DataFrame) and len(returned) == len(Z):
            fresh = pd.RangeIndex(len(Z))
            index = fresh if returned.index.equals(fresh) else getattr(given, "index", fresh)
            returned = in_order_of(index, returned, "the clusterer's labels")
        if (answer := np.asarray(returned)).shape not in ((len(Z),), (len(Z), 1)):
            raise FlowcarveError(
                f"The clusterer must return a label for each of the {len(Z):,} rows; its answer "
                f"has the shape {answer.shape}."
            )
        codes, names = pd.factorize(answer.ravel())
        if answer.dtype.kind in "ifO":
            codes[answer.ravel() == NOISE] = NOISE
        return codes, [
            name if isinstance(name, int | float) else str(name) for name in names.tolist()
        ]


def _refitting(estimator: Any, seed: int) -> Callable[[Any], Any]:
    """With its random_state fixed, wherever the user left it open."""
    from sklearn.base import clone  # scikit-learn is slow to import

    own = clone(estimator)
    open_ = [k for k, v in own.get_params().items() if k.endswith("random_state") and v is None]
    own.set_params(**dict.fromkeys(open_, seed % 2**32))
    return lambda Z: clone(own).fit_predict(Z)
