"""What is sampled: the law of T given M-hat = M (the paper's section 2.1)."""

from dataclasses import dataclass

from flowcarve.core.arrays import Floats
from flowcarve.models.protocols import Simulator
from flowcarve.selection.event import Event


@dataclass(frozen=True)
class Problem:
    """`seen` is the response that the selector saw. Only chains need it, to start from."""

    model: Simulator
    event: Event
    seen: Floats | None = None
