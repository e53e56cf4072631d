"""The linear model when the errors have unequal variances, or come in clusters.

Their covariance S is estimated from the largest model's residuals e and hat matrix H. For single
rows it is diag(e^2 / (1 - h)), which is HC2 (MacKinnon and White, 1985). For a cluster it is r r',
with r = (I - H)^-1 e on its rows, which is CR3 (Bell and McCaffrey, 2002).

An estimate eta'y then has variance eta' S eta. Moving y along S eta changes that estimate, and
nothing that is uncorrelated with it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flowcarve.core.arrays import Floats, Ints, Rng
from flowcarve.data.design import Design
from flowcarve.errors import FlowcarveError
from flowcarve.models.base import Line, Ray
from flowcarve.models.hotelling import wishart_freedom
from flowcarve.models.linear import TOO_MANY_COLUMNS, Gaussian
from flowcarve.models.residuals import Residuals

FITTED_EXACTLY = 1 - 1e-8  # a leverage
LEAST_FREEDOM = 1.0  # of a test of several columns
MOST_UNSEEN = 0.1  # of an estimate's variance, before its row is flagged


@dataclass(frozen=True)
class Covariance:
    """Rows with one label are a cluster. The columns of `unseen` are orthonormal.

    They are the directions within one cluster or row that the largest model fits exactly. The
    residuals say nothing of those, so they get the average variance.
    """

    fit: Residuals
    labels: Ints
    inflate: Callable[[Floats], Floats]  # undoes what the fit takes from columns of residuals
    unseen: Floats

    @classmethod
    def of_rows(cls, fit: Residuals) -> "Covariance":
        rows, exact = np.arange(len(fit.y)), fit.leverages > FITTED_EXACTLY
        factors = ~exact / np.sqrt(np.where(exact, 1, 1 - fit.leverages))
        return cls(fit, rows, lambda V: factors[:, None] * V, 1.0 * (rows[:, None] == rows[exact]))

    @classmethod
    def of_clusters(cls, fit: Residuals, labels: Ints) -> "Covariance":
        parts, unseen = [], []
        for rows in np.split(np.argsort(labels), np.cumsum(np.bincount(labels))[:-1]):
            directions, values, _ = np.linalg.svd(fit.basis[rows], full_matrices=False)
            exact = values**2 > FITTED_EXACTLY
            leverages = values[~exact] ** 2
            parts.append((rows, directions[:, ~exact], leverages / (1 - leverages)))
            for direction in directions[:, exact].T:
                unseen.append(np.bincount(rows, direction, len(labels)))

        def inflate(V: Floats) -> Floats:
            inflated = V.copy()
            for rows, seen, gains in parts:
                inflated[rows] += (seen * gains) @ (seen.T @ V[rows])
            return inflated

        return cls(fit, labels, inflate, np.array(unseen, dtype=float).reshape(-1, len(labels)).T)

    @property
    def sigma(self) -> float:
        return self.fit.sigma

    @cached_property
    def residuals(self) -> Floats:
        return self.inflate(self.fit.values[:, None])[:, 0]

    def freedom(self, V: Floats) -> float:
        """The degrees of freedom of V' S V."""
        unseen = self.unseen.T @ V
        return wishart_freedom(self.inflate(V), self.fit.basis, self.labels, unseen.T @ unseen)

    def times(self, V: Floats) -> Floats:
        """S V."""
        sums = np.column_stack([np.bincount(self.labels, self.residuals * v) for v in V.T])
        rest = self.sigma**2 * self.unseen @ (self.unseen.T @ V)
        return np.asarray(self.residuals[:, None] * sums[self.labels] + rest)


class Sandwich(Gaussian):
    """It has lines and rays. It cannot simulate whole responses, so it serves no flow."""

    def __init__(
        self, design: Design, y: Floats, errors: Covariance, *, intercept: bool, freedom: float
    ) -> None:
        super().__init__(design, y, errors.sigma, intercept=intercept, freedom=freedom)
        self.errors, self.moves = errors, errors.times(self.basis) / errors.sigma
        self.covariance = self.basis.T @ self.moves / errors.sigma  # of u
        for j, line in enumerate(self.lines):
            if not (factor := self._spread(line)) > 1e-7:
                raise FlowcarveError(
                    f"The residuals are 0 in the rows that {line.name} rests on, so it has no "
                    "robust standard error."
                )
            self.lines[j] = replace(line, error=line.error * factor)

    def on_line(self, line: Line, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        return self.y + np.outer(s, self.moves @ line.direction / self._spread(line)), s

    def ray(self, columns: Ints, name: str) -> Ray:
        """With the law of Hotelling's T^2: see `models.hotelling`."""
        ray, own = super().ray(columns, name), self._own_part(columns).matrix
        whole = min(self.errors.freedom(own), self.freedom)
        if (freedom := whole - len(columns) + 1) < LEAST_FREEDOM:
            raise FlowcarveError(TOO_MANY_COLUMNS)
        return replace(ray, freedom=freedom, scale=float(np.sqrt(freedom / whole)))

    def line_cautions(self, line: Line) -> list[str]:
        unseen = np.linalg.norm(self.errors.unseen.T @ (self.basis @ line.direction))
        if (unseen / self._spread(line)) ** 2 <= MOST_UNSEEN:
            return []
        return [
            "it rests on a row or cluster that the largest model fits exactly, so its robust "
            "error is a guess: merge or drop rare levels"
        ]

    def _score_covariance(self) -> Floats:
        return np.asarray(self.covariance)

    def _spread(self, line: Line) -> float:
        """The robust standard error, as a multiple of the ordinary one."""
        return float(np.sqrt(np.abs(line.direction @ self.covariance @ line.direction)))
