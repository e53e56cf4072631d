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
d / (d - k) times as large. With `counts_columns`, the log-likelihood is divided by that factor.

A response has one code for each row. Its size rises with the row's time, and it is positive for an
event and negative for a censoring. The linear predictor is eta, and a row's risk is exp(eta).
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
from flowcarve.solvers.likelihood import Observed
from flowcarve.solvers.samples import TILT_UNIT, Likelihood, weights_of
from flowcarve.solvers.single_fit import maximise

WHY_INFINITE = "some level has no events, or its values put the events in order"
CENSORING_RIDGE = 1.0  # on standardised columns: a few censored rows still give a finite fit
INFORMATION_DRAWS = 6  # responses whose observed informations are averaged
FEWEST_ROWS_MOVED = 1.5  # on average, by a chain's smallest step


def _places(Y: Floats) -> Floats:
    """Return keys that sort the codes by time, with events before censorings at one time."""
    return 2 * np.abs(Y) + (Y < 0)


def _censoring_predictor(likelihood: Likelihood, y: Floats, Z: Floats) -> Floats:
    """Return the linear predictor of a Cox model of censoring, or zeros if its fit fails.

    Who is censored after the last event makes no difference, so those censorings are not fitted.

    The fit has the roles swapped: the other censorings are coded as events, and all else as
    censored.
    """
    places = _places(y)
    ranks = np.unique(places, return_inverse=True)[1] + 1.0
    censored = (y < 0) & (places < places[y > 0].max())
    observed = Observed(likelihood, np.where(censored, ranks, -ranks))
    beta = maximise(observed, Z, ridge=CENSORING_RIDGE)
    return np.zeros(len(Z)) if beta is None else Z @ beta


class Cox(ConditionalMonteCarlo):
    """The fit of a Cox model, which simulates by dealing the observed times out to the rows.

    Attributes:
        inflation: The factor on the variance that allows for the number of columns. It is 1 without
            `counts_columns`.
        strata: The stratum of each row.
        codes: The observed response, sorted by stratum and then by time.
        tie_starts: For each code, the index of the first that is tied with it.
        tie_stops: For each code, the index after the last that is tied with it.
        starts: For each code, the index of the first in its stratum.
        stops: For each code, the index after the last in its stratum.
    """

    def __init__(
        self,
        design: Design,
        observed: Observed,
        events: float,
        candidates: Floats | None = None,
        doubts: tuple[str, ...] = (),
        counts_columns: bool = False,
    ) -> None:
        """Fit the model to a response that has this many `events`.

        `candidates` span every model that could have been selected, and `doubts` are warnings for
        every row of the results.
        """
        likelihood = observed.likelihood
        y = observed.y
        self._sample = observed.samples
        fit = estimate(observed, design, events, centre=True, intercept=False, why=WHY_INFINITE)
        super().__init__(likelihood, fit, candidates, doubts)
        self.design = design
        self.inflation = events / (events - len(design.names) + 1) if counts_columns else 1.0
        self.strata = likelihood.strata if len(likelihood.strata) else np.zeros(len(y), dtype=int)
        order = self._in_strata(np.argsort(_places(y)))
        self.codes = y[order]
        strata = self.strata[order]
        # No key reaches 2 n + 2, so this keeps the strata apart and in order.
        places = _places(self.codes) + (2 * len(y) + 2) * strata
        self.tie_starts = np.searchsorted(places, places)
        self.tie_stops = np.searchsorted(places, places, side="right")
        self.starts = np.searchsorted(strata, strata)
        self.stops = np.searchsorted(strata, strata, side="right")

    def line(self, target: Target) -> ProfiledLine:
        line = super().line(target)
        fit = self.fit.inflated(self.inflation)
        return replace(line, fit=fit, error=line.error * self.inflation**0.5)

    def classical(self, line: Line) -> tuple[float, float]:
        return line.estimate, float(np.linalg.norm(self._gradient(line.target)))

    def scanned(self) -> Tilted:
        return Tilted(self, self.inflation)

    @cached_property
    def censoring(self) -> Floats:
        """The linear predictor of each row's risk of being censored."""
        standardised = np.sqrt(self.rows) * factorise(self.design, True)[0]
        return _censoring_predictor(self.likelihood, self.y, standardised)

    def responder(self, count: int, rng: Rng, order: Ints | slice = slice(None)) -> Respond:
        """Return the function that turns linear predictors into `count` responses.

        The clocks' random numbers are drawn once, here, and the rows take them in this `order`.
        `deal` gives each code, earliest first, to the remaining row whose clock of that kind is the
        first to ring.
        """
        events = np.log(rng.standard_exponential((count, self.rows))[:, order])
        censoring = rng.standard_exponential((count, self.rows))[:, order] / _risks(self.censoring)
        censoring_orders = self._in_strata(np.argsort(censoring))

        def respond(eta: Floats, rows: Ints) -> Floats:
            event_orders = self._in_strata(np.argsort(events[rows] - eta))
            return deal(self.codes, event_orders, censoring_orders[rows])

        return respond

    def moved(self, Y: Floats, eta: Floats, sizes: Floats, rng: Rng) -> Floats:
        """Return the responses after some rows' clocks are drawn afresh.

        The other rows get clocks that are drawn given the present response.
        """
        # Redrawing this share of the rows leaves a correlation of about sqrt(1 - size^2).
        shares = np.maximum(1 - np.sqrt(1 - sizes**2), FEWEST_ROWS_MOVED / self.rows)
        fresh = rng.random(Y.shape) < shares[:, None]
        is_event = self.codes > 0
        event_risks = _risks(eta)
        censoring_risks = np.broadcast_to(_risks(self.censoring), Y.shape)
        order = self._order_of_leaving(Y, event_risks, censoring_risks, rng)
        orders = []
        for risks, rings in ((event_risks, is_event), (censoring_risks, ~is_event)):
            ordered_risks = np.take_along_axis(risks, order, axis=1)
            afresh = rng.standard_exponential(Y.shape) / ordered_risks
            clocks = np.where(fresh, afresh, self._clocks(ordered_risks, rings, rng))
            orders.append(self._in_strata(np.take_along_axis(order, np.argsort(clocks), axis=1)))
        return deal(self.codes, *orders)

    def tilts(self, changes: Floats) -> Floats:
        """Return what to add to y, so that it has the same residuals after each change to `eta`.

        A code is a whole number, and carries its tilt as a fraction, in units of `TILT_UNIT`. The
        fraction is kept under a half, so that rounding recovers the code.
        """
        etas = np.vstack([self.eta, self.eta + changes])
        found = self._sample.evaluate(np.zeros(len(etas), dtype=np.int64), etas).residuals
        return (TILT_UNIT * (found[0] - found[1:]) / weights_of(self.likelihood)).clip(-0.4, 0.4)

    def expected_information(self, Z: Floats, eta: Floats, gap: Floats | float = 0.0) -> Floats:
        eta = eta + gap
        Y = self.draw(np.tile(eta, (INFORMATION_DRAWS, 1)), stream("information"))
        return np.mean([Observed(self.likelihood, y).slopes(Z, eta)[1] for y in Y], 0)

    def _order_of_leaving(self, Y: Floats, events: Floats, censoring: Floats, rng: Rng) -> Ints:
        """Return the rows of each response in order of time, with ties broken at random.

        `events` and `censoring` are the rows' two risks. Tied rows' clocks all rang before that of
        any row left. So each is an exponential cut off at that time, for which its expected value
        stands in.
        """
        order = self._in_strata(np.argsort(_places(Y)))
        sizes = self.tie_stops - self.tie_starts
        if sizes.max() == 1:
            return order
        both = [np.take_along_axis(risks, order, axis=1) for risks in (events, censoring)]
        # Each row uses the risk of the clock that rang for it. `before` and `after` are the total
        # risks of that kind, before and after its tied group leaves.
        is_event = self.codes > 0
        row_risks = np.where(is_event, *both)
        before = np.where(is_event, *(self._risk_left(risks, self.tie_starts) for risks in both))
        after = np.where(is_event, *(self._risk_left(risks, self.tie_stops) for risks in both))
        after += 1e-200
        tied = np.maximum(before - after, row_risks)
        before = np.maximum(before, row_risks)
        # `span` is the time at which the tied rows' clocks are cut off. Each clock is then drawn by
        # inverting its distribution function.
        span = sizes / tied * np.log1p(tied / after) + 1 / after
        clocks = -np.log1p(rng.random(Y.shape) * np.expm1(-row_risks * span)) / row_risks
        within = clocks / (clocks + sizes / before)  # in the same order, and under 1
        return np.take_along_axis(order, np.argsort(self.tie_starts + 0.9 * within), axis=1)

    def _in_strata(self, orders: Ints) -> Ints:
        """Return each order of the rows, rearranged to have one stratum after another."""
        if not len(self.likelihood.strata):
            return orders
        return np.take_along_axis(orders, np.argsort(self.strata[orders], kind="stable"), axis=-1)

    def _risk_left(self, risks: Floats, places: Ints) -> Floats:
        """Return the total risk in each row's stratum, from the row's entry of `places` onwards.

        The rows are in their order of leaving.
        """
        sums = np.pad(risks[:, ::-1].cumsum(axis=1)[:, ::-1], [(0, 0), (0, 1)])
        return (sums[:, places] - sums[:, self.stops]).clip(0)

    def _clocks(self, risks: Floats, rings: Bools, rng: Rng) -> Floats:
        """Return a draw of each row's clock, given that the rows leave in this order.

        `rings` marks the rows that left because this clock rang. Any other has a fresh wait left.
        """
        waits = rng.standard_exponential(risks.shape)
        left = np.maximum(self._risk_left(risks, np.arange(self.rows)), risks)
        sums = np.pad(np.where(rings, waits / left, 0).cumsum(axis=1), [(0, 0), (1, 0)])
        leaving_times = sums[:, 1:] - sums[:, self.starts]
        return np.where(rings, leaving_times, leaving_times + waits / risks)


def _risks(eta: Floats) -> Floats:
    """Return exp(eta), relative to its largest value and kept above 0."""
    return np.exp(np.maximum(eta - eta.max(axis=-1, keepdims=True), -150))
