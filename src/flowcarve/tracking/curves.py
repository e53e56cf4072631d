"""Training curves as metrics of a record."""

from collections.abc import Sequence

import numpy as np

from flowcarve.flows.history import History
from flowcarve.tracking.records import Record


def log_curves(record: Record, histories: Sequence[History], prefix: str = "") -> None:
    """The mean curves and checkpoint of flows that share a schedule."""
    for name in ("train_loss", "val_loss"):
        curve = np.mean([getattr(history, name) for history in histories], axis=0)
        for step, loss in zip(histories[0].steps, curve, strict=True):
            if step or name == "val_loss":  # nothing has been trained on at step 0
                record.log({prefix + name: loss}, step)
    record.log({prefix + "best_step": np.mean([each.best_step for each in histories])})
    record.log({prefix + "best_val_loss": np.mean([np.nanmin(h.val_loss) for h in histories])})
    record.log({prefix + "divergences": sum(len(each.divergences) for each in histories)})
