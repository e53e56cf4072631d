"""All that has one entry a row, as numbers. `analysis.inputs` builds and checks it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from flowcarve.core.arrays import Floats, Ints
from flowcarve.errors import FlowcarveError


@dataclass(frozen=True)
class Design:
    """Features, shape (n, d), without the intercept.

    By default they are named x0, x1 and so on, and each is a term of its own.
    """

    matrix: Floats
    names: tuple[str, ...] = ()
    terms: tuple[str, ...] = ()  # of each column

    def __post_init__(self) -> None:
        names = self.names or tuple(f"x{j}" for j in range(self.matrix.shape[1]))
        object.__setattr__(self, "names", names)
        object.__setattr__(self, "terms", self.terms or names)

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


@dataclass(frozen=True)
class Response:
    """y as a family has read it."""

    values: Floats
    classes: Any = None  # the user's values that are coded 0, 1, ..., if it has classes
    whole: bool = False  # the user's values are counts, in a type for whole numbers
    times: Floats | None = None  # of a survival response, whose values only code them

    @property
    def class_names(self) -> tuple[str, ...]:
        return () if self.classes is None else tuple(map(str, self.classes))


@dataclass(frozen=True)
class Data:
    X: Design
    response: Response
    offset: Floats | None = None
    offset_name: str = ""
    clusters: Ints | None = None  # numbered from 0

    @property
    def y(self) -> Floats:
        return self.response.values
