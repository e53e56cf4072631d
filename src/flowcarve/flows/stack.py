"""Coupling flows, evaluated for a whole stack of independent flows at once.

Each flow's parameters are one row of a matrix (stack, size). Data are (stack, features, batch).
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
NARROWEST = 2e-3
UNIT = math.log(math.e - 1)  # softplus(UNIT) = 1


def spline(x: Tensor, raw: Tensor, inverse: bool = False) -> tuple[Tensor, Tensor]:
    """The monotone rational-quadratic spline (Durkan et al. 2019, arXiv:1906.04032).

    It maps x (stack, m, batch) by raw parameters (stack, m, 3 * bins - 1, batch), and
    returns the image and its log-derivative. Zero parameters give the identity.
    """
    bins = (raw.shape[2] + 1) // 3
    sizes, slopes = raw.split([2 * bins, bins - 1], dim=2)
    shares = sizes.unflatten(2, (2, bins)).softmax(dim=3)
    # A product with this matrix is a cumulative sum that starts at 0, and faster than cumsum.
    steps = torch.ones(bins + 1, bins, dtype=x.dtype, device=x.device).tril(-1)
    floor = NARROWEST * steps.sum(dim=1, keepdim=True)
    knots = (steps * (2 * BOUND * (1 - bins * NARROWEST))) @ shares + (2 * BOUND * floor - BOUND)
    inside = x.clamp(-BOUND, BOUND)
    with torch.no_grad():
        index = (inside.unsqueeze(2) >= knots[:, :, int(inverse), 1:-1]).sum(dim=2, keepdim=True)
        ends = torch.cat([index, index + 1], dim=2)
    corners = knots.gather(3, ends.unsqueeze(2).expand(-1, -1, 2, -1, -1))
    x0, x1, y0, y1 = corners.flatten(2, 3).unbind(2)
    d0, d1 = softplus(pad(slopes, (0, 0, 1, 1)).gather(2, ends) + UNIT).unbind(2)
    width, height = x1 - x0, y1 - y0
    slope = height / width
    correction = d0 + d1 - 2 * slope
    if inverse:
        rise = inside - y0
        a, b = height * (slope - d0) + rise * correction, height * d0 - rise * correction
        t = 2 * slope * rise / (b + (b * b + 4 * a * slope * rise).clamp_min(0).sqrt())
    else:
        t = (inside - x0) / width
    middle, square = t * (1 - t), t * t
    divisor = slope + correction * middle
    top = d1 * square + 2 * slope * middle + d0 * (1 - t) ** 2
    log_slope = (top * (slope / divisor) ** 2).log()
    if inverse:
        return x0 + t * width + (x - inside), -log_slope
    return y0 + height * (slope * square + d0 * middle) / divisor + (x - inside), log_slope


@stored("Architecture")
@dataclass(frozen=True)
class Architecture:
    """`kind` is one of:

    - "affine": RealNVP. Scale and shift each come from a network with one ReLU layer.
    - "spline": couplings that shift and scale, then apply a spline.
    - "bare": one spline, whose knots depend on the context alone. For one feature.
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
        bare = features == 1 and recipe.coupling == "affine"
        kind, layers = ("bare", 1) if bare else (recipe.coupling, recipe.layers)
        return cls(
            kind, features, whitened_parameter, layers, recipe.hidden, recipe.bins, recipe.reference
        )

    @property
    def kept(self) -> int:
        return self.features // 2

    def networks(self) -> list[list[tuple[int, int]]]:
        """The shapes of each network's two weights and two biases, in the order of use."""
        moved, h = self.features - self.kept, self.hidden
        outputs = {"affine": [1, 1], "spline": [3 * self.bins + 1], "bare": [3 * self.bins - 1]}
        layer = [
            [(h, self.kept + self.whitened_parameter), (h, 1), (moved * k, h), (moved * k, 1)]
            for k in outputs[self.kind]
        ]
        return layer * self.layers

    def initial(self, rng: Rng) -> Floats:
        """Random hidden layers and zero outputs: the identity map."""
        parts = []
        for first, bias, last, offset in self.networks():
            parts.append(rng.standard_normal(math.prod(first)) / math.sqrt(max(first[1], 1)))
            parts.append(0.5 * rng.standard_normal(bias[0]))
            parts.append(np.zeros(math.prod(last) + offset[0]))
        return np.concatenate(parts).astype(np.float32)

    def pull(
        self, parameters: Tensor, x: Tensor, whitened_parameter: Tensor
    ) -> tuple[Tensor, Tensor]:
        """From data to reference, with the log-determinant (stack, batch)."""
        total = torch.zeros_like(x[:, 0])
        for weights in self._layers(parameters):
            kept, moved = x[:, : self.kept], x[:, self.kept :]
            moved, log_slope = self._couple(
                weights, torch.cat([kept, whitened_parameter], 1), moved, False
            )
            x, total = torch.cat([moved, kept], dim=1), total + log_slope.sum(dim=1)
        return x.roll(self.kept * self.layers, dims=1), total

    def push(
        self, parameters: Tensor, z: Tensor, whitened_parameter: Tensor
    ) -> tuple[Tensor, Tensor]:
        """From reference to data, with the log-determinant."""
        total, cut = torch.zeros_like(z[:, 0]), self.features - self.kept
        z = z.roll(-self.kept * self.layers, dims=1)
        for weights in reversed(self._layers(parameters)):
            moved, kept = z[:, :cut], z[:, cut:]
            moved, log_slope = self._couple(
                weights, torch.cat([kept, whitened_parameter], 1), moved, True
            )
            z, total = torch.cat([kept, moved], dim=1), total + log_slope.sum(dim=1)
        return z, total

    def reference_mean(self, whitened_parameter: Tensor) -> Tensor | float:
        """Before selection the whitened statistic is N(context, I), and N(0, I) at a null."""
        return (
            whitened_parameter
            if self.reference == "preselection" and self.whitened_parameter
            else 0.0
        )

    def log_density(self, parameters: Tensor, x: Tensor, whitened_parameter: Tensor) -> Tensor:
        z, log_determinant = self.pull(parameters, x, whitened_parameter)
        distance = (z - self.reference_mean(whitened_parameter)).square().sum(dim=1)
        return log_determinant - 0.5 * (distance + self.features * math.log(2 * math.pi))

    def _layers(self, parameters: Tensor) -> list[list[Tensor]]:
        shapes = [shape for network in self.networks() for shape in network]
        pieces = parameters.split([math.prod(shape) for shape in shapes], dim=1)
        views = [p.reshape(len(p), *shape) for p, shape in zip(pieces, shapes, strict=True)]
        each = len(views) // self.layers
        return [views[i : i + each] for i in range(0, len(views), each)]

    def _network(self, weights: list[Tensor], inputs: Tensor) -> Tensor:
        hidden = torch.baddbmm(weights[1], weights[0], inputs)
        activation = silu if self.kind == "spline" else relu
        return torch.baddbmm(weights[3], weights[2], activation(hidden))

    def _couple(
        self, weights: list[Tensor], inputs: Tensor, x: Tensor, inverse: bool
    ) -> tuple[Tensor, Tensor]:
        raw = self._network(weights, inputs)
        if self.kind == "affine":
            scale, shift = softplus(raw + UNIT), self._network(weights[4:], inputs)
            if inverse:
                return (x - shift) / scale, -scale.log()
            return scale * x + shift, scale.log()
        raw = raw.unflatten(1, (x.shape[1], -1))
        if self.kind == "bare":
            return spline(x, raw, inverse)
        raw, affine = raw.split([3 * self.bins - 1, 2], dim=2)
        shift, log_scale = affine[:, :, 0], 2 * torch.tanh(affine[:, :, 1] / 4)
        if inverse:
            x, log_slope = spline(x, raw, True)
            return x * (-log_scale).exp() - shift, log_slope - log_scale
        x, log_slope = spline((x + shift) * log_scale.exp(), raw)
        return x, log_slope + log_scale
