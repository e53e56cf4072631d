"""The correction of an estimate for the bias that selection adds.

The bias at a true value is the mean of the estimate given the selection, less its mean without
selection. Values are measured as shifts: distances from the estimate, in standard errors.

Taking off the bias at the estimate gives a first correction. The corrected estimate is the estimate
less the bias at that first correction. Repeating this until it settles would give the selective
MLE, which runs off to infinity when a term was only just selected.
"""

from collections.abc import Callable

from flowcarve.inference.law import LineLaw, log_sum

ROUNDS = 2  # of correction
STEP = 1e-4  # of the numerical derivative, in standard errors


def corrected_shift(bias: Callable[[float], float], rounds: int = ROUNDS) -> float:
    """Return the correction in standard errors, given the `bias` at each shift."""
    shift = 0.0
    for _ in range(rounds):
        shift = -bias(shift)
    return shift


def bias_of(after: LineLaw, before: LineLaw) -> Callable[[float], float]:
    """Return the bias as a function of the shift, from the laws after and before selection.

    The bias is the derivative of the log probability of selection with respect to the shift. The
    standard error is taken as known.
    """
    # A plain `LineLaw` has a normal density, so these copies drop any use of Student's t.
    laws = [LineLaw(law.edges, law.log_weight, law.slope) for law in (after, before)]

    def log_chance(shift: float) -> float:
        # These are the logs of each law's total mass, whose ratio is the chance of selection.
        selected, every = (log_sum(law.log_masses(shift)[1]) for law in laws)
        return selected - every

    return lambda shift: (log_chance(shift + STEP) - log_chance(shift - STEP)) / (2 * STEP)
