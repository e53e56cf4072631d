"""Coupling flows, evaluated for a whole stack of independent flows at once.

Each flow's parameters are one row of a matrix (stack, size). Data are (stack, features, batch).
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import relu, silu, softplus

from flowcarve.core.arrays import Floats, Rng
from flowcarve.flows.recipes import Recipe
from flowcarve.flows.spline import UNIT, spline


@dataclass(frozen=True)
class Architecture:
    """`kind` is one of:

    - "affine": RealNVP. Scale and shift each come from a network with one ReLU layer.
    - "spline": couplings that shift and scale, then apply a spline.
    - "bare": one spline, whose knots depend on the context alone. For one feature.
    """

    kind: str
    features: int
    context: int
    layers: int
    hidden: int
    bins: int
    reference: str = "normal"

    @classmethod
    def of(cls, recipe: Recipe, features: int, context: int) -> "Architecture":
        bare = features == 1 and recipe.coupling == "affine"
        kind, layers = ("bare", 1) if bare else (recipe.coupling, recipe.layers)
        return cls(kind, features, context, layers, recipe.hidden, recipe.bins, recipe.reference)

    @property
    def kept(self) -> int:
        return self.features // 2

    def networks(self) -> list[list[tuple[int, int]]]:
        """The shapes of each network's two weights and two biases, in the order of use."""
        moved, h = self.features - self.kept, self.hidden
        outputs = {"affine": [1, 1], "spline": [3 * self.bins + 1], "bare": [3 * self.bins - 1]}
        layer = [
            [(h, self.kept + self.context), (h, 1), (moved * k, h), (moved * k, 1)]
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

    def pull(self, parameters: Tensor, x: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        """From data to reference, with the log-determinant (stack, batch)."""
        total = torch.zeros_like(x[:, 0])
        for weights in self._layers(parameters):
            kept, moved = x[:, : self.kept], x[:, self.kept :]
            moved, log_slope = self._couple(weights, torch.cat([kept, context], 1), moved, False)
            x, total = torch.cat([moved, kept], dim=1), total + log_slope.sum(dim=1)
        return x.roll(self.kept * self.layers, dims=1), total

    def push(self, parameters: Tensor, z: Tensor, context: Tensor) -> tuple[Tensor, Tensor]:
        """From reference to data, with the log-determinant."""
        total, cut = torch.zeros_like(z[:, 0]), self.features - self.kept
        z = z.roll(-self.kept * self.layers, dims=1)
        for weights in reversed(self._layers(parameters)):
            moved, kept = z[:, :cut], z[:, cut:]
            moved, log_slope = self._couple(weights, torch.cat([kept, context], 1), moved, True)
            z, total = torch.cat([kept, moved], dim=1), total + log_slope.sum(dim=1)
        return z, total

    def reference_mean(self, context: Tensor) -> Tensor | float:
        """Before selection the whitened statistic is N(context, I), and N(0, I) at a null."""
        return context if self.reference == "preselection" and self.context else 0.0

    def log_density(self, parameters: Tensor, x: Tensor, context: Tensor) -> Tensor:
        z, log_determinant = self.pull(parameters, x, context)
        distance = (z - self.reference_mean(context)).square().sum(dim=1)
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
