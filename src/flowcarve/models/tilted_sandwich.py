"""The tilted scan with robust or clustered errors.

A tilted scan shifts the observed response along a target's line, and simulates nothing: see
`models.tilted`. Here each line divides the log-likelihood by its own factor: the sandwich's
variance of its score, over the model's.

The response follows the fitted means, plus a straight drift that turns its direction into S h,
where S is the sandwich's covariance of y and h'y is the score. As in `models.sandwich`, that leaves
fixed all that is uncorrelated with the score.

S is used through a square root, which turns standard normal "draws" into changes in y. There is a
draw for each cluster, and then one for each "unseen" direction, which the largest model fits
exactly. `errors.moves` multiplies by that root, and `errors.draws` by its transpose.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, Rng
from flowcarve.core.errors import FlowcarveError
from flowcarve.models.base import Line, Target
from flowcarve.models.conditional_monte_carlo import ConditionalMonteCarlo
from flowcarve.models.linear import TOO_MANY_COLUMNS
from flowcarve.models.row_scores import RowScores
from flowcarve.models.sandwich import by_hotelling, no_error
from flowcarve.models.score_covariance import ScoreCovariance
from flowcarve.models.tilted import Tilted, TiltedRay
from flowcarve.solvers.likelihood import Observed, sensitivities

NUDGE = 1e-3  # standard errors, over which the path's own direction is measured


class TiltedSandwich(Tilted):
    """A tilted model whose variances come from a sandwich estimate.

    The naive answers have the plain sandwich of the selected model, as other programs do.

    Attributes:
        errors: The sandwich estimate S, from the largest model.
        gradients: The matrix such that the whitened score changes by (the change in y) @ gradients.
        half: A root of the whitened score's covariance, which is `half.T @ half`.
        own_scores: The rows' scores at the selected model.
        usual_half: The same as `half`, for the plain sandwich of the selected model.
    """

    def __init__(
        self, fitted: ConditionalMonteCarlo, errors: ScoreCovariance, degrees_of_freedom: float
    ) -> None:
        super().__init__(fitted, degrees_of_freedom=degrees_of_freedom)
        fit = self.fit
        self.errors = errors
        self.gradients = sensitivities(fitted.likelihood, fit.eta)[:, None] * fit.features
        self.half = errors.draws(self.gradients)
        self.own_scores = RowScores(Observed(fitted.likelihood, fit.y), fit.eta)
        self.usual_half = self.own_scores.by_cluster(fit.features, errors.linear.labels)

    def line(self, target: Target) -> Line:
        line = super().line(target)
        # Without Satterthwaite's rule, every line has the whole model's degrees of freedom.
        if not self.errors.linear.satterthwaite:
            return line
        degrees_of_freedom = self.errors.degrees_of_freedom(
            self.gradients @ line.direction[:, None]
        )
        return replace(line, degrees_of_freedom=min(degrees_of_freedom, self.degrees_of_freedom))

    def inflation(self, name: str, axes: Floats, direction: Floats) -> float:
        """Return the factor on the variance of the length on these axes, in this `direction`.

        For a single axis it is the sandwich's variance of that whitened score.
        """
        values = np.linalg.svd(self.half @ axes, compute_uv=False)
        if not values[0] > 1e-7:
            raise no_error(name)
        if len(values) < axes.shape[1] or values[-1] < 1e-5 * values[0]:
            raise FlowcarveError(TOO_MANY_COLUMNS)
        draws = self._draws(axes, direction)
        return float(1 / (draws @ draws))

    def classical(self, line: Line) -> tuple[float, float]:
        return line.estimate, float(np.linalg.norm(self.usual_half @ self._gradient(line.target)))

    def cautions(self, line: Line) -> list[str]:
        squares = (self.half @ line.direction) ** 2
        unseen = squares[self.errors.clusters :].sum() / squares.sum()
        weights = self.own_scores.whitened(self.fit.features @ line.direction[:, None])[:, 0]
        return super().cautions(line) + self.errors.linear.cautions(weights, unseen)

    def on_line(self, line: Line, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        Y = super().on_line(line, s, rng)[0]
        # S may be set to give only the standard errors, and not the direction in which y moves.
        if not self.errors.linear.steers:
            return Y, s
        nudges = np.outer([NUDGE, -NUDGE], self.fit.features @ line.direction)
        ahead, behind = self.fitted.tilts(nudges)
        # For one unit of the score: the move along S h, less the move that the plain tilt makes.
        drift = self.errors.moves(self._draws_of(line)) - (ahead - behind) / (2 * NUDGE)
        score_changes = (Y - self.fit.y) @ (self.gradients @ line.direction)
        return Y + np.outer(score_changes, drift), s

    def draws_for(self, line: Line, pace: Floats) -> Floats:
        return float(pace @ self.gradients @ line.direction) * self._draws_of(line)

    def ray(self, name: str, targets: Sequence[Target]) -> TiltedRay:
        """Return the ray, with the law of Hotelling's T^2. Its naive test is Wald's."""
        ray = super().ray(name, targets)
        whole = min(
            self.errors.degrees_of_freedom(self.gradients @ ray.axes), self.degrees_of_freedom
        )
        degrees_of_freedom, scale = by_hotelling(ray, whole)
        whitened = ray.axes.T @ self.root @ self.estimate
        wald = np.linalg.lstsq((self.usual_half @ ray.axes).T, whitened)[0]
        usual = float(special.chdtrc(ray.size, wald @ wald))
        return replace(ray, degrees_of_freedom=degrees_of_freedom, scale=scale, usual_p_value=usual)

    def _covariance(self, axes: Floats) -> Floats:
        half = self.half @ axes
        return half.T @ half

    def _draws_of(self, line: Line) -> Floats:
        """Return the shortest draws that move the scores by one unit along the line."""
        return self._draws(line.own_axes, line.direction)

    def _draws(self, axes: Floats, direction: Floats) -> Floats:
        """Return the shortest draws that move the scores on these axes by `direction`.

        `ScoreCovariance.moves` turns draws into a change in the response.
        """
        return np.linalg.lstsq((self.half @ axes).T, axes.T @ direction)[0]
