"""Cross-validation folds, as scikit-learn makes them. It is slow to import, so only on need."""

import threading
import warnings
from dataclasses import dataclass

import numpy as np

from flowcarve.core.arrays import Floats, Ints
from flowcarve.core.errors import FlowcarveError

_WARNINGS = threading.Lock()  # the warning filters are shared by all threads


@dataclass(frozen=True, eq=False)
class Folds:
    """`shuffle` is scikit-learn's `random_state`; None keeps the rows in order.

    With `clusters`, which label the rows from 0, it is those that are split into folds.
    """

    count: int
    shuffle: int | None = None
    clusters: Ints | None = None

    def tests(self, rows: int) -> list[Ints]:
        """The test rows of each fold."""
        if self.clusters is None:
            return plain_folds(rows, self.count, self.shuffle)
        parts = plain_folds(int(self.clusters.max()) + 1, self.count, self.shuffle)
        return [np.flatnonzero(np.isin(self.clusters, part)) for part in parts]


def pooled(totals: Floats, counts: Floats) -> Floats:
    """From the summed losses of unequal folds, ones with glmnet's weighted mean and spread.

    `totals` and the answer have the shape (batch, folds, models); `counts`, (batch or 1, folds, 1).
    """
    mean = totals.sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True)
    gaps = (totals - counts * mean) / counts.mean(axis=1, keepdims=True)  # they add up to 0
    squares = np.square(gaps)
    weighted = squares * counts.mean(axis=1, keepdims=True) / np.where(counts > 0, counts, 1)
    scale = np.sqrt(weighted.sum(axis=1) / np.maximum(squares.sum(axis=1), 1e-300))
    return mean + gaps * scale[:, None]


def plain_folds(n: int, count: int, shuffle: int | None = None) -> list[Ints]:
    """The test rows of each fold. `shuffle` is KFold's `random_state`."""
    if not 2 <= count <= n:
        raise FlowcarveError(f"{n} rows cannot be split into {count} folds.")
    if shuffle is None:
        return list(np.array_split(np.arange(n), count))
    from sklearn.model_selection import KFold

    splitter = KFold(count, shuffle=True, random_state=shuffle)
    return [test for _, test in splitter.split(np.empty(n))]


def check_class_sizes(y: Floats, count: int, names: tuple[str, ...] = ("0", "1")) -> None:
    for code, name in enumerate(names):
        if (size := int((y == code).sum())) < count:
            raise FlowcarveError(
                f"Class {name!r} has {size} members: too few for {count} stratified folds."
            )


class StratifiedFolds:
    """StratifiedKFold for a batch of binary responses.

    The folds depend on y, but only through the size of the class that appears first and each
    row's rank within its class. So they are made once for each size. A tilted response has no
    classes, and keeps the folds of the `observed` one.
    """

    def __init__(
        self, n: int, count: int, shuffle: int | None = None, observed: Floats | None = None
    ) -> None:
        self.n, self.count, self.shuffle, self.observed = n, count, shuffle, observed
        self._by_size: dict[int, Ints] = {}

    def assign(self, Y: Floats) -> Ints:
        """Each row's test fold, shape (batch, n)."""
        if self.observed is not None:
            Y = np.where(((Y == 0) | (Y == 1)).all(axis=1, keepdims=True), Y, self.observed)
        first = Y[:, :1] == Y
        rank = first.cumsum(axis=1, dtype=np.int32)
        position = np.where(first, rank - 1, rank[:, -1:] + np.arange(self.n) - rank)
        sizes, which = np.unique(rank[:, -1], return_inverse=True)
        table = np.stack([self._sorted(int(size)) for size in sizes])
        return table[which[:, None], position]

    def _sorted(self, size: int) -> Ints:
        if size not in self._by_size:
            made = self._in_order(size) if self.shuffle is None else self._shuffled(size)
            self._by_size[size] = made
        return self._by_size[size]

    def _in_order(self, size: int) -> Ints:
        """Dealing out the rows in turn gives each fold's share of a class, which it takes whole."""
        dealt = (np.arange(self.n) % self.count).astype(np.int16)
        return np.concatenate([np.sort(dealt[:size]), np.sort(dealt[size:])])

    def _shuffled(self, size: int) -> Ints:
        from sklearn.model_selection import StratifiedKFold

        splitter = StratifiedKFold(self.count, shuffle=True, random_state=self.shuffle)
        folds = np.empty(self.n, dtype=np.int16)
        # scikit-learn warns of a class smaller than `count`, as a simulated one may be.
        with _WARNINGS, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for fold, (_, test) in enumerate(splitter.split(folds, np.arange(self.n) >= size)):
                folds[test] = fold
        return folds
