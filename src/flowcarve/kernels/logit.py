"""The logistic function and the log loss, on packs."""

import numpy as np

from flowcarve.kernels.lanes import inline, internal
from flowcarve.kernels.packs import Pack, Packs, double, pack, power_of_two, where

LOG_2 = float(np.log(2))


@inline
def sigmoid(x: Pack) -> Pack:
    """To about 1e-6, in plain arithmetic: exp(-x) is a power of 2 times a short series."""
    x = min(max(x, -20), 20)
    whole = np.rint(x * (-1 / LOG_2))
    r = whole * -LOG_2 - x
    series = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120)))))
    return 1 / (1 + power_of_two(whole) * series)


@internal
def log_loss(logits: Packs, y: Packs, test: Packs, rows: np.ndarray) -> Pack:
    """The sum over those of `rows` that each lane tests, in double precision."""
    loss, chances = pack(0.0), pack(1.0)
    for count, i in enumerate(rows):
        chances *= double(where(test[i], sigmoid((2 * y[i] - 1) * logits[i]), 1))
        if count % 32 == 31:  # a logarithm is dear, and 32 chances cannot underflow
            loss, chances = loss - np.log(chances), pack(1.0)
    return loss - np.log(chances)
