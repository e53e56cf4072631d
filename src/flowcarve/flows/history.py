"""What happened in a flow's training. It needs no torch, so results open without it."""

from dataclasses import dataclass

from flowcarve.core.file_format import stored


@stored("History")
@dataclass(frozen=True)
class History:
    """Losses at each validation check, and what became of the training."""

    steps: list[int]
    train_loss: list[float]
    val_loss: list[float]
    best_step: int
    divergences: list[int]  # steps at which the learning rate was cut tenfold
