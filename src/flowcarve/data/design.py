"""The numbers of a regression: the design matrix, the response, and the other values of each row.

`Design` holds the features, of shape (n, d), and `Response` holds y, of shape (n,). `Data` joins
them with any offset, weights and groups. `analysis.prepare` builds and checks all three.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from flowcarve.core.arrays import Floats, Ints, centred
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.whitening import Whitening


@dataclass(frozen=True)
class Design:
    """A matrix of features, without the intercept.

    Attributes:
        matrix: The features, of shape (n, d).
        names: The name of each column. By default they are x0, x1 and so on.
        terms: The term of each column. By default each column is a term of its own.
        limit: A fixed part of the linear predictor, which stands in for columns whose estimates are
            infinite. That happens when a column separates some rows, as a level with no events
            does. It is far from 0 in those rows, and 0 in the others.
    """

    matrix: Floats
    names: tuple[str, ...] = ()
    terms: tuple[str, ...] = ()
    limit: Floats | float = 0.0

    def __post_init__(self) -> None:
        names = self.names or tuple(f"x{j}" for j in range(self.matrix.shape[1]))
        object.__setattr__(self, "names", names)
        object.__setattr__(self, "terms", self.terms or names)

    def column(self, name: str) -> Floats:
        """Return the column that has this name."""
        return self.matrix[:, self.names.index(name)]

    def part(self, columns: Ints) -> "Design":
        """Return the design of the columns at these positions, with no `limit`."""
        names = tuple(self.names[j] for j in columns)
        terms = tuple(self.terms[j] for j in columns)
        return Design(self.matrix[:, columns], names, terms)

    def beside(self, other: "Design") -> "Design":
        """Return the design of these columns followed by the other's, with no `limit`."""
        names = self.names + other.names
        terms = self.terms + other.terms
        return Design(np.hstack([self.matrix, other.matrix]), names, terms)


def factorise(design: Design, intercept: bool) -> tuple[Floats, Floats]:
    """Return the QR factors of the features, which are centred if there is an intercept.

    The diagonal of R is positive. Refuses a constant or collinear feature, and names it.
    """
    Z = design.matrix
    if Z.shape[1] + intercept > len(Z):
        raise FlowcarveError(
            f"{Z.shape[1]} terms were selected: too many to fit to {len(Z)} rows. Select fewer."
        )
    centred = Z - Z.mean(axis=0) if intercept else Z
    Q, R = np.linalg.qr(centred)
    lengths = np.linalg.norm(centred, axis=0)
    is_constant = lengths <= 1e-13 * np.linalg.norm(Z, axis=0)
    if is_constant.any():
        raise FlowcarveError(
            f"The selected term {design.names[is_constant.argmax()]!r} is constant. Remove it."
        )
    # R's diagonal has the length of what the earlier columns leave unexplained in each column.
    dependent = np.abs(R.diagonal()) < 1e-10 * lengths
    if dependent.any():
        j = int(dependent.argmax())
        # Regress column j on the earlier ones, to name those that it depends on.
        shares = np.abs(solve_triangular(R[:j, :j], R[:j, j])) * lengths[:j] / lengths[j]
        others = ", ".join(repr(design.names[k]) for k in np.flatnonzero(shares > 1e-6))
        raise FlowcarveError(
            f"The selected term {design.names[j]!r} is a duplicate of, or collinear with, "
            f"{others}, so their coefficients are not defined. Remove one of them."
        )
    signs = np.sign(R.diagonal())
    return Q * signs, R * signs[:, None]


def refuse_spanned(X: Design, whitening: Whitening, effects: str) -> None:
    """Refuse a predictor that the effects fit exactly, since no model can give it a coefficient.

    The effects are those of groups of rows, such as the levels of an absorbed factor. `whitening`
    weights the rows by its `roots` and removes the effects. The message calls them `effects`.
    """
    assert whitening.roots is not None
    lengths_before = np.linalg.norm(whitening.roots[:, None] * centred(X.matrix), axis=0)
    spanned = np.linalg.norm(whitening.columns(X.matrix), axis=0) < 1e-7 * lengths_before
    if spanned.any():
        names = ", ".join(repr(X.names[j]) for j in np.flatnonzero(spanned)[:8])
        raise FlowcarveError(
            f"{effects} span {names}, so no coefficient can be found for that. Leave it out of the "
            "predictors."
        )


@dataclass(frozen=True)
class Response:
    """The response y, as a family has read it.

    Attributes:
        values: One number for each row.
        classes: The user's values that are coded 0, 1, ..., if the response has classes.
        whole: Whether the user's values are counts in an integer type.
        times: The times of a survival response. Its `values` only code them: each is the rank of
            its time, from 1, and is negative if the row is censored.
        entries: If a survival response has start times, the number of distinct `times` up to each
            row's start. The row is at risk only at the times whose ranks are above that.
        trials: The trials of a grouped binomial response, whose `values` are shares of successes.
        scales: What each row of a linear response was multiplied by, to weight it.
    """

    values: Floats
    classes: Any = None
    whole: bool = False
    times: Floats | None = None
    entries: Ints | None = None
    trials: Floats | None = None
    scales: Floats | None = None

    @property
    def class_names(self) -> tuple[str, ...]:
        """Return the classes as text, or an empty tuple if there are none."""
        return () if self.classes is None else tuple(map(str, self.classes))

    def take(self, rows: Ints) -> "Response":
        """Return these rows, with any weighting undone. Survival times are ranked afresh."""
        unweighted = self.values if self.scales is None else self.values / self.scales
        values = unweighted[rows]
        entries = _taken(self.entries, rows)
        if self.times is not None:
            stops, ranks = np.unique(np.abs(values), return_inverse=True)
            values = np.copysign(ranks + 1.0, values)
            entries = None if entries is None else np.searchsorted(stops, entries, side="right")
        times = _taken(self.times, rows)
        trials = _taken(self.trials, rows)
        return Response(values, self.classes, self.whole, times, entries, trials)


@dataclass(frozen=True, eq=False)
class RandomEffect:
    """Some columns whose coefficients vary between groups, and may be correlated with each other.

    Attributes:
        group: The name of the grouping, such as "site" or "site:ward".
        labels: The group of each row, numbered from 0.
        columns: The columns, among which a random intercept is a column of ones.
    """

    group: str
    labels: Ints
    columns: Design


@dataclass(frozen=True)
class Data:
    """Everything in a regression that has one entry for each row, as numbers.

    Attributes:
        X: The predictors.
        response: The response.
        offset: A known part of the linear predictor.
        offset_name: What the offset is called.
        clusters: The cluster of each row. All groups are numbered from 0.
        weights: The weights as they were given, all above 0.
        strata: The stratum of each row.
        absorbed: The group of each row, for each absorbed factor, by its name.
        random: The random effects of a mixed model.
    """

    X: Design
    response: Response
    offset: Floats | None = None
    offset_name: str = ""
    clusters: Ints | None = None
    weights: Floats | None = None
    strata: Ints | None = None
    absorbed: dict[str, Ints] = field(default_factory=dict)
    random: tuple[RandomEffect, ...] = ()

    @property
    def y(self) -> Floats:
        """Return the values of the response."""
        return self.response.values

    def weighted(self) -> "Data":
        """Return the data with a linear response multiplied by the square roots of the weights.

        The weights are first scaled to a mean of 1.
        """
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
            random=tuple(
                RandomEffect(
                    effect.group,
                    _renumbered(effect.labels, rows),
                    replace(effect.columns, matrix=effect.columns.matrix[rows]),
                )
                for effect in self.random
            ),
        )
        return taken if self.response.scales is None else taken.weighted()

    def whitening(self, intercept: bool) -> Whitening:
        """Return what takes the weights and the absorbed effects out of a least squares fit.

        It acts on the rows, and is not the whitening of a statistic. Its weights are the user's
        weights times any binomial trials, scaled to a mean of 1.
        """
        parts = [part for part in (self.weights, self.response.trials) if part is not None]
        if not parts and not self.absorbed:
            return Whitening(intercept)
        weights = np.prod([np.ones(len(self.y)), *parts], axis=0)
        return Whitening(intercept, np.sqrt(weights / weights.mean()), (*self.absorbed.values(),))


def _taken(values: Any, rows: Ints) -> Any:
    return None if values is None else values[rows]


def _renumbered(labels: Any, rows: Ints) -> Any:
    """Return the labels of these rows, numbered from 0 again, or None if there are no labels."""
    return None if labels is None else np.unique(labels[rows], return_inverse=True)[1]
