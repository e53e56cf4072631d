"""A flow of one feature, which applies the CDF of a normal mixture and then the normal quantile.

It is the map of Ho et al. (2019, arXiv:1902.00275). Its density is smooth, and so has truer tails
than a spline's. That matters because the tails are what a selection keeps.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr, ndtri

from flowcarve.core.arrays import Floats, Rng
from flowcarve.flows.stack import Architecture

LEAST_SD = 0.1  # the floor on a component's standard deviation


@dataclass(frozen=True)
class Mixture(Architecture):
    """The architecture of a mixture of `bins` normals.

    A network of the whitened parameter gives their weights, means and standard deviations.

    The field `whitened_parameter` is the number of that network's inputs, and `hidden` is the width
    of its one hidden layer. Several flows are evaluated at once, as a stack. So `parameters` has
    shape (stack, size), and the data have shape (stack, features, batch).
    """

    def networks(self) -> list[list[tuple[int, int]]]:
        """Return the shapes of the hidden layer's weights and biases, then of the output's."""
        h = self.hidden
        outputs = 3 * self.bins
        return [[(h, self.whitened_parameter), (h, 1), (outputs, h), (outputs, 1)]]

    def initial(self, rng: Rng) -> Floats:
        """Return starting parameters at which the map is close to the identity."""
        parameters = super().initial(rng)
        # The last entries are the output's biases: for the weights, the means, and the log standard
        # deviations. The output's weights start at 0, so these alone set the mixture.
        parameters[-2 * self.bins : -self.bins] = np.linspace(-0.8, 0.8, self.bins)  # the means
        parameters[-self.bins :] = -0.3  # the log standard deviations
        return parameters

    def _components(
        self, parameters: Tensor, x: Tensor, whitened_parameter: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return each normal's log weight, x in its standard units, and its standard deviation."""
        (w,) = self._layers(parameters)  # the arrays that `networks` lists, in that order
        raw = torch.baddbmm(w[3], w[2], torch.baddbmm(w[1], w[0], whitened_parameter).tanh())
        logits, means, log_sds = raw.chunk(3, dim=1)
        sds = LEAST_SD + log_sds.exp()
        return logits.log_softmax(dim=1), (x - means) / sds, sds

    def log_density(self, parameters: Tensor, x: Tensor, whitened_parameter: Tensor) -> Tensor:
        log_weights, z, sds = self._components(parameters, x, whitened_parameter)
        terms = (log_weights - z * z / 2 - sds.log()).clamp_min(-60)  # exp is slow further down
        return terms.logsumexp(dim=1) - math.log(2 * math.pi) / 2

    def pull(
        self, parameters: Tensor, x: Tensor, whitened_parameter: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return x mapped to a standard normal, and the log of the map's derivative."""
        log_weights, z, _ = (
            part.double() for part in self._components(parameters, x, whitened_parameter)
        )
        # These are the logs of the mixture's probabilities below x and above it.
        below, above = ((log_weights + log_ndtr(sign * z)).logsumexp(dim=1) for sign in (1, -1))
        # Take the quantile from the smaller tail, which keeps its precision.
        smaller_tail = below.minimum(above).clamp_min(-700).exp()
        image = (above - below).sign() * ndtri(smaller_tail)
        log_normal = -(image**2 + math.log(2 * math.pi)) / 2
        return image[:, None], self.log_density(parameters, x, whitened_parameter) - log_normal

    def push(
        self, parameters: Tensor, z: Tensor, whitened_parameter: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Raise NotImplementedError, since the map has no inverse in closed form."""
        raise NotImplementedError("The map has no inverse in closed form, and nothing needs one.")
