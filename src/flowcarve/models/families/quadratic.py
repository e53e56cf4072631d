"""The family that selects and tests from a full fit's estimates and covariance alone.

It serves imputed data, mixed models, and fits that other programs made. No user names it: it stands
in for the response's own family. `models.full_fit` explains the least squares problem that it
solves, whose response has one entry for each estimate.

The selectors hand it columns with an entry for each row of the data. Each such column is a
combination of the fitted ones, so it has a counterpart in that problem. `fixed` has the columns
that are in every model, with any intercept first.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import linalg, sparse

from flowcarve.core.arrays import Floats, Ints, independent, project_out, standardise
from flowcarve.core.whitening import PLAIN
from flowcarve.data.design import Design, Response
from flowcarve.models.base import Model
from flowcarve.models.families.base import Family, LinearPredictor, Noise
from flowcarve.models.full_fit import FullFit, Wald
from flowcarve.models.randomisation import Spread
from flowcarve.solvers.base import LassoSolver, Penalty, Screener, Stepper
from flowcarve.solvers.folds import Folds

if TYPE_CHECKING:  # it imports numba
    from flowcarve.solvers.kernels.steps import Search

COUNTLESS = 10**9  # stands for a sample size that is unknown


def fitted_columns(family: Family) -> Ints:
    """Return the places of the columns of X that the full model has: all but the collinear ones."""
    X = standardise(family.whitening.centred(family.data.X.matrix), centre=False)
    return np.flatnonzero(independent(X / np.sqrt(len(X))))


@dataclass(frozen=True, kw_only=True)
class QuadraticFamily(Family):
    """A family that knows the response only through a full fit.

    Attributes:
        own: The response's own family, whose words and link it takes.
        fit: The fit of any intercept, and of the `fitted_columns`.
    """

    own: Family
    fit: FullFit

    is_quadratic = True

    @classmethod
    def of(cls, own: Family, fit: FullFit) -> "QuadraticFamily":
        """Return the family that stands in for `own`, given its full fit."""
        family = cls(own.data, own.intercept, own=own, fit=fit)
        for name in ("words", "is_linear", "has_baseline"):
            object.__setattr__(family, name, getattr(own, name))
        return family

    @staticmethod
    def read(given: Any) -> Response:
        raise NotImplementedError("The response's own family reads it.")

    @property
    def observed(self) -> Floats:
        return self.fit.response

    @property
    def facts(self) -> dict[str, Any]:
        return {"by_estimates": True, **self.fit.facts}

    @property
    def is_sandwich(self) -> bool:
        return self.own.is_sandwich

    def most_columns(self, fitted: int) -> float:
        return inf  # the full model has been fitted already

    def observations(self) -> int:
        return self.fit.observations or COUNTLESS

    def mean(self, eta: Floats) -> Floats:
        return self.own.mean(eta)

    def noise(self, largest: Floats) -> Noise:
        return self.fit.noise

    def spread(self, noise: Noise, largest: Floats) -> Spread:
        return self.fit.unit * sparse.eye_array(len(self.observed))

    def model(self, design: Design, noise: Noise, largest: Floats) -> Model:
        columns = replace(design, matrix=self._counterparts(design.matrix))
        return Wald(columns, self.fit, self._dropped(design))

    def predictor(
        self, model: Model, design: Design, noise: Noise, largest: Floats
    ) -> LinearPredictor:
        if not self.intercept:
            return LinearPredictor(model)
        intercept = Design(self.fit.root[:, :1], ("the intercept",))
        slopes = replace(design, matrix=self._centred_counterparts(design.matrix))
        origin = design.matrix.mean(axis=0)
        whole = Wald(intercept.beside(slopes), self.fit, self._dropped(design))
        return LinearPredictor(whole, origin)

    def lasso(self, X: Floats, folds: Folds | None, penalty: Penalty) -> LassoSolver:
        from flowcarve.solvers.lasso_squared import squared_solver  # numba is slow to import

        kept = np.sqrt(len(self.observed)) * np.linalg.qr(self._counterparts(penalty.kept))[0]
        penalty = replace(penalty, kept=kept, whitening=PLAIN)
        return squared_solver(self._counterparts(X), None, False, penalty)

    def stepper(self, X: Floats, fixed: Floats, search: "Search") -> Stepper:
        from flowcarve.solvers.steps_squared import SquaredSteps  # numba is slow to import

        return SquaredSteps(*self._units(X, fixed), search, PLAIN, sigma=self.fit.unit)

    def screener(self, X: Floats, fixed: Floats, starts: Ints, largest: Floats) -> Screener:
        """Return the screener that gives the log p-value of each term's chi-squared statistic."""
        from flowcarve.solvers.kernels.steps import KNOWN_SIGMA, log_f_tails  # numba is slow

        blocks = np.split(self._units(X, fixed)[0], starts[1:-1], axis=1)
        bases = np.hstack([np.linalg.qr(block)[0] for block in blocks]) / self.fit.unit

        def log_p_values(Y: Floats) -> Floats:
            statistics = np.add.reduceat((Y @ bases) ** 2, starts[:-1], axis=1)
            return log_f_tails(statistics / KNOWN_SIGMA, np.diff(starts), KNOWN_SIGMA)

        return log_p_values

    def _dropped(self, design: Design) -> int:
        """Return how many of the fitted columns this design lacks."""
        return len(self._factors[1]) - len(design.names)

    def _units(self, X: Floats, fixed: Floats) -> tuple[Floats, Floats]:
        """Return X's counterparts, of length 1 and orthogonal to `fixed`'s, and their basis."""
        basis = np.linalg.qr(self._counterparts(fixed[:, int(self.intercept) :]))[0]
        rest = project_out(self._counterparts(X), basis)
        return rest / np.linalg.norm(rest, axis=0), basis

    def _counterparts(self, Z: Floats) -> Floats:
        """Return the columns that stand for those of Z, with any intercept fitted beside them.

        An intercept's column is 0 but for its first entry, so fitting it sets that entry to 0.
        """
        columns = self._centred_counterparts(Z)
        columns[: len(columns) - len(self._factors[1])] = 0
        return columns

    def _centred_counterparts(self, Z: Floats) -> Floats:
        """Return the columns of the least squares problem that stand for Z less its means."""
        Q, R = self._factors
        combinations = linalg.solve_triangular(R, Q.T @ self.whitening.centred(Z))
        return self.fit.root[:, -len(R) :] @ combinations

    @cached_property
    def _factors(self) -> tuple[Floats, Floats]:
        """The QR factors of the centred columns that were fitted."""
        X = self.data.X.matrix[:, fitted_columns(self)]
        return np.linalg.qr(self.whitening.centred(X))
