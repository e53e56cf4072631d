"""All that has one entry a row, as numbers. `analysis.prepare` builds and checks it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from flowcarve.core.arrays import Floats, Ints, centred
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.whitening import Whitening


@dataclass(frozen=True)
class Design:
    """Features, shape (n, d), without the intercept.

    By default they are named x0, x1 and so on, and each is a term of its own.

    A `limit` is a fixed part of the linear predictor. It stands in for columns whose estimates are
    infinite: it is far out in the rows that they separate, and 0 in the others.
    """

    matrix: Floats
    names: tuple[str, ...] = ()
    terms: tuple[str, ...] = ()  # of each column
    limit: Floats | float = 0.0

    def __post_init__(self) -> None:
        names = self.names or tuple(f"x{j}" for j in range(self.matrix.shape[1]))
        object.__setattr__(self, "names", names)
        object.__setattr__(self, "terms", self.terms or names)

    def column(self, name: str) -> Floats:
        return self.matrix[:, self.names.index(name)]

    def part(self, columns: Ints) -> "Design":
        names, terms = (tuple(each[j] for j in columns) for each in (self.names, self.terms))
        return Design(self.matrix[:, columns], names, terms)

    def beside(self, other: "Design") -> "Design":
        names, terms = self.names + other.names, self.terms + other.terms
        return Design(np.hstack([self.matrix, other.matrix]), names, terms)


def factorise(design: Design, intercept: bool) -> tuple[Floats, Floats]:
    """QR of the features, centred if there is an intercept. Refuses collinear ones by name."""
    Z = design.matrix
    if Z.shape[1] + intercept > len(Z):
        raise FlowcarveError(f"{Z.shape[1]} terms were selected: too many to fit to {len(Z)} rows.")
    centred = Z - Z.mean(axis=0) if intercept else Z
    Q, R = np.linalg.qr(centred)
    lengths = np.linalg.norm(centred, axis=0)
    flat = lengths <= 1e-13 * np.linalg.norm(Z, axis=0)
    if flat.any():
        raise FlowcarveError(
            f"The selected term {design.names[flat.argmax()]!r} is constant. Remove it."
        )
    dependent = np.abs(R.diagonal()) < 1e-10 * lengths
    if dependent.any():
        j = int(dependent.argmax())
        shares = np.abs(solve_triangular(R[:j, :j], R[:j, j])) * lengths[:j] / lengths[j]
        others = ", ".join(repr(design.names[k]) for k in np.flatnonzero(shares > 1e-6))
        raise FlowcarveError(
            f"The selected term {design.names[j]!r} is a duplicate of, or collinear with, "
            f"{others}, so their coefficients are not defined. Remove one of them."
        )
    signs = np.sign(R.diagonal())
    return Q * signs, R * signs[:, None]


def refuse_spanned(X: Design, whitening: Whitening, effects: str) -> None:
    """A predictor that `effects` fit exactly has no coefficient in any model."""
    assert whitening.roots is not None
    before = np.linalg.norm(whitening.roots[:, None] * centred(X.matrix), axis=0)
    spanned = np.linalg.norm(whitening.columns(X.matrix), axis=0) < 1e-7 * before
    if spanned.any():
        names = ", ".join(repr(X.names[j]) for j in np.flatnonzero(spanned)[:8])
        raise FlowcarveError(
            f"{effects} span {names}, so no coefficient can be found for that. Leave it out of the "
            "predictors."
        )


@dataclass(frozen=True)
class Response:
    """y as a family has read it."""

    values: Floats
    classes: Any = None  # the user's values that are coded 0, 1, ..., if it has classes
    whole: bool = False  # the user's values are counts, in a type for whole numbers
    times: Floats | None = None  # of a survival response, whose values only code them
    entries: Ints | None = None  # if it has start times: the rank of the last time up to each
    trials: Floats | None = None  # of a binomial response, whose values are shares of successes
    scales: Floats | None = None  # which a linear response was multiplied by, to weight it

    @property
    def class_names(self) -> tuple[str, ...]:
        return () if self.classes is None else tuple(map(str, self.classes))

    def take(self, rows: Ints) -> "Response":
        """Return these rows, with any weighting undone. Survival times are ranked afresh."""
        values = (self.values if self.scales is None else self.values / self.scales)[rows]
        entries = _taken(self.entries, rows)
        if self.times is not None:
            stops, ranks = np.unique(np.abs(values), return_inverse=True)
            values = np.copysign(ranks + 1.0, values)
            entries = None if entries is None else np.searchsorted(stops, entries, side="right")
        times, trials = _taken(self.times, rows), _taken(self.trials, rows)
        return Response(values, self.classes, self.whole, times, entries, trials)


@dataclass(frozen=True)
class Data:
    """Labels are numbered from 0."""

    X: Design
    response: Response
    offset: Floats | None = None
    offset_name: str = ""
    clusters: Ints | None = None
    weights: Floats | None = None  # as they were given, and all above 0
    strata: Ints | None = None
    absorbed: dict[str, Ints] = field(default_factory=dict)

    @property
    def y(self) -> Floats:
        return self.response.values

    def weighted(self) -> "Data":
        """With a linear response multiplied by the roots of the weights, whose mean is made 1."""
        if self.weights is None:
            return self
        scales = np.sqrt(self.weights / self.weights.mean())
        return replace(self, response=Response(self.y * scales, scales=scales))

    def take(self, rows: Ints) -> "Data":
        """Return these rows of every field. Labels are numbered from 0 again."""
        limit = self.X.limit[rows] if isinstance(self.X.limit, np.ndarray) else self.X.limit
        taken = Data(
            X=replace(self.X, matrix=self.X.matrix[rows], limit=limit),
            response=self.response.take(rows),
            offset=_taken(self.offset, rows),
            offset_name=self.offset_name,
            clusters=_renumbered(self.clusters, rows),
            weights=_taken(self.weights, rows),
            strata=_renumbered(self.strata, rows),
            absorbed={name: _renumbered(labels, rows) for name, labels in self.absorbed.items()},
        )
        return taken if self.response.scales is None else taken.weighted()

    def whitening(self, intercept: bool) -> Whitening:
        """Its weights count any trials, and have a mean of 1."""
        parts = [each for each in (self.weights, self.response.trials) if each is not None]
        if not parts and not self.absorbed:
            return Whitening(intercept)
        weights = np.prod([np.ones(len(self.y)), *parts], axis=0)
        return Whitening(intercept, np.sqrt(weights / weights.mean()), (*self.absorbed.values(),))


def _taken(values: Any, rows: Ints) -> Any:
    return None if values is None else values[rows]


def _renumbered(labels: Any, rows: Ints) -> Any:
    return None if labels is None else np.unique(labels[rows], return_inverse=True)[1]
