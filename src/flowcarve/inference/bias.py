"""The estimate, corrected for the selection.

Its bias at a value is the mean of the estimate given the selection, less that without it. The
corrected estimate takes off the bias at the value that one such correction gives. Solving for that
value exactly would give the selective MLE, which runs off to infinity after a narrow win.
"""

from collections.abc import Callable

from flowcarve.inference.law import LineLaw, log_sum

ROUNDS = 2
STEP = 1e-4  # in standard errors


def corrected_shift(bias: Callable[[float], float], rounds: int = ROUNDS) -> float:
    """Return the correction in standard errors, given the `bias` at each shift."""
    shift = 0.0
    for _ in range(rounds):
        shift = -bias(shift)
    return shift


def bias_of(after: LineLaw, before: LineLaw) -> Callable[[float], float]:
    """Return the bias at each shift, from a line's laws after and before the selection.

    It is the slope of the log chance of the selection. The standard error is taken as known.
    """
    laws = [LineLaw(law.edges, law.log_weight, law.slope) for law in (after, before)]

    def log_chance(shift: float) -> float:
        selected, every = (log_sum(law.log_masses(shift)[1]) for law in laws)
        return selected - every

    return lambda shift: (log_chance(shift + STEP) - log_chance(shift - STEP)) / (2 * STEP)
