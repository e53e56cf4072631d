"""Clusterers, which are selectors whose choice is a cluster label for each row.

A response is the matrix `Z` of points, of shape (rows, features), flattened. To compare two
clusters, inference moves `Z` along a line that changes only the difference of their means, and
conditions on both clusters coming out again.

For Ward's and average linkage, that region of the line is known in closed form. Two clusters come
out again if and only if every merge before the cut does (Gao, Bien and Witten, 2024). So any two
groups that existed together, and were not merged, must stay further apart than the height of the
last merge at which both existed. Along a line, that is a quadratic inequality. For k-means and for
a user's clusterer, the line has to be scanned.

A `Points` holds the measured `features`, and the matrix `seen` that is clustered. That is either
the features or their first principal `components`.

`as_clusterer` builds a clusterer from what the user gave. Text such as "ward(k=3)" is parsed, and
never run as code.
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
MOST_CLUSTERS = 50
MOST_ROWS = 5_000  # for linkage, which needs the distance between every two rows
ROWS_AT_ONCE = 256  # groups whose distances to all the others are held at one time
REPEATS = 3  # further calls that check that a user's clusterer is repeatable
SHUFFLES = 20  # calls on shuffled rows that check that a user's clusterer looks at the data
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


class Clusterer(Selector):
    """A selector that labels the rows of a matrix of this `shape`, given as a flat response.

    `words` describes the method to the user.
    """

    def __init__(self, shape: tuple[int, ...], words: str) -> None:
        self.shape = shape
        self.words = words

    @abstractmethod
    def labels(self, Z: Floats) -> Ints:
        """Return the cluster of each row of `Z`, as numbers from 0 in any order."""

    def observed(self, Z: Floats) -> list[object]:
        """Return each row's label as it is reported, or None for a row in no cluster.

        By default, clusters are numbered from 1 in order of appearance.
        """
        numbers: dict[int, int] = {}
        return [numbers.setdefault(label, len(numbers) + 1) for label in self.labels(Z)]

    def event(self, Z: Floats, first: Bools, second: Bools) -> "SamePair":
        """Return the event that two clusters of `Z`, given as masks of rows, come out again."""
        return SamePair(self, first + 2 * second)

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return np.array([self.labels(y.reshape(self.shape)) for y in Y])

    def design(self, choice: Ints) -> Design:
        return Design(self.largest(choice))

    def largest(self, choice: Ints) -> Floats:
        return (choice[:, None] == np.unique(choice)).astype(float)


@dataclass(frozen=True)
class SamePair(Event):
    """The event that two clusters come out again, whatever their labels.

    `choice` is 1 for the rows of the first cluster, 2 for those of the second, and 0 elsewhere.
    """

    def _chooses(self, Y: Floats, rng: Rng) -> Bools:
        labels = self.selector.select(Y, rng)
        same = np.ones(len(Y), dtype=bool)
        for members in (self.choice == 1, self.choice == 2):
            label = labels[:, [members.argmax()]]
            same &= ((labels == label) == members).all(axis=1) & (label[:, 0] != NOISE)
        return same


class Linkage(Clusterer):
    """Hierarchical clustering by Ward's or average linkage, cut at `k` clusters.

    Average linkage uses squared distances.
    """

    def __init__(self, shape: tuple[int, ...], method: str, k: int) -> None:
        name = "Ward's linkage" if method == "ward" else "average linkage on squared distances"
        super().__init__(shape, f"{name}, cut at {k} clusters")
        self.method = method
        self.k = k
        if shape[0] > MOST_ROWS:
            raise FlowcarveError(
                f"{method} takes up to {MOST_ROWS:,} rows, and X has {shape[0]:,}. Use kmeans."
            )

    def merges(self, Z: Floats) -> Floats:
        """Return the rows of SciPy's linkage matrix, one for each merge before the cut.

        A row holds the numbers of the two groups, the height of their merge, and its size. The rows
        of `Z` are the first groups, and the merge at step t makes group `len(Z) + t`.
        """
        metric = "euclidean" if self.method == "ward" else "sqeuclidean"
        return hierarchy.linkage(distance.pdist(Z, metric), self.method)[: len(Z) - self.k]

    def labels(self, Z: Floats) -> Ints:
        merged = self.merges(Z)[:, :2].astype(int)
        labels = np.arange(len(Z) + len(merged))
        # From the last merge backwards, both groups take the label of the group that they made.
        for step in reversed(range(len(merged))):
            labels[merged[step]] = labels[len(Z) + step]
        return labels[: len(Z)]

    def event(self, Z: Floats, first: Bools, second: Bools) -> SamePair:
        return SameMerges(self, first + 2 * second, Z)


@dataclass(frozen=True)
class Rivals:
    """The pairs of groups whose distance changes along the line, and which must not merge.

    A group is a single row or the result of a merge.

    Attributes:
        means: The mean of each group, of shape (groups, features).
        sides: Each group's share of the move along the line, which is 0 outside the two clusters.
        first: The first group of each pair.
        second: The second group of each pair.
        room: How far the squared distance between each pair's means may fall.
    """

    means: Floats
    sides: Floats
    first: Ints
    second: Ints
    room: Floats


@dataclass(frozen=True)
class SameMerges(SamePair):
    """The event that every merge of `Z` before the cut recurs, which has a closed form."""

    selector: Linkage
    Z: Floats

    @cached_property
    def _nu(self) -> Floats:
        """The contrast of the rows that gives the difference between the two clusters' means."""
        first, second = self.choice == 1, self.choice == 2
        return first / first.sum() - second / second.sum()

    @cached_property
    def _rivals(self) -> Rivals:
        """The pairs of groups that could change a merge by coming closer."""
        merges = self.selector.merges(self.Z)
        rows = len(self.Z)
        steps = len(merges)
        count = rows + steps  # of groups: first the rows, and then one for each merge
        means = np.pad(centred(self.Z), [(0, steps), (0, 0)])
        sides = np.pad(self._nu, (0, steps))
        sizes = np.append(np.ones(rows), merges[:, 3])
        spreads = np.zeros(count)  # the mean squared distance of a group's rows from its mean
        # A group can be merged from step `born` to step `last`.
        born = np.append(np.zeros(rows, int), 1 + np.arange(steps))
        last = np.full(count, steps - 1)
        for step, pair in enumerate(merges[:, :2].astype(int)):
            new = rows + step
            shares = sizes[pair] / sizes[new]
            means[new] = shares @ means[pair]
            sides[new] = sides[pair[0]]  # both groups end in one cluster, and so move alike
            last[pair] = step
            spreads[new] = shares @ (spreads[pair] + ((means[pair] - means[new]) ** 2).sum(axis=1))
        pairs = []
        for start in range(0, count, ROWS_AT_ONCE):
            block = slice(start, start + ROWS_AT_ONCE)
            until = np.minimum(last[block, None], last)
            coexist = np.maximum(born[block, None], born) <= until
            # Groups on one side keep their distance. Taking ">" lists every other pair once.
            i, j = np.nonzero(coexist & (sides[block, None] > sides))
            squares = distance.cdist(means[block], means, "sqeuclidean")[i, j]
            height = merges[until[i, j], 2]
            i += start
            # `least` is the squared distance of the means at which the pair would tie that merge.
            # With means d apart, Ward's height^2 is 2 d^2 / (1 / size_i + 1 / size_j), and the
            # height of average linkage is d^2 plus the two spreads.
            if self.selector.method == "ward":
                least = height**2 * (1 / sizes[i] + 1 / sizes[j]) / 2
            else:
                least = height - spreads[i] - spreads[j]
            binding = least > 0
            pairs.append((i[binding], j[binding], (squares - least)[binding].clip(0)))
        first, second, room = map(np.concatenate, zip(*pairs, strict=True))
        return Rivals(means, sides, first, second, room)

    def pieces(self, line: Line) -> tuple[Floats, Floats]:
        # At position s, row i has moved by s * nu[i] * step. So along `step`, a pair's means are
        # separation + rate * s apart, and across it they do not move. The pair comes too close
        # where (separation + rate * s)^2 < separation^2 - room.
        start, end = line.responses(np.array([0.0, 1.0]), stream("unused"))[0]
        step = self._nu @ (end - start).reshape(self.Z.shape) / (self._nu @ self._nu)
        rivals = self._rivals
        speed = float(np.linalg.norm(step))
        along = rivals.means @ step / speed
        separations = along[rivals.first] - along[rivals.second]
        (near,) = np.nonzero(separations**2 > rivals.room)
        rates = speed * (rivals.sides[rivals.first[near]] - rivals.sides[rivals.second[near]])
        half_width = np.sqrt(separations[near] ** 2 - rivals.room[near])
        # Each near pair rules out one interval of the line, and the event is what remains.
        # The union of intervals is the same however their starts and their ends are paired.
        low, high = (np.sort((sign * half_width - separations[near]) / rates) for sign in (-1, 1))
        starts = np.append(-np.inf, high)
        ends = np.append(low, np.inf)
        return starts[starts < ends], ends[starts < ends]


class Lloyd(Clusterer):
    """k-means by Lloyd's algorithm, which uses the same random draws for every response."""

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
    """A user's function of a matrix, or a scikit-learn estimator. A label of -1 is no cluster."""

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
        return self._cluster(Z, "other data; it must answer for any")[0]

    def observed(self, Z: Floats) -> list[object]:
        codes, names = self._cluster(Z, "your data")
        if any((self._cluster(Z, "your data")[0] != codes).any() for _ in range(REPEATS)):
            raise FlowcarveError(UNREPEATABLE)
        if len(names) > 1 and self._ignores_the_data(Z, codes):
            raise FlowcarveError(STORED)
        return [None if code == NOISE else names[code] for code in codes]

    def _ignores_the_data(self, Z: Floats, codes: Ints) -> bool:
        """Return whether every position keeps its label when the rows of `Z` are shuffled."""
        rng = stream("stored labels")
        for _ in range(SHUFFLES):
            shuffled = self._cluster(rng.permutation(Z), "its rows in another order")[0]
            if (shuffled != codes).any():
                return False
        return True

    def _cluster(self, Z: Floats, what: str) -> tuple[Ints, list[object]]:
        """Cluster `Z`, and return each row's code and the label that each code stands for.

        `what` describes `Z` in an error.
        """
        features = self.points.features
        given = Z.copy()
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
        answer = np.asarray(returned)
        if answer.shape not in ((len(Z),), (len(Z), 1)):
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
    """Return a function that clusters with a fresh clone of the estimator.

    Every `random_state` that the user left as None is set from `seed`.
    """
    from sklearn.base import clone  # scikit-learn is slow to import

    seeded = clone(estimator)
    unset = [k for k, v in seeded.get_params().items() if k.endswith("random_state") and v is None]
    seeded.set_params(**dict.fromkeys(unset, seed % 2**32))
    return lambda Z: clone(seeded).fit_predict(Z)


@dataclass(frozen=True)
class Ward:
    """The settings of "ward(k=...)": Ward's linkage, cut at `k` clusters."""

    k: int


@dataclass(frozen=True)
class Average:
    """The settings of "average(k=...)": average linkage, cut at `k` clusters."""

    k: int


@dataclass(frozen=True)
class Kmeans:
    """The settings of "kmeans(k=...)": `k` clusters, from the best of `starts` starts."""

    k: int
    starts: int = 10


BUILT_IN = {"ward": Ward, "average": Average, "kmeans": Kmeans}


def as_clusterer(given: Any, points: Points, seed: int) -> Clusterer:
    """Return the clusterer for a built-in's name, a function or a scikit-learn estimator."""
    shape = points.seen.shape
    named = from_text(given, BUILT_IN) if isinstance(given, str) else None
    if named:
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
