"""The record of a flow's training. This module needs no torch, so results open without it."""

from dataclasses import dataclass

from flowcarve.core.file_format import stored


@stored("History")
@dataclass(frozen=True)
class History:
    """The losses at each validation check, and the outcome of the training.

    Attributes:
        steps: The training step at which each check was made.
        train_loss: The mean training loss since the previous check. The first is NaN.
        val_loss: The validation loss at each check.
        best_step: The step with the least validation loss, whose parameters were kept.
        divergences: The steps at which the flow diverged, and its learning rate was cut tenfold.
    """

    steps: list[int]
    train_loss: list[float]
    val_loss: list[float]
    best_step: int
    divergences: list[int]
