"""The two ways to find the weight on a line: by a scan, or by probes."""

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
from flowcarve.inference.flow_probability import flow_probability
from flowcarve.inference.hybrid import Bound
from flowcarve.inference.law import LineLaw, midpoints, through
from flowcarve.inference.monte_carlo import PILOT_DRAWS, PILOT_SHARE, PilotSample, Precision
from flowcarve.inference.scan import confirmed_law, even_law, exact_law, known_law
from flowcarve.inference.selection_probability import (
    ESTIMATE_VARIANCE,
    FlowEstimate,
    SelectionProbability,
    grid,
)
from flowcarve.inference.simultaneous import Simultaneous
from flowcarve.inference.student import studentised
from flowcarve.models.base import Line, Model
from flowcarve.models.protocols import Exact, Ray
from flowcarve.models.randomisation import Randomisation, RandomisedLine
from flowcarve.selection.event import Event

SCAN_CALLS = 600  # about what the fine scan takes for one line
SURROGATE_CALLS = 15  # and what confirming a twin takes
MONTE_CARLO_CALLS = 3_000  # and the fewest that probing does
FIRST_ROUND = 16
Bounds = Mapping[str, Bound | Simultaneous]


def can_scan(model: Model, event: Event) -> bool:
    """Whether the event is certain to occur, or certain not to, at each point of a line."""
    return isinstance(model, Exact) and not event.selector.random


def line_stream(seed: int, line: Line) -> Rng:
    return stream(seed, "probes", *np.flatnonzero(line.target.contrast))


@dataclass(frozen=True)
class Method(ABC):
    """For hybrid or simultaneous inference, `bounds` has that of each column and each term."""

    event: Event
    precision: Precision = field(default_factory=Precision)
    bounds: Bounds = field(default_factory=dict, kw_only=True)

    @abstractmethod
    def selection_probability(
        self, line: Line, level: float, rng: Rng, flow_estimate: FlowEstimate | None = None
    ) -> SelectionProbability:
        """It serves intervals up to this `level`. A flow's weight may help, as the `flow_estimate`."""

    def corrected(
        self, line: Line, fit: FittedFlow, level: float, rng: Rng
    ) -> tuple[SelectionProbability, LineLaw]:
        """The flow's weight once the selector has corrected it, and the flow's own law.

        A scan's correction is total: its answer does not depend on the flow.
        """
        flow_estimate = flow_probability(fit, line, edges := grid(line))
        alone = studentised(
            through(midpoints(edges), flow_estimate.log_weight), line.model.degrees_of_freedom
        )
        return self.selection_probability(line, level, rng, flow_estimate), alone

    def check(self, lines: list[Line], seed: int) -> None:  # noqa: B027
        """Refuse now what would fail after long work."""

    def planned(self, lines: list[Line], seed: int, threads: int, report: Progress) -> Self:
        """The same method, once it has found out how many calls each line needs."""
        return self

    def calls(self, line: Line) -> tuple[float, float]:
        """Of the selector on this line: those that were made in planning, and about the rest."""
        return 0, MONTE_CARLO_CALLS

    @property
    def advice(self) -> str:
        """On how to take fewer calls."""
        return ""


@dataclass(frozen=True)
class Scanning(Method):
    """A `surrogate` is the same event by a quicker selector. It scans, and this one confirms it."""

    coarse: bool = False
    surrogate: Event | None = None
    randomisation: Randomisation | None = None
    even: bool = False  # see `even_law`

    def seen(self, line: Line) -> Line:
        """The line that the selector is asked along."""
        return self.randomisation.seen(line) if self.randomisation else line

    def selection_probability(
        self, line: Line, level: float, rng: Rng, flow_estimate: FlowEstimate | None = None
    ) -> SelectionProbability:
        every_piece = isinstance(line, Ray)  # whose law is not the normal one that weighs them
        found = self._scanned(seen := self.seen(line), level, rng, every_piece)
        return found.then(partial(carved, seen)) if isinstance(seen, RandomisedLine) else found

    def _scanned(
        self, line: Line, level: float, rng: Rng, every_piece: bool
    ) -> SelectionProbability:
        if pieces := self.event.pieces(line):
            return SelectionProbability(known_law(*pieces))
        if self.even:
            return SelectionProbability(even_law(self.event, line, rng))
        if self.surrogate and (
            law := confirmed_law(self.event, self.surrogate, line, level, rng, every_piece)
        ):
            return SelectionProbability(law)
        if self.coarse:
            return coarse_probability(self.event, line, rng)
        return SelectionProbability(exact_law(self.event, line, level, rng))

    def calls(self, line: Line) -> tuple[float, float]:
        if self.surrogate:
            return 0, SURROGATE_CALLS
        return 0, MOST_CALLS if self.coarse else SCAN_CALLS

    @property
    def advice(self) -> str:
        return "" if self.surrogate or self.coarse else '. scan="coarse" takes a fifth of the calls'


@dataclass(frozen=True)
class MonteCarlo(Method):
    pilot_samples: dict[Line, PilotSample] = field(default_factory=dict)

    def selection_probability(
        self, line: Line, level: float, rng: Rng, flow_estimate: FlowEstimate | None = None
    ) -> SelectionProbability:
        pilot_sample = self.pilot_samples.get(line) or PilotSample.of(
            self.event, line, self.precision, rng
        )
        return pilot_sample.selection_probability(flow_estimate)

    def check(self, lines: list[Line], seed: int) -> None:
        """All lines cross at the estimate, so an event that no probe there hits is rare on each."""
        most, asked = max(PILOT_DRAWS, int(PILOT_SHARE * self.precision.max_probes)), 0
        in_turn, rng = cycle(lines), stream(seed, "trial")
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
        """All surveys come first, since one line can need ten times the probes of another."""

        def pilot_sample(line: Line) -> PilotSample:
            return PilotSample.of(self.event, line, self.precision, line_stream(seed, line))

        pilot_samples = {}
        report("pilot sample", 0)
        for line, found in zip(lines, in_threads(pilot_sample, lines, threads), strict=True):
            pilot_samples[line] = found
            report("pilot sample", len(pilot_samples) / len(lines))
        return replace(self, pilot_samples=pilot_samples)

    def calls(self, line: Line) -> tuple[float, float]:
        pilot_sample = self.pilot_samples.get(line)
        return (
            (pilot_sample.spent, pilot_sample.wanted.count) if pilot_sample else super().calls(line)
        )
