"""A model that is known only by its simulations, in the coordinates of `models.base`.

`models.local_fit` finds the estimate and its information. The statistic u is the change in the
weighted least-squares estimate of theta, whitened. That approximation only chooses coordinates:
the law of u is learnt, and is not taken to be normal.
"""

import numpy as np
from scipy import linalg

from flowcarve.core.arrays import Bools, Floats, Rng
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.normality import look_normal
from flowcarve.data.experiment import Experiment
from flowcarve.models.base import Line
from flowcarve.models.local_fit import local_fit
from flowcarve.models.protocols import Simulator

MOST_OUTSIDE = 4.0  # standard errors by which an estimate may lie beyond its range


class SimulatedModel(Simulator):
    """The model of a user's simulator.

    Its response is one number: 1 if a simulation makes the observed choice, and otherwise 0.

    Attributes:
        experiment: The simulator, with its observed statistic and the bounds of theta.
        weights: The matrix that turns a change of the statistic into u.
        gaps: For each entry of the statistic that takes few values, the distance between them, over
            which it is jittered. It is 0 for the other entries.
        is_normal: Whether u looks like N(whitened parameter, I) near the estimate.
    """

    def __init__(self, experiment: Experiment, rng: Rng) -> None:
        ranges = experiment.ranges
        fit = local_fit(experiment, rng)
        self.experiment = experiment
        # Nuisance parameters are not among the `reported` names. A response has the length 1.
        super().__init__(ranges.reported, fit.estimate, linalg.cholesky(fit.information), 1)
        self._check_estimates()
        self.weights = self.root @ fit.weights
        self.gaps = _gaps(fit.statistics)
        whitened_parameters = self.whitened_parameter(fit.thetas)
        # The fit's own simulations show whether u, less the parameter that made it, is N(0, I).
        errors = self._whitened(fit.statistics, rng) - whitened_parameters
        self.is_normal = look_normal(errors, whitened_parameters)

    def _check_estimates(self) -> None:
        """Raise an error if a parameter is barely identified, or estimated far out of bounds."""
        ranges = self.experiment.ranges
        errors = np.linalg.norm(self.inverse_root, axis=1)
        outside = np.abs(self.estimate - self.estimate.clip(ranges.low, ranges.high)) / errors
        for j, name in enumerate(ranges.names):
            if errors[j] > 2 * (ranges.high[j] - ranges.low[j]):
                raise FlowcarveError(
                    f"The statistic says almost nothing about {name} within its bounds. Add an "
                    "entry that does, or widen them."
                )
            if outside[j] > MOST_OUTSIDE:
                raise FlowcarveError(
                    f"No {name} within its bounds gives a statistic like the observed one, which "
                    f"suggests about {self.estimate[j]:.3g}. Widen the bounds, or check the "
                    "simulator."
                )

    def shifts(self, line: Line) -> tuple[float, float]:
        """Return the shifts on this line of the lower and upper bounds of its parameter."""
        ranges = self.experiment.ranges
        contrast = line.target.contrast
        null = line.target.null
        low, high = (float(contrast @ bounds) - null for bounds in (ranges.low, ranges.high))
        return line.shift(low), line.shift(high)

    def draws(self, whitened_parameter: Floats, rng: Rng) -> tuple[Floats, Bools]:
        """Return a draw of u at each whitened parameter, and a mask of the selected draws.

        u is NaN where the statistic is undefined.
        """
        thetas = self.estimate + whitened_parameter @ self.inverse_root.T
        statistics, selected = self.experiment.run(thetas, rng)
        return self._whitened(statistics, rng), selected

    def _whitened(self, statistics: Floats, rng: Rng) -> Floats:
        """Return u for each row of statistics, after jittering the discrete entries."""
        jitter = self.gaps * (rng.random(statistics.shape) - 0.5)
        return (statistics + jitter - self.experiment.observed) @ self.weights.T

    def simulate(self, whitened_parameter: Floats, rng: Rng) -> tuple[Floats, Floats]:
        u, selected = self.draws(whitened_parameter, rng)
        return selected[:, None].astype(float), u

    def statistics(self, Y: Floats, whitened_parameter: Floats, rng: Rng) -> Floats:
        raise NotImplementedError("Only chains ask for it, and this model has no moves.")

    def on_line(self, line: Line, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        raise NotImplementedError("A simulator cannot be held to a line.")


def _gaps(statistics: Floats) -> Floats:
    """Return the median distance to the next value for each entry that often ties, or else 0."""
    gaps = np.zeros(statistics.shape[1])
    for j, column in enumerate(statistics.T):
        values, counts = np.unique(np.round(column / column.std(), 9), return_counts=True)
        if len(values) < len(column) / 4:
            gaps[j] = column.std() * np.median(np.repeat(np.diff(values), counts[:-1]))
    return gaps
