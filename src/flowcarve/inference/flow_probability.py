"""The selection weight on a line, read from a conditional flow.

Selection multiplies the density by a weight that is free of theta: q(s | t) = g(s) exp(t s) / Z(t).
So the flow is evaluated only at anchors t_k near its training data, and their densities are pooled
by the multiple-histogram equations (Ferrenberg and Swendsen, 1989):

    g(s) = sum_k q(s | t_k) / sum_k (exp(t_k s) / Z(t_k)).
"""

import numpy as np

from flowcarve.core.arrays import Floats
from flowcarve.flows.fitting import FittedFlow
from flowcarve.inference.law import midpoints
from flowcarve.inference.selection_probability import FlowEstimate
from flowcarve.models.base import Line

ANCHORS = 7


def line_density(fit: FittedFlow, line: Line, whitened_parameters: Floats, s: Floats) -> Floats:
    """The flow's log density at each context (rows) and position (columns)."""
    u = np.tile(np.outer(s, line.direction), (len(whitened_parameters), 1))
    return fit.flow.log_density(u, whitened_parameters.repeat(len(s), axis=0)).reshape(
        len(whitened_parameters), len(s)
    )


def log_total(values: Floats, axis: int) -> Floats:
    top = values.max(axis=axis, keepdims=True)
    return top + np.log(np.exp(values - top).sum(axis=axis, keepdims=True))


def flow_probability(fit: FittedFlow, line: Line, edges: Floats) -> FlowEstimate:
    s = midpoints(edges)
    log_width = np.log(np.nan_to_num(np.diff(edges), posinf=1.0))
    first, last = np.quantile(fit.train.whitened_parameter @ line.direction, [0.04, 0.96])
    whitened_parameters = line.anchors(np.linspace(first, last, ANCHORS))
    density = line_density(fit, line, whitened_parameters, s)
    density -= log_total(density + log_width, 1)
    pooled, tilt = log_total(density, 0), np.outer(whitened_parameters @ line.direction, s)
    # The multiple-histogram equations: each anchor's normaliser follows from the pooled weight.
    normaliser = log_total(tilt - s**2 / 2 + log_width, 1)
    for _ in range(60):
        base_density = pooled - log_total(tilt - normaliser, 0)
        normaliser = log_total(base_density + tilt + log_width, 1)
    low, high = np.quantile(fit.train.statistic @ line.direction, [0.02, 0.98])
    return FlowEstimate(base_density[0] + s**2 / 2, (s > low) & (s < high))
