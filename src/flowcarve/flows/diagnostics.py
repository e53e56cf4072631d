"""Checks of a trained flow on draws that it has never seen. None looks at a p-value.

If the flow is right, each pivot is uniform. Among n draws, the Kolmogorov distance from uniform
then exceeds sqrt(log(2 / a) / 2n) with chance at most a (Dvoretzky, Kiefer and Wolfowitz, 1956).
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
FALSE_ALARMS = 0.02
STRATA = 4
NEAR = 0.9  # share of the limit at which more samples are drawn


@dataclass(frozen=True)
class Diagnostics:
    """`calibration` and `normality` are Kolmogorov distances; they fail above `limit`."""

    calibration: float
    normality: float
    limit: float
    in_range: bool
    acceptance_rate: float

    @property
    def near_failing(self) -> bool:
        return not max(self.calibration, self.normality) < NEAR * self.limit

    def problems(self, advice: str = 'method="auto" needs no flow') -> list[str]:
        checks = {
            "the flow's pivots are not uniform on held-out draws": self.calibration <= self.limit,
            "the flow's pullback is not normal on held-out draws": self.normality <= self.limit,
            "the observed statistic lies outside the flow's training data": self.in_range,
        }
        return [f"{text}: {advice}" for text, ok in checks.items() if not ok]


def kolmogorov(values: Floats) -> float:
    """The largest distance from uniform of any column."""
    ranks = (np.arange(len(values))[:, None] + 0.5) / len(values)
    return float(np.abs(np.sort(values, axis=0) - ranks).max() + 0.5 / len(values))


def inside(training: Floats, points: Floats) -> np.ndarray:
    """Whether each point is no further from the training data's centre than they are."""
    centre = training.mean(axis=0)
    precision = np.linalg.pinv(np.atleast_2d(np.cov(training.T)))

    def distance(rows: Floats) -> Floats:
        return (((rows - centre) @ precision) * (rows - centre)).sum(axis=1)

    return distance(points) <= distance(training).max()


def held_out_pivots(flow: "Flow", held_out: Samples, line: Line) -> Floats:
    """Each draw's pivot on its own line at its own theta: uniform if the flow is right."""
    half = np.geomspace(0.02, 7, 19)
    edges = np.concatenate([-half[::-1], [0], half])
    s, count = (edges[1:] + edges[:-1]) / 2, len(held_out.statistic)
    u = (held_out.statistic[:, None] + s[:, None] * line.direction).reshape(count * len(s), -1)
    mass = flow.log_density(u, np.repeat(held_out.whitened_parameter, len(s), axis=0)).reshape(
        count, -1
    )
    mass = np.exp(mass - mass.max(axis=1, keepdims=True)) * np.diff(edges)
    return mass[:, s < 0].sum(axis=1) / mass.sum(axis=1)


def diagnose(flow: "Flow", train: Samples, held_out: Samples, model: Model) -> Diagnostics:
    z = flow.pull(held_out.statistic, held_out.whitened_parameter)[0]
    uniforms = np.column_stack([special.ndtr(z), special.chdtr(z.shape[1], (z**2).sum(axis=1))])
    pivots = np.column_stack([held_out_pivots(flow, held_out, line) for line in model.lines])
    calibration = kolmogorov(pivots)
    # Errors at different thetas can cancel, so each quarter of theta's range is checked alone too.
    for line, column in zip(model.lines, pivots.T, strict=True):
        for part in np.array_split(
            column[np.argsort(held_out.whitened_parameter @ line.direction)], STRATA
        ):
            calibration = max(calibration, kolmogorov(part[:, None]) / STRATA**0.5)
    tests = uniforms.shape[1] + (1 + STRATA) * pivots.shape[1]
    limit = TOLERANCE + np.sqrt(np.log(2 * tests / FALSE_ALARMS) / (2 * len(z)))
    in_range = bool(inside(train.statistic, np.zeros((1, model.dimension)))[0])
    normality = kolmogorov(uniforms)
    return Diagnostics(calibration, normality, float(limit), in_range, train.acceptance_rate)
