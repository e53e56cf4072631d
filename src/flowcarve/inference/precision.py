"""How precise a Monte Carlo p-value must be, and how many probes it may take."""

from dataclasses import dataclass

SMALLEST_P = 0.05  # below this, the error allowed no longer shrinks
FINEST = 1e-9  # no number of probes reaches this tolerance, and a finer one would overflow


@dataclass(frozen=True)
class Precision:
    """The arguments of `infer` that have these names."""

    tolerance: float = 0.02
    max_probes: int = 200_000  # for one term

    def limit(self, p_value: float) -> float:
        """The largest standard error allowed."""
        return float(max(self.tolerance, FINEST) * max(p_value, SMALLEST_P) ** 0.5)

    @property
    def draws(self) -> float:
        """Among this many, a rank has about that error."""
        return self.limit(1.0) ** -2
