"""A network for the chance of selection, which trains in a stack as a flow does.

The chance is a product of sigmoids, since a selection is usually several conditions at once. Each
has a linear part, which suits a flat boundary, and a share of a small network, which bends it.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, silu

from flowcarve.core.arrays import Floats, Rng
from flowcarve.flows.stack import Architecture

GAIN = 3.0  # a hard boundary needs steep sigmoids, which small steps would be slow to reach


@dataclass(frozen=True)
class Chance(Architecture):
    """Its one feature is 1 for a draw that was selected. `bins` counts the sigmoids."""

    def networks(self) -> list[list[tuple[int, int]]]:
        k, h, m = self.whitened_parameter, self.hidden, self.bins
        return [[(h, k), (h, 1), (h, h), (h, 1), (m, h), (m, 1), (m, k)]]

    def initial(self, rng: Rng) -> Floats:
        k, h = self.whitened_parameter, self.hidden
        scales = k**-0.5, 1.0, h**-0.5, 0.1, 0.1 * h**-0.5, 0.0, 0.1 * k**-0.5
        shapes = self.networks()[0]
        parts = [c * rng.standard_normal(math.prod(s)) for c, s in zip(scales, shapes, strict=True)]
        parts[5] += 3 / GAIN
        return np.concatenate(parts).astype(np.float32)

    def log_chance(self, parameters: Tensor, inputs: Tensor) -> Tensor:
        """(stack, context, batch) in, and (stack, batch) out."""
        (w,) = self._layers(parameters)
        hidden = silu(torch.baddbmm(w[1], w[0], inputs))
        hidden = silu(torch.baddbmm(w[3], w[2], hidden))
        return logsigmoid(GAIN * (torch.baddbmm(w[5], w[4], hidden) + w[6] @ inputs)).sum(dim=1)

    def log_density(self, parameters: Tensor, x: Tensor, whitened_parameter: Tensor) -> Tensor:
        log_chance = self.log_chance(parameters, whitened_parameter)
        return torch.where(x[:, 0] > 0, log_chance, (1e-12 - log_chance.expm1()).log())
