"""The selection probability on a line, as a conditional flow estimates it.

Write s for the position on the line and t for the target's shift (see `models.base`). Selection
multiplies the density by a factor that is free of t, so the selective density is q(s | t) = g(s)
exp(t s) / Z(t). The flow therefore need only be evaluated at a few anchors t_k inside its training
data. Their densities are pooled by the multiple-histogram equations (Ferrenberg and Swendsen,
1989):

    g(s) = sum_k q(s | t_k) / sum_k (exp(t_k s) / Z(t_k)).
"""

import numpy as np

from flowcarve.core.arrays import Floats
from flowcarve.flows.fitting import FittedFlow
from flowcarve.inference.law import LineLaw, midpoints, through, truncated
from flowcarve.inference.selection_probability import FlowEstimate, grid
from flowcarve.inference.student import studentised
from flowcarve.models.base import Line

ANCHORS = 7
# Far from its training data, a deep affine flow overflows. Its log density there is raised to this.
LEAST_LOG_DENSITY = -1e5


def line_density(fit: FittedFlow, line: Line, whitened_parameters: Floats, s: Floats) -> Floats:
    """Return the flow's log density at each whitened parameter (rows) and position (columns)."""
    u = np.tile(np.outer(s, line.direction), (len(whitened_parameters), 1))
    repeated = whitened_parameters.repeat(len(s), axis=0)
    flows = fit.flow, *fit.companions
    log_density = np.mean([flow.log_density(u, repeated) for flow in flows], axis=0)
    return log_density.reshape(len(whitened_parameters), len(s))


def log_total(values: Floats, axis: int) -> Floats:
    """Return log(sum(exp(values))) along an axis, which is kept with a length of 1."""
    top = values.max(axis=axis, keepdims=True)
    return top + np.log(np.exp(values - top).sum(axis=axis, keepdims=True))


def flow_probability(fit: FittedFlow, line: Line, edges: Floats) -> FlowEstimate:
    """Return the flow's estimate of the selection probability in the cells between `edges`."""
    s = midpoints(edges)
    log_width = np.log(np.nan_to_num(np.diff(edges), posinf=1.0))
    first, last = np.quantile(fit.train.whitened_parameter @ line.direction, [0.04, 0.96])
    whitened_parameters = line.anchors(np.linspace(first, last, ANCHORS))
    density = np.fmax(line_density(fit, line, whitened_parameters, s), LEAST_LOG_DENSITY)
    density -= log_total(density + log_width, 1)
    pooled = log_total(density, 0)
    tilt = np.outer(whitened_parameters @ line.direction, s)
    # Solve the multiple-histogram equations by updating log g and each log Z(t_k) in turn.
    normaliser = log_total(tilt - s**2 / 2 + log_width, 1)
    for _ in range(60):
        log_g = pooled - log_total(tilt - normaliser, 0)
        normaliser = log_total(log_g + tilt + log_width, 1)
    least, low, high, greatest = np.quantile(
        fit.train.statistic @ line.direction, [0, 0.02, 0.98, 1]
    )
    return FlowEstimate(log_g[0] + s**2 / 2, (s > low) & (s < high), (least, greatest))


def law_of(estimate: FlowEstimate, line: Line) -> LineLaw:
    """Return the law that a flow's estimate gives, if that was made on the line's own `grid`.

    A flow's density is positive everywhere, so it leaks across a hard edge of the selection. At an
    interval's far end the tilt makes that leak outweigh the rest, and the interval is too short. So
    the law has no mass beyond the training draws, unless the observed position is itself out there.
    """
    least, greatest = estimate.support
    support = truncated(least if least < 0 else -np.inf, greatest if greatest > 0 else np.inf)
    law = through(midpoints(grid(line)), estimate.log_weight).times(support)
    return studentised(law, line.model.degrees_of_freedom)


def flow_law(fit: FittedFlow, line: Line) -> LineLaw:
    """Return the law on a line by the flow alone, with no call of the selector."""
    return law_of(flow_probability(fit, line, grid(line)), line)
