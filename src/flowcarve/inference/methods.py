"""The two methods that find the selection probability on a line.

A line is the set of responses that differ only in one target's estimate (see `models.base`).
`Scanning` serves where each position has one response and the selector is not random: the
probability is then 0 or 1, and a search finds where it changes. `MonteCarlo` serves elsewhere, and
estimates it by running the selector on responses that are drawn along the line.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import cycle
from typing import Self

import numpy as np

from flowcarve.core.arrays import Rng, stream
from flowcarve.core.errors import RareSelectionError
from flowcarve.core.progress import Progress
from flowcarve.core.threads import in_threads
from flowcarve.flows.fitting import FittedFlow
from flowcarve.inference.carving import carved
from flowcarve.inference.coarse import MOST_CALLS, coarse_probability
from flowcarve.inference.flow_probability import flow_probability, law_of
from flowcarve.inference.hybrid import Bound
from flowcarve.inference.law import LineLaw
from flowcarve.inference.monte_carlo import PILOT_DRAWS, PILOT_SHARE, PilotSample, Precision
from flowcarve.inference.scan import confirmed_law, even_law, exact_law, known_law
from flowcarve.inference.selection_probability import (
    ESTIMATE_VARIANCE,
    FlowEstimate,
    SelectionProbability,
    grid,
)
from flowcarve.inference.simultaneous import Simultaneous
from flowcarve.inference.tuning import with_few_tunings
from flowcarve.models.base import Line, Model
from flowcarve.models.protocols import Exact, Ray
from flowcarve.models.randomisation import Randomisation, RandomisedLine
from flowcarve.selection.event import Event

SCAN_CALLS = 600  # about the selector calls that a fine scan of one line takes
SURROGATE_CALLS = 4  # about the calls that confirm a surrogate selector's scan
MONTE_CARLO_CALLS = 3_000  # about the fewest calls that Monte Carlo takes
FIRST_ROUND = 16  # draws in the first round of `MonteCarlo.check`
Bounds = Mapping[str, Bound | Simultaneous]


def can_scan(model: Model, event: Event) -> bool:
    """Return whether the event is certain to occur, or certain not to, at each point of a line."""
    return isinstance(model, Exact) and not event.selector.random


def line_stream(seed: int, line: Line) -> Rng:
    """Return the random stream for the Monte Carlo draws on this line."""
    return stream(seed, "probes", *np.flatnonzero(line.target.contrast))


@dataclass(frozen=True)
class Method(ABC):
    """A way to find the probability of the selection event along a line.

    Attributes:
        event: What about the observed selection must recur.
        precision: The error that is allowed, and the most draws to spend.
        bounds: For hybrid or simultaneous inference, the bound of each column and each term, by
            name.
    """

    event: Event
    precision: Precision = field(default_factory=Precision)
    bounds: Bounds = field(default_factory=dict, kw_only=True)

    @abstractmethod
    def selection_probability(
        self, line: Line, level: float, rng: Rng, flow_estimate: FlowEstimate | None = None
    ) -> SelectionProbability:
        """Return the selection probability on a line, fit for intervals up to this `level`.

        A method may use the flow's estimate of it, if one is given.
        """

    def corrected(
        self, line: Line, fit: FittedFlow, level: float, rng: Rng
    ) -> tuple[SelectionProbability, LineLaw]:
        """Return the flow's estimate as the selector corrects it, and the flow's own law.

        A scan's correction is total: its answer does not depend on the flow.
        """
        flow_estimate = flow_probability(fit, line, grid(line))
        flow_law = law_of(flow_estimate, line)
        return self.selection_probability(line, level, rng, flow_estimate), flow_law

    def check(self, lines: list[Line], seed: int) -> None:  # noqa: B027
        """Raise at once if inference on these lines would fail after long work."""

    def planned(self, lines: list[Line], seed: int, threads: int, report: Progress) -> Self:
        """Return this method, once it has found out how many calls each line needs."""
        return self

    def calls(self, line: Line) -> tuple[float, float]:
        """Return the selector calls on this line: those made in planning, and about the rest."""
        return 0, MONTE_CARLO_CALLS

    @property
    def advice(self) -> str:
        """Advice on how to take fewer calls, to add to the end of a message."""
        return ""


@dataclass(frozen=True)
class Scanning(Method):
    """The method that searches a line for the pieces on which the event occurs.

    Attributes:
        coarse: Whether to scan in few calls: see `inference.coarse`.
        surrogate: The same event by a quicker selector. That one scans, and the real one confirms
            what it found.
        randomisation: The noise that was added to the response before selection, if any.
        even: Whether to take even steps, with no refinement: see `even_law`.
    """

    coarse: bool = False
    surrogate: Event | None = None
    randomisation: Randomisation | None = None
    even: bool = False

    def seen(self, line: Line) -> Line:
        """Return the line that the selector sees, which is the randomised response's if any."""
        return self.randomisation.seen(line) if self.randomisation else line

    def selection_probability(
        self, line: Line, level: float, rng: Rng, flow_estimate: FlowEstimate | None = None
    ) -> SelectionProbability:
        # A surrogate's pieces are judged negligible by a normal law, which a ray does not have.
        every_piece = isinstance(line, Ray)
        selector_line = self.seen(line)
        probability = self._scan(selector_line, level, rng, every_piece)
        if isinstance(selector_line, RandomisedLine):
            return probability.then(partial(carved, selector_line))
        return probability

    def _scan(self, line: Line, level: float, rng: Rng, every_piece: bool) -> SelectionProbability:
        """Return the selection probability on the selector's line, by the scan that applies."""
        pieces = self.event.pieces(line)
        if pieces:
            return SelectionProbability(known_law(*pieces))
        event = with_few_tunings(self.event, line)
        if self.even:
            return SelectionProbability(even_law(event, line, rng))
        if self.surrogate:
            surrogate = with_few_tunings(self.surrogate, line)
            law = confirmed_law(self.event, surrogate, line, level, rng, every_piece)
            if law:
                return SelectionProbability(law)
        if self.coarse:
            return coarse_probability(event, line, rng)
        return SelectionProbability(exact_law(event, line, level, rng))

    def calls(self, line: Line) -> tuple[float, float]:
        if self.surrogate:
            return 0, SURROGATE_CALLS
        return 0, MOST_CALLS if self.coarse else SCAN_CALLS

    @property
    def advice(self) -> str:
        return "" if self.surrogate or self.coarse else '. scan="coarse" takes a fifth of the calls'


@dataclass(frozen=True)
class MonteCarlo(Method):
    """The method that estimates the selection probability from Monte Carlo draws.

    Attributes:
        pilot_samples: The pilot sample of each line that `planned` was given.
    """

    pilot_samples: dict[Line, PilotSample] = field(default_factory=dict)

    def selection_probability(
        self, line: Line, level: float, rng: Rng, flow_estimate: FlowEstimate | None = None
    ) -> SelectionProbability:
        pilot_sample = self.pilot_samples.get(line)
        if pilot_sample is None:
            pilot_sample = PilotSample.of(self.event, line, self.precision, rng)
        return pilot_sample.selection_probability(flow_estimate)

    def check(self, lines: list[Line], seed: int) -> None:
        """Raise if no draw near the estimate gives the observed selection.

        All lines cross at the estimate, so an event that no draw there hits is rare on each of
        them.
        """
        most = max(PILOT_DRAWS, int(PILOT_SHARE * self.precision.max_probes))
        asked = 0
        in_turn = cycle(lines)
        rng = stream(seed, "trial")
        while asked < most:
            count = min(max(asked, FIRST_ROUND), lines[0].model.batch, most - asked)
            s = rng.normal(0, ESTIMATE_VARIANCE**0.5, count)
            if self.event.along(next(in_turn), s, rng)[0].any():
                return
            asked += count
        raise RareSelectionError(
            f"The selection is too rare to sample: none of {asked:,} responses near the estimate "
            f"chose the same {len(lines)} columns. Many were probably chosen by chance. Raise "
            'max_probes, or select fewer, as "lasso-cv(rule=1se)" and '
            '"stepwise(criterion=bic)" do.'
        )

    def planned(self, lines: list[Line], seed: int, threads: int, report: Progress) -> Self:
        """Return this method with a pilot sample for every line.

        They all come first, since one line can need ten times the draws of another.
        """

        def pilot_sample(line: Line) -> PilotSample:
            return PilotSample.of(self.event, line, self.precision, line_stream(seed, line))

        pilot_samples = {}
        report("pilot sample", 0)
        for line, sample in zip(lines, in_threads(pilot_sample, lines, threads), strict=True):
            pilot_samples[line] = sample
            report("pilot sample", len(pilot_samples) / len(lines))
        return replace(self, pilot_samples=pilot_samples)

    def calls(self, line: Line) -> tuple[float, float]:
        pilot_sample = self.pilot_samples.get(line)
        if pilot_sample is None:
            return super().calls(line)
        return pilot_sample.spent, pilot_sample.wanted.count
