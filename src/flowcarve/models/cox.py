"""The Cox model: censored survival times with proportional hazards.

A simulated response has the observed times, events and ties, dealt out to other rows. Going
forwards in time, each event goes to one of the rows still at risk, with chances in proportion to
exp(eta). The partial likelihood is then the exact likelihood, and no baseline hazard is needed
(Pierce and Bellio, 2015). Each censoring goes to a row in the same way, by a Cox model of its own
on the same terms, since follow-up often depends on them.

To deal them out, each row gets two exponential clocks, whose rates are its two risks. A stratum's
times stay within it. Rows with weights or start times are never simulated.

Each column that a coefficient is adjusted for makes its estimate vary more than the information
says, and the saddlepoint does not see that. With k such columns and d events, the variance is about
d / (d - k) times as large. A model that `counts_columns` divides its likelihood by that factor.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints, Rng, stream
from flowcarve.data.design import Design, factorise
from flowcarve.models.base import Line, Target
from flowcarve.models.conditional_monte_carlo import ConditionalMonteCarlo, Respond
from flowcarve.models.estimate import estimate
from flowcarve.models.profiles import ProfiledLine
from flowcarve.models.tilted import Tilted
from flowcarve.solvers.kernels.draws import deal
from flowcarve.solvers.kernels.likelihoods import TILT_UNIT, Likelihood, weights_of
from flowcarve.solvers.likelihood import Observed, residuals
from flowcarve.solvers.single_fit import maximise

WHY_INFINITE = "some level has no events, or its values put the events in order"
CENSORING_RIDGE = 1.0  # on standardised columns: a few censored rows still give a finite fit
INFORMATION_DRAWS = 6
FEWEST_ROWS_MOVED = 1.5  # on average, by a chain's smallest step


def _places(Y: Floats) -> Floats:
    """They rise with time. At one time, events come before censoring."""
    return 2 * np.abs(Y) + (Y < 0)


def _censoring_predictor(likelihood: Likelihood, y: Floats, Z: Floats) -> Floats:
    """Who is censored after the last event makes no difference, so those rows are not fitted."""
    places = _places(y)
    ranks = np.unique(places, return_inverse=True)[1] + 1.0
    censored = (y < 0) & (places < places[y > 0].max())
    observed = Observed(likelihood, np.where(censored, ranks, -ranks))
    beta = maximise(observed, Z, ridge=CENSORING_RIDGE)
    return np.zeros(len(Z)) if beta is None else Z @ beta


class Cox(ConditionalMonteCarlo):
    def __init__(
        self,
        design: Design,
        observed: Observed,
        events: float,
        candidates: Floats | None = None,
        doubts: tuple[str, ...] = (),
        counts_columns: bool = False,
    ) -> None:
        likelihood, y = observed.likelihood, observed.y
        fit = estimate(observed, design, events, centre=True, intercept=False, why=WHY_INFINITE)
        super().__init__(likelihood, fit, candidates, doubts)
        self.design = design
        self.inflation = events / (events - len(design.names) + 1) if counts_columns else 1.0
        self.strata = likelihood.strata if len(likelihood.strata) else np.zeros(len(y), dtype=int)
        order = self._in_strata(np.argsort(_places(y)))
        self.codes, strata = y[order], self.strata[order]
        # For each code: the first that is tied with it, the first that is later, and the same two
        # for its whole stratum.
        places = _places(self.codes) + (2 * len(y) + 2) * strata
        self.tie_starts = np.searchsorted(places, places)
        self.tie_stops = np.searchsorted(places, places, side="right")
        self.starts = np.searchsorted(strata, strata)
        self.stops = np.searchsorted(strata, strata, side="right")

    def line(self, target: Target) -> ProfiledLine:
        line, fit = super().line(target), self.fit.inflated(self.inflation)
        return replace(line, fit=fit, error=line.error * self.inflation**0.5)

    def classical(self, line: Line) -> tuple[float, float]:
        return line.estimate, float(np.linalg.norm(self._gradient(line.target)))

    def scanned(self) -> Tilted:
        return Tilted(self, self.inflation)

    @cached_property
    def censoring(self) -> Floats:
        standardised = np.sqrt(self.rows) * factorise(self.design, True)[0]
        return _censoring_predictor(self.likelihood, self.y, standardised)

    def responder(self, count: int, rng: Rng, order: Ints | slice = slice(None)) -> Respond:
        events = np.log(rng.standard_exponential((count, self.rows))[:, order])
        censoring = rng.standard_exponential((count, self.rows))[:, order] / _risks(self.censoring)
        censoring_orders = self._in_strata(np.argsort(censoring))

        def respond(eta: Floats, rows: Ints) -> Floats:
            event_orders = self._in_strata(np.argsort(events[rows] - eta))
            return deal(self.codes, event_orders, censoring_orders[rows])

        return respond

    def moved(self, Y: Floats, eta: Floats, sizes: Floats, rng: Rng) -> Floats:
        """Draw clocks that would have given each response, and then some rows' clocks afresh."""
        shares = np.maximum(1 - np.sqrt(1 - sizes**2), FEWEST_ROWS_MOVED / self.rows)
        fresh, is_event = rng.random(Y.shape) < shares[:, None], self.codes > 0
        event_risks, censoring_risks = _risks(eta), np.broadcast_to(_risks(self.censoring), Y.shape)
        order = self._order_of_leaving(Y, event_risks, censoring_risks, rng)
        orders = []
        for risks, rings in ((event_risks, is_event), (censoring_risks, ~is_event)):
            own = np.take_along_axis(risks, order, axis=1)
            afresh = rng.standard_exponential(Y.shape) / own
            clocks = np.where(fresh, afresh, self._clocks(own, rings, rng))
            orders.append(self._in_strata(np.take_along_axis(order, np.argsort(clocks), axis=1)))
        return deal(self.codes, *orders)

    def tilts(self, changes: Floats) -> Floats:
        before = residuals(self.likelihood, self.y[None], self.eta)
        after = residuals(self.likelihood, np.tile(self.y, (len(changes), 1)), self.eta + changes)
        return (TILT_UNIT * (before - after) / weights_of(self.likelihood)).clip(-0.4, 0.4)

    def expected_information(self, Z: Floats, eta: Floats, gap: Floats | float = 0.0) -> Floats:
        eta = eta + gap
        Y = self.draw(np.tile(eta, (INFORMATION_DRAWS, 1)), stream("information"))
        return np.mean([Observed(self.likelihood, y).slopes(Z, eta)[1] for y in Y], 0)

    def _order_of_leaving(self, Y: Floats, events: Floats, censoring: Floats, rng: Rng) -> Ints:
        """The rows in time's order. Tied rows' clocks all rang before that of any row left.

        So each is an exponential cut off at that time, for which its expected value stands in.
        """
        order, sizes = self._in_strata(np.argsort(_places(Y))), self.tie_stops - self.tie_starts
        if sizes.max() == 1:
            return order
        both = [np.take_along_axis(risks, order, axis=1) for risks in (events, censoring)]
        own = np.where(self.codes > 0, *both)
        before = np.where(self.codes > 0, *(self._left(each, self.tie_starts) for each in both))
        after = np.where(self.codes > 0, *(self._left(each, self.tie_stops) for each in both))
        after += 1e-200
        tied, before = np.maximum(before - after, own), np.maximum(before, own)
        span = sizes / tied * np.log1p(tied / after) + 1 / after
        clocks = -np.log1p(rng.random(Y.shape) * np.expm1(-own * span)) / own
        within = clocks / (clocks + sizes / before)  # in the same order, and under 1
        return np.take_along_axis(order, np.argsort(self.tie_starts + 0.9 * within), axis=1)

    def _in_strata(self, orders: Ints) -> Ints:
        """Each order of the rows, but with one stratum after another."""
        if not len(self.likelihood.strata):
            return orders
        return np.take_along_axis(orders, np.argsort(self.strata[orders], kind="stable"), axis=-1)

    def _left(self, risks: Floats, places: Ints) -> Floats:
        """For rows in the order of leaving: the risk in each one's stratum, from its place on."""
        sums = np.pad(risks[:, ::-1].cumsum(axis=1)[:, ::-1], [(0, 0), (0, 1)])
        return (sums[:, places] - sums[:, self.stops]).clip(0)

    def _clocks(self, risks: Floats, rings: Bools, rng: Rng) -> Floats:
        """For rows in the order of leaving. One whose clock did not ring has a fresh wait left."""
        waits = rng.standard_exponential(risks.shape)
        left = np.maximum(self._left(risks, np.arange(self.rows)), risks)
        sums = np.pad(np.where(rings, waits / left, 0).cumsum(axis=1), [(0, 0), (1, 0)])
        now = sums[:, 1:] - sums[:, self.starts]
        return np.where(rings, now, now + waits / risks)


def _risks(eta: Floats) -> Floats:
    return np.exp(np.maximum(eta - eta.max(axis=-1, keepdims=True), -150))
