"""The linear model when the errors have unequal variances, or come in clusters.

Their covariance S is estimated from the largest model's residuals e and hat matrix H. For single
rows it is diag(e^2 / (1 - h)), which is HC2 (MacKinnon and White, 1985). For a cluster it is r r',
with r = (I - H)^-1 e on its rows, which is CR3 (Bell and McCaffrey, 2002).

An estimate eta'y then has variance eta' S eta. Moving y along S eta changes that estimate, and
nothing that is uncorrelated with it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flowcarve.core.arrays import Floats, Ints
from flowcarve.data.design import Design
from flowcarve.errors import FlowcarveError
from flowcarve.models.base import Line, Target
from flowcarve.models.hotelling import wishart_freedom
from flowcarve.models.linear import TOO_MANY_COLUMNS, Straight
from flowcarve.models.protocols import Ray
from flowcarve.models.residuals import Residuals

FITTED_EXACTLY = 1 - 1e-8  # a leverage
LEAST_FREEDOM = 1.0  # of a test of several columns
MOST_UNSEEN = 0.1  # of an estimate's variance, before its row is flagged
UNSEEN = (
    "it rests on a row or cluster that the largest model fits exactly, so its robust error is a "
    "guess: merge or drop rare levels"
)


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
        rest = self.fit.sigma**2 * self.unseen @ (self.unseen.T @ V)
        return self.residuals[:, None] * sums[self.labels] + rest


class Sandwich(Straight):
    """It says how estimates vary, but not how to simulate a whole response."""

    def __init__(
        self, design: Design, y: Floats, errors: Covariance, intercept: bool, freedom: float
    ) -> None:
        super().__init__(design, y, errors.fit.sigma, intercept, freedom)
        self.errors, self.paces = errors, errors.times(self.basis) / self.sigma
        self.covariance = self.basis.T @ self.paces / self.sigma  # of u

    def line(self, target: Target) -> Line:
        line = super().line(target)
        if not (factor := self._spread(line.direction)) > 1e-7:
            raise FlowcarveError(
                f"The residuals are 0 in the rows that {line.name} rests on, so it has no robust "
                "standard error."
            )
        return replace(line, error=line.error * factor)

    def ray(self, name: str, targets: Sequence[Target]) -> Ray:
        """With the law of Hotelling's T^2: see `models.hotelling`."""
        ray = super().ray(name, targets)
        whole = min(self.errors.freedom(self.basis @ self.axes(targets)[0]), self.freedom)
        if (freedom := whole - len(targets) + 1) < LEAST_FREEDOM:
            raise FlowcarveError(TOO_MANY_COLUMNS)
        return replace(ray, freedom=freedom, scale=float(np.sqrt(freedom / whole)))

    def cautions(self, line: Line) -> list[str]:
        unseen = np.linalg.norm(self.errors.unseen.T @ (self.basis @ line.direction))
        return [UNSEEN] if (unseen / self._spread(line.direction)) ** 2 > MOST_UNSEEN else []

    def _pace(self, direction: Floats) -> Floats:
        return self.paces @ direction / self._spread(direction)

    def _covariance(self, axes: Floats) -> Floats:
        return axes.T @ self.covariance @ axes

    def _spread(self, direction: Floats) -> float:
        """The robust standard error, as a multiple of the ordinary one."""
        return float(np.sqrt(np.abs(direction @ self.covariance @ direction)))
