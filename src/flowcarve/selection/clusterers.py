"""A clusterer is a selector whose choice is a label for each row.

Ward's and average linkage, whose regions are known in closed form.

Two clusters come out again if and only if every merge before the cut does (Gao, Bien and Witten,
2024). So each two groups that existed together must stay further apart than the last merge that
they lost to. Along a line, that is a quadratic inequality.

The clusterers whose regions have to be scanned: k-means, and a user's own.

A clusterer from what the user gave. Text such as "ward(k=3)" is never run.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster import hierarchy
from scipy.spatial import distance

from flowcarve.core.arrays import Bools, Floats, Ints, Rng, centred, stream
from flowcarve.core.errors import FlowcarveError, check_whole
from flowcarve.data.design import Design
from flowcarve.data.frames import in_order_of
from flowcarve.data.points import Points
from flowcarve.models.base import Line
from flowcarve.selection.base import Cost, Selector
from flowcarve.selection.event import Event
from flowcarve.selection.names import from_text

NOISE = -1  # the label of a row that is in no cluster


class Clusterer(Selector):
    """Each response is a matrix of this `shape`, flattened."""

    def __init__(self, shape: tuple[int, ...], words: str) -> None:
        self.shape, self.words = shape, words

    @abstractmethod
    def labels(self, Z: Floats) -> Ints:
        """Numbers from 0, in any order."""

    def observed(self, Z: Floats) -> list[object]:
        """Each row's label as it is reported, or None. Here they count from 1, as they appear."""
        first: dict[int, int] = {}
        return [first.setdefault(label, len(first) + 1) for label in self.labels(Z)]

    def event(self, Z: Floats, first: Bools, second: Bools) -> "SamePair":
        """That two of the clusters of Z, given as masks, come out again."""
        return SamePair(self, first + 2 * second)

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return np.array([self.labels(y.reshape(self.shape)) for y in Y])

    def design(self, choice: Ints) -> Design:
        return Design(self.largest(choice))

    def largest(self, choice: Ints) -> Floats:
        return (choice[:, None] == np.unique(choice)).astype(float)


@dataclass(frozen=True)
class SamePair(Event):
    """`choice` is 1 and 2 in two clusters, and 0 elsewhere. Both recur, whatever their labels."""

    def _chooses(self, Y: Floats, rng: Rng) -> Bools:
        labels, same = self.selector.select(Y, rng), np.ones(len(Y), dtype=bool)
        for members in (self.choice == 1, self.choice == 2):
            own = labels[:, [members.argmax()]]
            same &= ((labels == own) == members).all(axis=1) & (own[:, 0] != NOISE)
        return same


MOST_ROWS = 5_000
ROWS_AT_ONCE = 256


class Linkage(Clusterer):
    """Average linkage is of squared distances."""

    def __init__(self, shape: tuple[int, ...], method: str, k: int) -> None:
        how = "Ward's linkage" if method == "ward" else "average linkage on squared distances"
        super().__init__(shape, f"{how}, cut at {k} clusters")
        self.method, self.k = method, k
        if shape[0] > MOST_ROWS:
            raise FlowcarveError(
                f"{method} takes up to {MOST_ROWS:,} rows, and X has {shape[0]:,}. Use kmeans."
            )

    def merges(self, Z: Floats) -> Floats:
        """As scipy gives them, up to the cut."""
        metric = "euclidean" if self.method == "ward" else "sqeuclidean"
        return hierarchy.linkage(distance.pdist(Z, metric), self.method)[: len(Z) - self.k]

    def labels(self, Z: Floats) -> Ints:
        merged = self.merges(Z)[:, :2].astype(int)
        labels = np.arange(len(Z) + len(merged))
        for step in reversed(range(len(merged))):
            labels[merged[step]] = labels[len(Z) + step]
        return labels[: len(Z)]

    def event(self, Z: Floats, first: Bools, second: Bools) -> SamePair:
        return SameMerges(self, first + 2 * second, Z)


@dataclass(frozen=True)
class Rivals:
    """For pairs of groups that move apart: how far their squared distance may fall.

    A group is a row or a merge, and `sides` has its share of the move.
    """

    means: Floats
    sides: Floats
    first: Ints
    second: Ints
    room: Floats


@dataclass(frozen=True)
class SameMerges(SamePair):
    selector: Linkage
    Z: Floats

    @cached_property
    def _nu(self) -> Floats:
        first, second = self.choice == 1, self.choice == 2
        return first / first.sum() - second / second.sum()

    @cached_property
    def _rivals(self) -> Rivals:
        merges, rows = self.selector.merges(self.Z), len(self.Z)
        steps, count = len(merges), rows + len(merges)
        means, sides = np.pad(centred(self.Z), [(0, steps), (0, 0)]), np.pad(self._nu, (0, steps))
        sizes, spreads = np.append(np.ones(rows), merges[:, 3]), np.zeros(count)
        born, last = np.append(np.zeros(rows, int), 1 + np.arange(steps)), np.full(count, steps - 1)
        for step, pair in enumerate(merges[:, :2].astype(int)):
            shares, new = sizes[pair] / sizes[rows + step], rows + step
            means[new], sides[new], last[pair] = shares @ means[pair], sides[pair[0]], step
            spreads[new] = shares @ (spreads[pair] + ((means[pair] - means[new]) ** 2).sum(axis=1))
        found = []
        for start in range(0, count, ROWS_AT_ONCE):
            own = slice(start, start + ROWS_AT_ONCE)
            until = np.minimum(last[own, None], last)
            i, j = np.nonzero(
                (np.maximum(born[own, None], born) <= until) & (sides[own, None] > sides)
            )
            squares, height = (
                distance.cdist(means[own], means, "sqeuclidean")[i, j],
                merges[until[i, j], 2],
            )
            i += start
            if self.selector.method == "ward":
                least = height**2 * (1 / sizes[i] + 1 / sizes[j]) / 2
            else:
                least = height - spreads[i] - spreads[j]
            binding = least > 0
            found.append((i[binding], j[binding], (squares - least)[binding].clip(0)))
        first, second, room = map(np.concatenate, zip(*found, strict=True))
        return Rivals(means, sides, first, second, room)

    def pieces(self, line: Line) -> tuple[Floats, Floats]:
        start, end = line.responses(np.array([0.0, 1.0]), stream("unused"))[0]
        step = self._nu @ (end - start).reshape(self.Z.shape) / (self._nu @ self._nu)
        rivals, speed = self._rivals, float(np.linalg.norm(step))
        along = rivals.means @ step / speed
        gaps = along[rivals.first] - along[rivals.second]
        (near,) = np.nonzero(gaps**2 > rivals.room)
        rates = speed * (rivals.sides[rivals.first[near]] - rivals.sides[rivals.second[near]])
        half = np.sqrt(gaps[near] ** 2 - rivals.room[near])
        # The union of intervals is the same however their starts and their ends are paired.
        low, high = (np.sort((sign * half - gaps[near]) / rates) for sign in (-1, 1))
        starts, ends = np.append(-np.inf, high), np.append(low, np.inf)
        return starts[starts < ends], ends[starts < ends]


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
    cost = Cost(batch_size=1, precision=1e-3)

    def __init__(self, shape: tuple[int, ...], k: int, starts: int, seed: int) -> None:
        super().__init__(shape, f"k-means with {k} clusters, the best of {starts} k-means++ starts")
        self.draws = stream(seed, "k-means").random((starts, k))

    def labels(self, Z: Floats) -> Ints:
        return self.select(Z.reshape(1, -1), stream("unused"))[0]

    def select(self, Y: Floats, rng: Rng) -> Ints:
        from flowcarve.solvers.kernels.kmeans import kmeans  # numba is slow to import

        return kmeans(np.ascontiguousarray(Y), self.shape[1], self.draws)


class UsersClusterer(Clusterer):
    """A function of a matrix, or a scikit-learn estimator. A label of -1 is no cluster."""

    cost = Cost(is_batched=False, batch_size=1, is_thread_safe=False, precision=1e-6)

    def __init__(self, given: Any, points: Points, seed: int) -> None:
        if getattr(given, "__name__", "") == "predict" and hasattr(given, "__self__"):
            raise FlowcarveError(FITTED)
        is_estimator = hasattr(given, "fit_predict")
        name = type(given).__name__ if is_estimator else "a function of the user's"
        super().__init__(points.seen.shape, name)
        self.function = _refitting(given, seed) if is_estimator else given
        self.points = points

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


MOST_CLUSTERS = 50


@dataclass(frozen=True)
class Ward:
    k: int


@dataclass(frozen=True)
class Average:
    k: int


@dataclass(frozen=True)
class Kmeans:
    k: int
    starts: int = 10


BUILT_IN = {"ward": Ward, "average": Average, "kmeans": Kmeans}


def as_clusterer(given: Any, points: Points, seed: int) -> Clusterer:
    shape = points.seen.shape
    if isinstance(given, str) and (named := from_text(given, BUILT_IN)):
        check_whole("k", named.k, 2, min(MOST_CLUSTERS, shape[0] - 1))
        if isinstance(named, Kmeans):
            check_whole("starts", named.starts, 1, 1_000)
            return Lloyd(shape, named.k, named.starts, seed)
        return Linkage(shape, type(named).__name__.lower(), named.k)
    if isinstance(given, type) or not (callable(given) or hasattr(given, "fit_predict")):
        raise FlowcarveError(
            f"Unknown clusterer {str(given)[:40]!r}. Use ward(k=...), average(k=...), "
            "kmeans(k=...), a function from a matrix to labels, or an instance of a scikit-learn "
            "estimator. Labels alone will not do, since the clustering has to be run again."
        )
    return UsersClusterer(given, points, seed)
