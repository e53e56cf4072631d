"""Coupling flows, evaluated for a whole stack of independent flows at once.

A coupling layer keeps some features as they are, and moves the others by monotone maps. A network
of the kept features and the whitened parameter (see `models.base`) sets those maps. The features
are rotated between layers, so that each has its turn to move.

Each flow's parameters are one row of a matrix of shape (stack, size). Data have shape (stack,
features, batch).
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad, relu, silu, softplus

from flowcarve.core.arrays import Floats, Rng
from flowcarve.core.file_format import stored
from flowcarve.flows.recipes import Recipe

BOUND = 4.0  # the map is the identity outside [-BOUND, BOUND]
NARROWEST = 2e-3  # the least width or height of a bin, as a share of the spline's range
UNIT = math.log(math.e - 1)  # softplus(UNIT) = 1


def spline(x: Tensor, raw: Tensor, inverse: bool = False) -> tuple[Tensor, Tensor]:
    """Return the image of x under a monotone rational-quadratic spline, and its log-derivative.

    The spline is that of Durkan et al. (2019, arXiv:1906.04032). x has shape (stack, m, batch), and
    the unconstrained parameters `raw` have shape (stack, m, 3 * bins - 1, batch). They give the
    bins' widths and heights, and the slopes at the inner knots. Zeros give the identity.
    """
    bins = (raw.shape[2] + 1) // 3
    sizes, slopes = raw.split([2 * bins, bins - 1], dim=2)
    shares = sizes.unflatten(2, (2, bins)).softmax(dim=3)
    # A product with this matrix is a cumulative sum that starts at 0, and faster than cumsum.
    steps = torch.ones(bins + 1, bins, dtype=x.dtype, device=x.device).tril(-1)
    floor = NARROWEST * steps.sum(dim=1, keepdim=True)
    knots = (steps * (2 * BOUND * (1 - bins * NARROWEST))) @ shares + (2 * BOUND * floor - BOUND)
    inside = x.clamp(-BOUND, BOUND)
    with torch.no_grad():  # find the bin that holds each x
        index = (inside.unsqueeze(2) >= knots[:, :, int(inverse), 1:-1]).sum(dim=2, keepdim=True)
        ends = torch.cat([index, index + 1], dim=2)
    corners = knots.gather(3, ends.unsqueeze(2).expand(-1, -1, 2, -1, -1))
    # The bin runs from (x0, y0) to (x1, y1), with slopes d0 and d1 at its ends.
    x0, x1, y0, y1 = corners.flatten(2, 3).unbind(2)
    d0, d1 = softplus(pad(slopes, (0, 0, 1, 1)).gather(2, ends) + UNIT).unbind(2)
    width, height = x1 - x0, y1 - y0
    slope = height / width
    curvature = d0 + d1 - 2 * slope
    # t is the position within the bin, from 0 to 1. For the inverse it solves a quadratic.
    if inverse:
        rise = inside - y0
        a = height * (slope - d0) + rise * curvature
        b = height * d0 - rise * curvature
        t = 2 * slope * rise / (b + (b * b + 4 * a * slope * rise).clamp_min(0).sqrt())
    else:
        t = (inside - x0) / width
    middle = t * (1 - t)
    square = t * t
    divisor = slope + curvature * middle
    top = d1 * square + 2 * slope * middle + d0 * (1 - t) ** 2
    log_slope = (top * (slope / divisor) ** 2).log()
    if inverse:
        return x0 + t * width + (x - inside), -log_slope
    return y0 + height * (slope * square + d0 * middle) / divisor + (x - inside), log_slope


@stored("Architecture")
@dataclass(frozen=True)
class Architecture:
    """The form of a flow. Its methods take the parameters as an argument.

    `kind` is one of:

    - "affine": RealNVP. Scale and shift each come from a network with one ReLU layer.
    - "spline": couplings that shift and scale, then apply a spline.
    - "bare": one spline, whose knots depend on the whitened parameter alone. For one feature.

    Attributes:
        features: The dimension of the statistic.
        whitened_parameter: The dimension of the whitened parameter, which is 0 at a fixed null.
        layers: The number of coupling layers.
        hidden: The width of each network's hidden layer.
        bins: The number of pieces in each spline.
        reference: The law that the flow maps to, as in `Recipe`.
    """

    kind: str
    features: int
    whitened_parameter: int
    layers: int
    hidden: int
    bins: int
    reference: str = "normal"

    @classmethod
    def of(cls, recipe: Recipe, features: int, whitened_parameter: int) -> "Architecture":
        """Return the architecture that the recipe asks for, at these dimensions."""
        is_bare = features == 1 and recipe.coupling == "affine"
        kind = "bare" if is_bare else recipe.coupling
        layers = 1 if is_bare else recipe.layers
        return cls(
            kind, features, whitened_parameter, layers, recipe.hidden, recipe.bins, recipe.reference
        )

    @property
    def kept(self) -> int:
        """Return the number of features that each coupling layer leaves unchanged."""
        return self.features // 2

    def networks(self) -> list[list[tuple[int, int]]]:
        """Return the shapes of each network's two weights and two biases, in the order of use."""
        moved = self.features - self.kept
        h = self.hidden
        # For each network of a layer, its number of outputs for each moved feature.
        outputs = {"affine": [1, 1], "spline": [3 * self.bins + 1], "bare": [3 * self.bins - 1]}
        layer = [
            [(h, self.kept + self.whitened_parameter), (h, 1), (moved * k, h), (moved * k, 1)]
            for k in outputs[self.kind]
        ]
        return layer * self.layers

    def initial(self, rng: Rng) -> Floats:
        """Return starting parameters for the identity map: random hidden layers, zero outputs."""
        parts = []
        for first, bias, last, offset in self.networks():
            parts.append(rng.standard_normal(math.prod(first)) / math.sqrt(max(first[1], 1)))
            parts.append(0.5 * rng.standard_normal(bias[0]))
            parts.append(np.zeros(math.prod(last) + offset[0]))
        return np.concatenate(parts).astype(np.float32)

    def pull(
        self, parameters: Tensor, x: Tensor, whitened_parameter: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return data x mapped to the reference law, and the log-determinant (stack, batch)."""
        log_determinant = torch.zeros_like(x[:, 0])
        for weights in self._layers(parameters):
            kept, moved = x[:, : self.kept], x[:, self.kept :]
            inputs = torch.cat([kept, whitened_parameter], 1)
            moved, log_slope = self._couple(weights, inputs, moved, False)
            x = torch.cat([moved, kept], dim=1)
            log_determinant = log_determinant + log_slope.sum(dim=1)
        return x.roll(self.kept * self.layers, dims=1), log_determinant

    def push(
        self, parameters: Tensor, z: Tensor, whitened_parameter: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return reference values z mapped back to data, and the log-determinant."""
        log_determinant = torch.zeros_like(z[:, 0])
        cut = self.features - self.kept
        z = z.roll(-self.kept * self.layers, dims=1)
        for weights in reversed(self._layers(parameters)):
            moved, kept = z[:, :cut], z[:, cut:]
            inputs = torch.cat([kept, whitened_parameter], 1)
            moved, log_slope = self._couple(weights, inputs, moved, True)
            z = torch.cat([kept, moved], dim=1)
            log_determinant = log_determinant + log_slope.sum(dim=1)
        return z, log_determinant

    def reference_mean(self, whitened_parameter: Tensor) -> Tensor | float:
        """Return the mean of the reference law, whose covariance is the identity.

        Before selection, the whitened statistic has the whitened parameter as its mean, or 0 at a
        null. The "normal" reference always has mean 0.
        """
        if self.reference == "preselection" and self.whitened_parameter:
            return whitened_parameter
        return 0.0

    def log_density(self, parameters: Tensor, x: Tensor, whitened_parameter: Tensor) -> Tensor:
        """Return the log density of each draw x, with shape (stack, batch)."""
        z, log_determinant = self.pull(parameters, x, whitened_parameter)
        distance = (z - self.reference_mean(whitened_parameter)).square().sum(dim=1)
        return log_determinant - 0.5 * (distance + self.features * math.log(2 * math.pi))

    def _layers(self, parameters: Tensor) -> list[list[Tensor]]:
        """Return the parameters split into each layer's weights and biases."""
        shapes = [shape for network in self.networks() for shape in network]
        pieces = parameters.split([math.prod(shape) for shape in shapes], dim=1)
        views = [p.reshape(len(p), *shape) for p, shape in zip(pieces, shapes, strict=True)]
        per_layer = len(views) // self.layers
        return [views[i : i + per_layer] for i in range(0, len(views), per_layer)]

    def _network(self, weights: list[Tensor], inputs: Tensor) -> Tensor:
        """Return the output of the one-hidden-layer network given by the first four weights."""
        hidden = torch.baddbmm(weights[1], weights[0], inputs)
        activation = silu if self.kind == "spline" else relu
        return torch.baddbmm(weights[3], weights[2], activation(hidden))

    def _couple(
        self, weights: list[Tensor], inputs: Tensor, x: Tensor, inverse: bool
    ) -> tuple[Tensor, Tensor]:
        """Return x moved by one coupling layer or its inverse, and the log-derivatives."""
        raw = self._network(weights, inputs)
        if self.kind == "affine":
            scale = softplus(raw + UNIT)
            shift = self._network(weights[4:], inputs)
            if inverse:
                return (x - shift) / scale, -scale.log()
            return scale * x + shift, scale.log()
        raw = raw.unflatten(1, (x.shape[1], -1))
        if self.kind == "bare":
            return spline(x, raw, inverse)
        raw, affine = raw.split([3 * self.bins - 1, 2], dim=2)
        shift = affine[:, :, 0]
        log_scale = 2 * torch.tanh(affine[:, :, 1] / 4)
        if inverse:
            x, log_slope = spline(x, raw, True)
            return x * (-log_scale).exp() - shift, log_slope - log_scale
        x, log_slope = spline((x + shift) * log_scale.exp(), raw)
        return x, log_slope + log_scale
