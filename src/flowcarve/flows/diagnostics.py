"""Checks of a trained flow on held-out draws. None looks at an observed p-value.

A draw's pullback is its image under the flow. Its pivot is the flow's CDF at the draw, along a line
on which one coefficient's statistic varies and the others are fixed. If the flow is right,
pullbacks are standard normal and pivots are uniform. Among n draws, the Kolmogorov distance from
uniform then exceeds sqrt(log(2 / a) / 2n) with chance at most a (Dvoretzky, Kiefer and Wolfowitz,
1956).
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats
from flowcarve.models.base import Line, Model
from flowcarve.sampling.samples import Samples

if TYPE_CHECKING:
    from flowcarve.flows.flow import Flow

TOLERANCE = 0.02  # Kolmogorov distance allowed beyond sampling noise
FALSE_ALARMS = 0.02  # bounds the chance that a correct flow fails any check of a distance
STRATA = 4  # parts of theta's range that are also checked separately
NEAR = 0.9  # share of the limit at which more samples are drawn


@dataclass(frozen=True)
class Diagnostics:
    """The results of the checks on one flow.

    Attributes:
        calibration: The largest Kolmogorov distance of the pivots from uniform.
        normality: The largest Kolmogorov distance of the pullbacks' coordinates from normal, and of
            their squared lengths from chi-squared.
        limit: The distance above which a check fails.
        in_range: Whether the observed statistic lies within the training data.
        acceptance_rate: The share of simulated responses that the sampler accepted.
    """

    calibration: float
    normality: float
    limit: float
    in_range: bool
    acceptance_rate: float

    @property
    def near_failing(self) -> bool:
        """Return whether either distance is close to the limit, or over it."""
        return not max(self.calibration, self.normality) < NEAR * self.limit

    def problems(self, advice: str = 'method="auto" needs no flow') -> list[str]:
        """Return a message for each failed check, ending with the `advice`."""
        checks = {
            "the flow's pivots are not uniform on held-out draws": self.calibration <= self.limit,
            "the flow's pullback is not normal on held-out draws": self.normality <= self.limit,
            "the observed statistic lies outside the flow's training data": self.in_range,
        }
        return [f"{text}: {advice}" for text, ok in checks.items() if not ok]


def kolmogorov(values: Floats) -> float:
    """Return the largest Kolmogorov distance of any column from the uniform law."""
    ranks = (np.arange(len(values))[:, None] + 0.5) / len(values)
    return float(np.abs(np.sort(values, axis=0) - ranks).max() + 0.5 / len(values))


def inside(training: Floats, points: Floats) -> np.ndarray:
    """Return whether each point is within the training data's largest Mahalanobis distance."""
    centre = training.mean(axis=0)
    precision = np.linalg.pinv(np.atleast_2d(np.cov(training.T)))

    def distance(rows: Floats) -> Floats:
        return (((rows - centre) @ precision) * (rows - centre)).sum(axis=1)

    return distance(points) <= distance(training).max()


def held_out_pivots(flow: "Flow", held_out: Samples, line: Line) -> Floats:
    """Return each draw's pivot at its own theta, on the parallel to `line` through the draw."""
    # Integrate the density over cells on both sides of each draw, which lies at s = 0.
    half = np.geomspace(0.02, 7, 19)
    edges = np.concatenate([-half[::-1], [0], half])
    s = (edges[1:] + edges[:-1]) / 2
    count = len(held_out.statistic)
    u = (held_out.statistic[:, None] + s[:, None] * line.direction).reshape(count * len(s), -1)
    whitened_parameters = np.repeat(held_out.whitened_parameter, len(s), axis=0)
    log_density = flow.log_density(u, whitened_parameters).reshape(count, -1)
    mass = np.exp(log_density - log_density.max(axis=1, keepdims=True)) * np.diff(edges)
    return mass[:, s < 0].sum(axis=1) / mass.sum(axis=1)


def diagnose(flow: "Flow", train: Samples, held_out: Samples, model: Model) -> Diagnostics:
    """Return the diagnostics of a flow that was trained on `train`, from the held-out draws."""
    z = flow.pull(held_out.statistic, held_out.whitened_parameter)[0]
    uniforms = np.column_stack([special.ndtr(z), special.chdtr(z.shape[1], (z**2).sum(axis=1))])
    pivots = np.column_stack([held_out_pivots(flow, held_out, line) for line in model.lines])
    calibration = kolmogorov(pivots)
    # Errors at different thetas can cancel, so each quarter of theta's range is checked alone too.
    for line, column in zip(model.lines, pivots.T, strict=True):
        order = np.argsort(held_out.whitened_parameter @ line.direction)
        for part in np.array_split(column[order], STRATA):
            calibration = max(calibration, kolmogorov(part[:, None]) / STRATA**0.5)
    tests = uniforms.shape[1] + (1 + STRATA) * pivots.shape[1]
    limit = TOLERANCE + np.sqrt(np.log(2 * tests / FALSE_ALARMS) / (2 * len(z)))
    observed = np.zeros((1, model.dimension))  # statistics are measured from the observed one
    in_range = bool(inside(train.statistic, observed)[0])
    normality = kolmogorov(uniforms)
    return Diagnostics(calibration, normality, float(limit), in_range, train.acceptance_rate)
