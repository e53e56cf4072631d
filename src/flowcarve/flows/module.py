"""The LightningModule that trains a stack of flows, each with its own best checkpoint.

A flow's loss is the mean of -log q(u | c) over its draws, which is the Kullback-Leibler divergence
from the selective law up to a constant (the paper's section 4.1).
"""

import math
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from flowcarve.flows.history import History
from flowcarve.flows.recipes import Recipe
from flowcarve.flows.stack import Architecture

DIVERGED = 5.0  # nats of validation loss above a flow's best
CLIP = 2.0
VALIDATION_CHUNK = 512

Batch = tuple[Tensor, Tensor]


class FlowStack(LightningModule):
    """Minimises the sum of the flows' negative log-likelihoods.

    Gradients, clipping, checkpoints and the response to divergence are all row by row, so a flow
    trains as it would alone. The start, the identity map, is the first checkpoint.
    """

    best: Tensor
    least: Tensor
    best_step: Tensor
    rate: Tensor
    running: Tensor

    def __init__(self, architecture: Architecture, recipe: Recipe, initial: Tensor) -> None:
        super().__init__()
        self.architecture, self.recipe = architecture, recipe
        self.rows = torch.nn.Parameter(initial)
        count = len(initial)
        self.register_buffer("best", initial.clone())
        self.register_buffer("least", initial.new_full((count,), math.inf))
        self.register_buffer("best_step", torch.zeros(count, dtype=torch.int64))
        self.register_buffer("rate", initial.new_ones(count, 1))
        self.register_buffer("running", initial.new_zeros(count))
        self.checks: list[tuple[int, list[float], list[float]]] = []
        self.divergences: list[list[int]] = [[] for _ in range(count)]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self.adam = torch.optim.Adam([self.rows], self.recipe.learning_rate, fused=True)
        return self.adam

    def training_step(self, batch: Batch, index: int) -> Tensor:
        losses = -self.architecture.log_density(self.rows, *batch).mean(dim=1)
        self.running += losses.detach()
        return losses.sum()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        if self.recipe.anneal and self.rows.grad is not None:
            gradient = self.rows.grad.nan_to_num_(0, 0, 0)
            gradient *= (CLIP / gradient.norm(dim=1, keepdim=True)).clamp_max(1)
            share = (1 + math.cos(math.pi * self.global_step / self.recipe.steps)) / 2
            optimizer.param_groups[0]["lr"] = self.recipe.learning_rate * share

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        before = self.rows.detach().clone() if any(self.divergences) else None
        super().optimizer_step(*args, **kwargs)
        # Adam has one learning rate, so the steps of flows that diverged are shortened afterwards.
        if before is not None:
            self.rows.data.copy_(before.lerp(self.rows.data, self.rate))

    def validation_step(self, batch: Batch, index: int) -> None:
        parts = zip(*(tensor.split(VALIDATION_CHUNK, dim=2) for tensor in batch), strict=True)
        densities = [self.architecture.log_density(self.rows, *part) for part in parts]
        losses = -torch.cat(densities, dim=1).mean(dim=1)
        step = self.global_step
        train = self.running / (step - self.checks[-1][0]) if self.checks else losses * math.nan
        self.checks.append((step, train.tolist(), losses.tolist()))
        self.running.zero_()
        better = losses < self.least
        self.best[better], self.least[better] = self.rows[better], losses[better]
        self.best_step[better] = step
        diverged = ~(losses < self.least + DIVERGED)
        if step and diverged.any():
            self.rows.data[diverged] = self.best[diverged]
            self.rate[diverged] *= 0.1
            self.adam.state[self.rows]["exp_avg"][diverged] = 0
            self.adam.state[self.rows]["exp_avg_sq"][diverged] = 1
            for row in diverged.nonzero()[:, 0].tolist():
                self.divergences[row].append(step)

    def history(self, row: int) -> History:
        steps, train, validation = zip(*self.checks, strict=True)
        own_train, own_validation = [x[row] for x in train], [x[row] for x in validation]
        best_step = int(self.best_step[row])
        return History(list(steps), own_train, own_validation, best_step, self.divergences[row])
