"""A neural network for the probability of selection.

The probability is a product of sigmoids, since a selection is usually several conditions at once.
Each sigmoid's argument has a linear part, which suits a flat boundary, and an output of a small
network, which curves it. Several such networks train side by side in a stack, as flows do.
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
    """A classifier of whether a draw is selected, with the interface of a flow.

    Its one feature is 1 for a draw that was selected, and otherwise 0. The inputs that it predicts
    from take the place of the whitened parameter. `bins` counts the sigmoids.

    The field `whitened_parameter` is thus the number of inputs, and `hidden` is the width of each
    hidden layer. `parameters` has a row for each network of the stack.
    """

    def networks(self) -> list[list[tuple[int, int]]]:
        """Return the shapes of three layers' weights and biases, then of the linear part."""
        k = self.whitened_parameter
        h = self.hidden
        m = self.bins
        return [[(h, k), (h, 1), (h, h), (h, 1), (m, h), (m, 1), (m, k)]]

    def initial(self, rng: Rng) -> Floats:
        """Return random starting parameters, at which each sigmoid is close to 1."""
        k = self.whitened_parameter
        h = self.hidden
        # These are the standard deviations of the arrays that `networks` lists, in that order.
        scales = k**-0.5, 1.0, h**-0.5, 0.1, 0.1 * h**-0.5, 0.0, 0.1 * k**-0.5
        shapes = self.networks()[0]
        parts = [c * rng.standard_normal(math.prod(s)) for c, s in zip(scales, shapes, strict=True)]
        parts[5] += 3 / GAIN  # the sigmoids' biases
        return np.concatenate(parts).astype(np.float32)

    def log_chance(self, parameters: Tensor, inputs: Tensor) -> Tensor:
        """Return the log probability of selection, with shape (stack, batch).

        `inputs` has shape (stack, inputs, batch).
        """
        (w,) = self._layers(parameters)  # the arrays that `networks` lists, in that order
        hidden = silu(torch.baddbmm(w[1], w[0], inputs))
        hidden = silu(torch.baddbmm(w[3], w[2], hidden))
        logits = GAIN * (torch.baddbmm(w[5], w[4], hidden) + w[6] @ inputs)
        return logsigmoid(logits).sum(dim=1)

    def log_density(self, parameters: Tensor, x: Tensor, whitened_parameter: Tensor) -> Tensor:
        """Return the Bernoulli log-likelihood of each draw's indicator x."""
        log_chance = self.log_chance(parameters, whitened_parameter)
        # The second branch is log(1 - chance), kept finite where the chance is 1.
        return torch.where(x[:, 0] > 0, log_chance, (1e-12 - log_chance.expm1()).log())
