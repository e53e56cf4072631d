"""Scan a line with a selector's quick twin, and let the selector itself confirm what it found."""

from dataclasses import replace

import numpy as np

from flowcarve.core.arrays import Floats, Rng
from flowcarve.errors import FlowcarveError
from flowcarve.families.model import Line
from flowcarve.inference.direct import exact_law
from flowcarve.inference.law import LineLaw
from flowcarve.sampling.problem import Problem

NARROWEST = 0.002  # in standard errors. A narrower piece is not checked, unless it is the observed.


def confirmed_law(problem: Problem, line: Line, level: float, rng: Rng) -> LineLaw | None:
    """None if there is no twin, or if the selector differs from it on this line."""
    if problem.twin is None:
        return None
    try:
        law = exact_law(replace(problem, selector=problem.twin), line, level, rng)
        points = _checkpoints(law.edges)
        if (problem.probe(line, points, rng)[0] == np.isfinite(law.at(points))).all():
            return law
    except FlowcarveError:  # if it is the selector's fault, its own scan will raise it again
        pass
    problem.selector.differs_from_twin = True
    return None


def _checkpoints(edges: Floats) -> Floats:
    """A point in each piece, and one on each side of the two boundaries nearest the estimate."""
    finite = edges[1:-1]
    closed = np.concatenate([1.1 * finite[:1] - 1, finite, 1.1 * finite[-1:] + 1])
    low, high = closed[:-1], closed[1:]
    middles = ((low + high) / 2)[(high - low > NARROWEST) | (low * high == 0)]
    nearest = np.concatenate([finite[finite < 0][-1:], finite[finite > 0][:1]])
    return np.concatenate([middles, nearest - NARROWEST, nearest + NARROWEST])
