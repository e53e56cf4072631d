"""Cross-validation folds, the same as scikit-learn makes.

A batch is many responses for the same n rows of data. They are stacked in an array Y of shape
(batch, n), and are all cross-validated at once.

scikit-learn is slow to import, so it is imported only when the rows are to be shuffled.
"""

import threading
import warnings
from dataclasses import dataclass

import numpy as np

from flowcarve.core.arrays import Floats, Ints
from flowcarve.core.errors import FlowcarveError

_WARNINGS = threading.Lock()  # the warning filters are shared by all threads


@dataclass(frozen=True, eq=False)
class Folds:
    """A split into folds that does not depend on the response.

    Attributes:
        count: The number of folds.
        shuffle: scikit-learn's `random_state`. None keeps the rows in order.
        clusters: Each row's cluster, numbered from 0. If given, whole clusters are split into
            folds.
    """

    count: int
    shuffle: int | None = None
    clusters: Ints | None = None

    def tests(self, rows: int) -> list[Ints]:
        """Return the test rows of each fold."""
        if self.clusters is None:
            return plain_folds(rows, self.count, self.shuffle)
        parts = plain_folds(int(self.clusters.max()) + 1, self.count, self.shuffle)
        return [np.flatnonzero(np.isin(self.clusters, part)) for part in parts]

    def of_rows(self, rows: int) -> Ints:
        """Return the fold in which each row is tested."""
        folds = np.empty(rows, dtype=np.int16)
        for fold, test in enumerate(self.tests(rows)):
            folds[test] = fold
        return folds


def pooled(totals: Floats, counts: Floats) -> Floats:
    """Return a loss for each fold, adjusted so that folds of unequal size can count equally.

    `totals` has the summed loss of each fold, with shape (batch, folds, models), as has the result.
    `counts` has the folds' sizes, with shape (batch or 1, folds, 1). A size may be a number of
    rows, a number of events or a total weight.

    The R package glmnet weights each fold's mean loss, L = total / count, by the fold's size:

        mean = sum(count * L) / sum(count)
        variance = sum(count * (L - mean)^2) / sum(count)

    The returned losses have that mean and that variance with no weights. So a caller can find the
    best model, and its standard error, without knowing the sizes. If the sizes are equal, the
    returned losses are just L.
    """
    mean = totals.sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True)
    deviations = (totals - counts * mean) / counts.mean(axis=1, keepdims=True)  # they add up to 0
    squares = np.square(deviations)
    # Each of these is (L - mean)^2 times the fold's relative size, or 0 for a fold of size 0.
    weighted = squares * counts.mean(axis=1, keepdims=True) / np.where(counts > 0, counts, 1)
    # Stretching the deviations gives them the weighted variance, and leaves the mean as it is.
    scale = np.sqrt(weighted.sum(axis=1) / np.maximum(squares.sum(axis=1), 1e-300))
    return mean + deviations * scale[:, None]


def plain_folds(n: int, count: int, shuffle: int | None = None) -> list[Ints]:
    """Return the test rows of each of `count` folds. `shuffle` is KFold's `random_state`."""
    if not 2 <= count <= n:
        raise FlowcarveError(
            f"{n} rows cannot be split into {count} folds. "
            "Use at least 2 folds, and at most one for each row or cluster."
        )
    if shuffle is None:
        return list(np.array_split(np.arange(n), count))
    from sklearn.model_selection import KFold

    splitter = KFold(count, shuffle=True, random_state=shuffle)
    return [test for _, test in splitter.split(np.empty(n))]  # only the length is read


def check_class_sizes(y: Floats, count: int, names: tuple[str, ...] = ("0", "1")) -> None:
    """Raise an error if a class has fewer members than there are folds.

    `count` is the number of folds. `names` has the classes' names, in the order of their codes in
    y.
    """
    for code, name in enumerate(names):
        size = int((y == code).sum())
        if size < count:
            raise FlowcarveError(
                f"Class {name!r} has {size} members: too few for {count} stratified folds. "
                "Use fewer folds, or more rows of that class."
            )


class StratifiedFolds:
    """scikit-learn's StratifiedKFold, for a batch of binary responses.

    The first class of a response is the class of its first row. A row's rank is its place among the
    rows of its own class. The folds depend on y only through those ranks and the size of the first
    class. So they are made once for each size.

    A tilted response, which a scan has moved to fractional values, has no classes. It keeps the
    folds of the `observed` response. `count` and `shuffle` are as in `Folds`.
    """

    def __init__(
        self, n: int, count: int, shuffle: int | None = None, observed: Floats | None = None
    ) -> None:
        self.n = n
        self.count = count
        self.shuffle = shuffle
        self.observed = observed
        self._by_size: dict[int, Ints] = {}

    def assign(self, Y: Floats) -> Ints:
        """Return the fold in which each row is tested, with shape (batch, n)."""
        if self.observed is not None:
            is_binary = ((Y == 0) | (Y == 1)).all(axis=1, keepdims=True)
            Y = np.where(is_binary, Y, self.observed)
        in_first_class = Y[:, :1] == Y
        # This counts the first class's rows so far, so its last entry is the size of that class.
        rank = in_first_class.cumsum(axis=1, dtype=np.int32)
        # Where each row would be if those of the first class came before all the others.
        position = np.where(in_first_class, rank - 1, rank[:, -1:] + np.arange(self.n) - rank)
        sizes, which = np.unique(rank[:, -1], return_inverse=True)
        # The table has a row for each distinct size, and `which` gives each response's row.
        table = np.stack([self._folds_by_rank(int(size)) for size in sizes])
        return table[which[:, None], position]

    def _folds_by_rank(self, size: int) -> Ints:
        """Return the folds of the `size` rows of the first class, then those of the other class."""
        if size not in self._by_size:
            folds = self._in_order(size) if self.shuffle is None else self._shuffled(size)
            self._by_size[size] = folds
        return self._by_size[size]

    def _in_order(self, size: int) -> Ints:
        """Return the folds by rank, without shuffling.

        Dealing out the rows in turn gives each fold's share of a class. The fold then takes that
        many consecutive rows of the class.

        For example, 7 rows are dealt to 3 folds as 0 1 2 0 1 2 0. If `size` is 4, the first class
        gets the folds 0 0 1 2, and the other gets 0 1 2.
        """
        dealt = (np.arange(self.n) % self.count).astype(np.int16)
        return np.concatenate([np.sort(dealt[:size]), np.sort(dealt[size:])])

    def _shuffled(self, size: int) -> Ints:
        """Return the folds by rank, as scikit-learn shuffles them."""
        from sklearn.model_selection import StratifiedKFold

        splitter = StratifiedKFold(self.count, shuffle=True, random_state=self.shuffle)
        folds = np.empty(self.n, dtype=np.int16)
        # scikit-learn warns of a class smaller than `count`, as a simulated one may be.
        with _WARNINGS, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # Only the length of the first argument is read. The second gives the classes.
            for fold, (_, test) in enumerate(splitter.split(folds, np.arange(self.n) >= size)):
                folds[test] = fold
        return folds


def estimable_directions(gram: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues that are not 0, and their eigenvectors as columns.

    `gram` is that of an orthonormal basis over a fold's training rows, which may miss a rare level.
    """
    values, vectors = np.linalg.eigh(gram)
    is_estimable = values > 1e-10
    return values[is_estimable], vectors[:, is_estimable]
