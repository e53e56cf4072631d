"""The full model's estimates and their covariance, and the models that follow from those alone.

The full model has every kept and candidate column. Let b be its estimates, and V their covariance.
In large samples, all that the data say about the coefficients beta is in the quadratic
(b - beta)' V^-1 (b - beta). With R'R = V^-1, that is the residual sum of squares of the response
R b on the columns of R, with a known sigma of 1. So least squares can select and test terms, by
Wald's statistics, whatever produced b (Lawless and Singhal, 1978; Wang and Leng, 2007).

A contrast is a vector of weights, with one for each entry of b. A target's line is the set of
responses that differ only in that target's estimate: see `models.base`.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf
from typing import Any

import numpy as np
from scipy import linalg

from flowcarve.core.arrays import Floats
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.design import Design
from flowcarve.models.base import Line, Model, Target
from flowcarve.models.families.base import Noise
from flowcarve.models.linear import Straight
from flowcarve.models.protocols import Ray
from flowcarve.models.sandwich import by_hotelling

NORMAL = 1e5  # with more degrees of freedom than this, t is taken to be normal
SPANNED = 1e-12  # the share of an estimate's variance that is left if the others determine it
SINGULAR = (
    "The estimates' covariance is singular, so their terms cannot be told apart. Some predictors "
    "are collinear, or there are fewer clusters than columns. Give fewer predictors."
)


@dataclass(frozen=True)
class FullFit:
    """The estimates of the model with every candidate.

    Attributes:
        estimates: The vector b. If there is an intercept, it comes first, and is the linear
            predictor at the columns' means.
        covariance: The matrix V.
        degrees_of_freedom: Gives those of a contrast's standard error.
        observations: The sample size for BIC and for a lasso's penalty, or None if it is unknown.
        dispersion: The factor that turns Wald's statistic into a deviance, which for a Gaussian
            response is the residual sum of squares.
        is_sandwich: Whether each entry of V is estimated by itself, as in a sandwich, and not
            through a few variances. A test of several coefficients is then Hotelling's.
        cautions: Gives the warnings for a contrast's row of the results.
        missing_information: After imputation, gives a contrast's fraction of missing information.
        noise: What the summary says about the variance, with any notes and doubts.
        facts: Values for fields of the result's `details`.
    """

    estimates: Floats
    covariance: Floats
    degrees_of_freedom: Callable[[Floats], float] = lambda contrast: inf
    observations: int | None = None
    dispersion: float = 1.0
    is_sandwich: bool = False
    cautions: Callable[[Floats], list[str]] = lambda contrast: []
    missing_information: Callable[[Floats], float] | None = None
    noise: Noise = field(default_factory=Noise)
    facts: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of_model(cls, model: Model, observations: int, is_sandwich: bool) -> "FullFit":
        """Return the fit that one of our own models made, with its degrees of freedom."""

        def line(contrast: Floats) -> Line:
            return model.line(Target("a coefficient of the full model", contrast))

        return cls(
            model.estimate,
            model.covariance_of_estimate(),
            lambda contrast: line(contrast).degrees_of_freedom,
            observations,
            is_sandwich=is_sandwich,
            cautions=lambda contrast: model.cautions(line(contrast)),
        )

    @cached_property
    def unit(self) -> float:
        """The sigma of the least squares problem.

        It makes the mean squared residual equal to the mean deviance of the data's own rows, so
        that a lasso's penalty has its usual scale.
        """
        return float(np.sqrt(self.dispersion * len(self.estimates) / (self.observations or 1)))

    @cached_property
    def root(self) -> Floats:
        """The columns of the least squares problem: `unit` times the upper triangular R."""
        return self.unit * inverse_root(self.covariance)

    @cached_property
    def response(self) -> Floats:
        """The response of the least squares problem."""
        return self.root @ self.estimates

    def part(self, places: Sequence[int]) -> "FullFit":
        """Return the fit of these entries of b. The others become nuisance parameters."""
        part = self.mapped(np.eye(len(self.estimates))[places])
        # A product would spread a nuisance parameter's missing variance to the others.
        covariance = self.covariance[np.ix_(places, places)]
        return replace(part, estimates=self.estimates[places], covariance=covariance)

    def measured_from(self, origin: Floats, constant: float) -> "FullFit":
        """Return the fit whose intercept is `constant` plus this one's prediction at `origin`."""
        matrix = np.eye(len(self.estimates))
        matrix[0, 1:] = origin
        fit = self.mapped(matrix)
        fit.estimates[0] += constant
        return fit

    def mapped(self, matrix: Floats) -> "FullFit":
        """Return the fit of the combinations `matrix @ b`."""
        return replace(
            self,
            estimates=matrix @ self.estimates,
            covariance=matrix @ self.covariance @ matrix.T,
            degrees_of_freedom=lambda contrast: self.degrees_of_freedom(contrast @ matrix),
            cautions=lambda contrast: self.cautions(contrast @ matrix),
        )


def inverse_root(covariance: Floats) -> Floats:
    """Return the upper triangular R such that R'R is the covariance's inverse, or refuse it."""
    try:
        # With its rows and columns reversed, the lower factor is an upper one U, and U U' = V.
        upper = np.linalg.cholesky(covariance[::-1, ::-1])[::-1, ::-1]
    except np.linalg.LinAlgError:
        raise FlowcarveError(SINGULAR) from None
    if (upper.diagonal() ** 2 < SPANNED * covariance.diagonal()).any():
        raise FlowcarveError(SINGULAR)
    return linalg.solve_triangular(upper, np.eye(len(upper)))


class Wald(Straight):
    """The least-squares fit of some columns to a full fit's response.

    With all the columns, its estimates are b. With fewer, they are the best estimates given that
    the other coefficients are 0. Either way each is a contrast of b, with its own degrees of
    freedom. `dropped` counts the full model's columns that this one lacks.
    """

    is_rough = True

    def __init__(self, design: Design, fit: FullFit, dropped: int) -> None:
        super().__init__(design, fit.response, fit.unit, False, inf)
        self.fit = fit
        self.dropped = dropped

    def line(self, target: Target) -> Line:
        line = super().line(target)
        degrees_of_freedom, factor = self._allowing_for_dropped(
            self._degrees_of_freedom(line.direction)
        )
        line = self._with_degrees_of_freedom(line, degrees_of_freedom)
        line.model.sigma = factor * self.sigma  # so that it moves by its own standard errors
        return replace(line, error=factor * line.error)

    def ray(self, name: str, targets: Sequence[Target]) -> Ray:
        """Return the ray of Wald's test, with degrees of freedom from its principal components."""
        ray = super().ray(name, targets)
        gradients = np.column_stack([self._gradient(target) for target in targets])
        components = np.linalg.svd(gradients, full_matrices=False)[0].T
        each = np.array([self._degrees_of_freedom(direction) for direction in components])
        each = each.clip(max=NORMAL)
        if self.fit.is_sandwich:
            whole, factor = self._allowing_for_dropped(float(1 / np.mean(1 / each)))
            whole, scale = by_hotelling(ray, whole)
            return self._with_degrees_of_freedom(replace(ray, scale=scale / factor), whole)
        if each.min() <= 2:  # F then has no mean
            return self._with_degrees_of_freedom(ray, float(each.min()))
        # This is the F law with the same mean (Fai and Cornelius, 1996), as in R's lmerTest.
        mean = np.mean(each / (each - 2))
        return self._with_degrees_of_freedom(ray, float(2 * mean / (mean - 1)))

    def cautions(self, line: Line) -> list[str]:
        return [*self.fit.noise.doubts, *self.fit.cautions(self._contrast(line.direction))]

    def further_columns(self, line: Line) -> dict[str, float]:
        columns = {"degrees_of_freedom": line.degrees_of_freedom}
        if self.fit.missing_information:
            contrast = self._contrast(line.direction)
            columns["missing_information"] = self.fit.missing_information(contrast)
        return columns

    def _contrast(self, direction: Floats) -> Floats:
        """Return the contrast of b that the whitened statistic measures in this direction."""
        return self.basis @ direction @ self.fit.root / self.fit.unit

    def _degrees_of_freedom(self, direction: Floats) -> float:
        return self.fit.degrees_of_freedom(self._contrast(direction))

    def _allowing_for_dropped(self, degrees_of_freedom: float) -> tuple[float, float]:
        """Return the degrees of freedom that are left, and the factor on the standard error.

        Setting k coefficients to 0 regresses the others' estimates on theirs. If V is a sandwich
        on m degrees of freedom, that regression is itself estimated. As in an analysis of
        covariance, the variance is then m (m - 1) / ((m - k) (m - k - 1)) times what V says.
        """
        whole = degrees_of_freedom
        if not (self.fit.is_sandwich and self.dropped and 2 < whole < NORMAL):
            return whole, 1.0
        left = max(whole - self.dropped, 2)
        return left, float(np.sqrt(whole * (whole - 1) / (left * (left - 1))))

    def _with_degrees_of_freedom(self, line: Any, degrees_of_freedom: float) -> Any:
        """Return the line or the ray, in a copy of this model that has these degrees of freedom.

        The selector divides by the same standard error as the test. So it is Student's law itself
        that the selection truncates, and `inference.student` takes that law from the line's model.
        """
        model = copy(self)
        model.degrees_of_freedom = degrees_of_freedom if degrees_of_freedom < NORMAL else inf
        return replace(line, model=model, degrees_of_freedom=model.degrees_of_freedom)
