"""Ward's and average linkage, whose regions are known in closed form.

Two clusters come out again if and only if every merge before the cut does (Gao, Bien and Witten,
2024). So each two groups that existed together must stay further apart than the last merge that
they lost to. Along a line, that is a quadratic inequality.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial import distance

from flowcarve.core.arrays import Bools, Floats, Ints, centred, stream
from flowcarve.core.errors import FlowcarveError
from flowcarve.models.base import Line
from flowcarve.selection.clustering.base import Clusterer, SamePair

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
