"""The LightningModule that trains a stack of flows, each with its own best checkpoint.

A stack is several independent flows of one architecture, whose parameters are the rows of one
matrix. A flow's loss is the mean of -log q(u | c) over its draws, for the statistic u and the
whitened parameter c. Up to a constant, that is the Kullback-Leibler divergence from the selective
law (the paper's section 4.1).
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
CLIP = 2.0  # the largest norm of one flow's gradient
VALIDATION_CHUNK = 512  # validation draws that are scored at once

Batch = tuple[Tensor, Tensor]  # statistics and whitened parameters, each (stack, features, batch)


class FlowStack(LightningModule):
    """A stack of flows that minimises the sum of their negative log-likelihoods.

    Gradients, clipping, checkpoints and the response to divergence are all row by row, so a flow
    trains as it would alone. The start, the identity map, is the first checkpoint.

    Attributes:
        rows: The current parameters, with a row for each flow.
        best: Each flow's parameters at its least validation loss so far.
        least: That loss.
        best_step: The step at which it was reached.
        rate: Each flow's multiplier of the learning rate.
        running: Each flow's summed training loss since the last check.
        checks: The step, the training losses and the validation losses of each check.
        divergences: For each flow, the steps at which it diverged.
    """

    best: Tensor
    least: Tensor
    best_step: Tensor
    rate: Tensor
    running: Tensor

    def __init__(self, architecture: Architecture, recipe: Recipe, initial: Tensor) -> None:
        super().__init__()
        self.architecture = architecture
        self.recipe = recipe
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
        """Return the sum of the flows' mean losses on the batch."""
        losses = -self.architecture.log_density(self.rows, *batch).mean(dim=1)
        self.running += losses.detach()
        return losses.sum()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """If the recipe anneals, clip each flow's gradient and decay the learning rate."""
        if self.recipe.anneal and self.rows.grad is not None:
            gradient = self.rows.grad.nan_to_num_(0, 0, 0)
            gradient *= (CLIP / gradient.norm(dim=1, keepdim=True)).clamp_max(1)
            share = (1 + math.cos(math.pi * self.global_step / self.recipe.steps)) / 2
            optimizer.param_groups[0]["lr"] = self.recipe.learning_rate * share

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        """Take a step of Adam, shortened for each flow by its `rate`."""
        before = self.rows.detach().clone() if any(self.divergences) else None
        super().optimizer_step(*args, **kwargs)
        # Adam has one learning rate, so the steps of flows that diverged are shortened afterwards.
        if before is not None:
            self.rows.data.copy_(before.lerp(self.rows.data, self.rate))

    def validation_step(self, batch: Batch, index: int) -> None:
        """Record the losses, checkpoint the flows that improved, and reset any that diverged."""
        parts = zip(*(tensor.split(VALIDATION_CHUNK, dim=2) for tensor in batch), strict=True)
        densities = [self.architecture.log_density(self.rows, *part) for part in parts]
        losses = -torch.cat(densities, dim=1).mean(dim=1)
        step = self.global_step
        if self.checks:
            steps_since_check = step - self.checks[-1][0]
            train = self.running / steps_since_check
        else:
            train = losses * math.nan
        self.checks.append((step, train.tolist(), losses.tolist()))
        self.running.zero_()
        better = losses < self.least
        self.best[better] = self.rows[better]
        self.least[better] = losses[better]
        self.best_step[better] = step
        diverged = ~(losses < self.least + DIVERGED)  # a loss of NaN counts too
        if step and diverged.any():
            self.rows.data[diverged] = self.best[diverged]
            self.rate[diverged] *= 0.1
            self.adam.state[self.rows]["exp_avg"][diverged] = 0
            self.adam.state[self.rows]["exp_avg_sq"][diverged] = 1
            for row in diverged.nonzero()[:, 0].tolist():
                self.divergences[row].append(step)

    def history(self, row: int) -> History:
        """Return the training history of the flow in this row."""
        steps, train, validation = zip(*self.checks, strict=True)
        train_loss = [losses[row] for losses in train]
        val_loss = [losses[row] for losses in validation]
        best_step = int(self.best_step[row])
        return History(list(steps), train_loss, val_loss, best_step, self.divergences[row])
