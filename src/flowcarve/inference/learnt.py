"""Tests and intervals from a selective law that was learnt from simulations, and its checks.

S is one parameter's statistic and a shift is that parameter's value, both in standard errors from
the estimate. Several members, each a separate fit by `flows.selective`, estimate the law of S. The
pivot at a shift is P(S < 0), given the selection and the rest of the observed statistic.

The pivot is trusted only at shifts where simulations were made, and enough of them accepted. Beyond
those, nothing is rejected that was not rejected at the edge. So an interval is open there, and a
p-value is a bound.

A member has a map `before`, which takes S to a standard normal for all the draws, accepted or not.
That map has a `flow` only if S does not look normal. A member may also have a map `after`, of the
accepted draws alone. A cell is a short stretch of the values of S.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats
from flowcarve.flows.diagnostics import (
    FALSE_ALARMS,
    STRATA,
    TOLERANCE,
    Diagnostics,
    inside,
    kolmogorov,
)
from flowcarve.flows.selective import MOST_SCORED, Member, middles
from flowcarve.inference.law import UNSELECTED, LineLaw
from flowcarve.sampling.along import LineDraws

SHIFTS = 161  # at which the law is evaluated
TURN = 2.0  # the log odds must fall back by this much to count as having turned
# A shift is trusted if all the draws, were they made there, would give this many accepted ones.
FEWEST_ACCEPTED = 60


def _odds(log_masses: Floats, left: int) -> Floats:
    """Return log P(S > 0) - log P(S < 0) for each row. The first `left` cells lie below 0."""
    above, below = log_masses[..., left:], log_masses[..., :left]
    return (special.logsumexp(above, axis=-1) - special.logsumexp(below, axis=-1)).clip(-700, 700)


def _turns(odds: Floats) -> tuple[bool, bool]:
    """Return whether the statistic has turned back by the first shift, and by the last.

    `odds` are the log odds before selection, which rise all the way if it never turns.
    """
    rising = odds.mean(axis=0)
    first, last = rising[[0, -1]]
    turns_at_first = first > max(rising.min() + TURN, 0)
    turns_at_last = last < min(rising.max() - TURN, 0)
    return bool(turns_at_first), bool(turns_at_last)


@dataclass(frozen=True)
class LearntLaw:
    """A learnt law, tabulated at the trusted shifts and interpolated linearly between them.

    Attributes:
        shifts: The trusted shifts, in rising order.
        odds: log P(S > 0) - log P(S < 0), with shape (members, shifts).
        counts: About how many draws the pivot at each shift rests on.
        least: The smallest tail probability that is reported.
        biases: What the selection adds to the statistic's mean at each shift.
        turns: For each end, whether the statistic has turned back by there, as that of theta^2
            does, and passed the observed one.
    """

    shifts: Floats
    odds: Floats
    counts: Floats
    least: float
    biases: Floats
    turns: tuple[bool, bool]

    @classmethod
    def both(
        cls, members: Sequence[Member], draws: LineDraws, null: float, known: LineLaw = UNSELECTED
    ) -> tuple["LearntLaw", "LearntLaw"]:
        """Return the law given the selection, and the law before it.

        `null` is the shift of the null value. `known` is any factor of the selection probability
        that was not simulated.
        """
        low, high = draws.shift.min(), draws.shift.max()
        shifts = np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), SHIFTS))
        shifts = np.union1d(shifts, np.clip(null, low, high))
        # The cells are finest at the observed value, 0, and widen beyond 6 standard errors. They
        # are also cut where the known factor's pieces begin and end.
        far = np.geomspace(6, max(np.abs(draws.s).max(), 7), 40)
        half = np.concatenate([np.geomspace(1e-3, 0.3, 30), np.arange(0.32, 6, 0.02), far])
        edges = np.union1d(np.concatenate([-half, [0], half]), np.clip(known.pieces, -6, 6))

        # Each member's log mass in each cell, at each shift and the observed rest of the statistic.
        tiled_edges = np.tile(edges, (len(shifts), 1))
        rest = np.zeros((len(shifts), draws.rest.shape[1]))
        before = np.array(
            [member.before.log_masses(tiled_edges, rest, shifts) for member in members]
        )
        after = np.array([member.log_masses(tiled_edges, rest, shifts) for member in members])
        left = int((edges <= 0).sum())  # the number of cells below 0
        positions = middles(edges[None])[0]
        selective = after + known.at(positions)
        least = 1 / len(draws)
        odds = _odds(selective, left)
        change = special.softmax(selective, axis=-1) - special.softmax(before, axis=-1)
        biases = (change @ positions).mean(axis=0)
        rate = np.exp(after).sum(axis=-1).mean(axis=0)  # the chance of acceptance at each shift
        counts = np.full(len(shifts), np.inf)
        # The plain law is the one before selection, so it has no bias.
        plain_odds = _odds(before, left)
        plain = cls(shifts, plain_odds, counts, least, 0 * biases, _turns(plain_odds))

        # Keep only the shifts at which enough draws would be accepted.
        if members[0].after:  # a flow of the accepted draws cannot reach beyond them
            first, last = np.quantile(draws.shift[draws.selected], [0.003, 0.997])
            rate[(shifts < first) | (shifts > last)] = 0
        if members[0].before.flow:  # a normal law rests on every draw, but a flow on those nearby
            # Count the accepted draws within one standard error of each shift.
            ends = np.searchsorted(np.sort(draws.shift[draws.selected]), [shifts - 1, shifts + 1])
            counts = ends[1] - ends[0] + 1.0
        (enough,) = np.nonzero(rate >= min(FEWEST_ACCEPTED * least, rate.max()))
        trusted = slice(enough[0], enough[-1] + 1)
        turns = _turns(plain_odds[:, trusted])
        law = cls(shifts[trusted], odds[:, trusted], counts[trusted], least, biases[trusted], turns)
        return law, plain

    def pivot(self, shift: float) -> float:
        """Return P(S < 0) at the nearest trusted shift."""
        return float(self._tails(shift)[0].mean())

    def sides(self, shift: float) -> tuple[float, float]:
        """Return the left-tailed p-value and the right-tailed one."""
        left, right = self._tails(shift).mean(axis=1).clip(self.least)
        if shift < self.shifts[0]:
            return 1.0, float(right)
        if shift > self.shifts[-1]:
            return float(left), 1.0
        return float(left), float(right)

    def p_value(self, shift: float) -> float:
        """Return the two-sided p-value of a shift."""
        return min(1.0, 2 * min(self.sides(shift)))

    def is_bound(self, shift: float) -> bool:
        """Return whether the p-value of this shift is only an upper bound."""
        is_trusted = self.shifts[0] <= shift <= self.shifts[-1]
        return not is_trusted or min(self.sides(shift)) <= self.least

    def p_error(self, shift: float) -> float:
        """Return the p-value's standard error: the members' spread, or the binomial if more."""
        pivots = self._tails(shift)[0]
        inverse_count = np.interp(shift, self.shifts, 1 / self.counts)
        binomial = pivots.mean() * (1 - pivots.mean()) * inverse_count
        return float(2 * np.sqrt(max(pivots.var(ddof=1), binomial)))

    def interval(self, level: float) -> tuple[float, float]:
        """Return the first shift that is not rejected, and the last."""
        odds = -special.logit((1 - level) / 2)
        return self._first(-odds), self._last(odds)

    def median(self) -> float:
        """Return the shift nearest to 0 with a pivot of one half, or else with the closest one."""
        pooled = self._pooled()
        (before,) = np.nonzero(np.diff(np.sign(pooled)))
        if not len(before):
            return float(self.shifts[np.abs(pooled).argmin()])
        slopes = np.diff(pooled)[before] / np.diff(self.shifts)[before]
        return float(min(self.shifts[before] - pooled[before] / slopes, key=abs))

    def bias(self, shift: float) -> float:
        """Return the bias at the nearest trusted shift."""
        return float(np.interp(shift, self.shifts, self.biases))

    def end_error(self, shift: float) -> float:
        """Return the standard error of an interval's end: the pivot's there, over its slope."""
        if not np.isfinite(shift):
            return np.nan
        slope = abs(self.pivot(shift + 0.1) - self.pivot(shift - 0.1)) / 0.2
        return self.p_error(shift) / 2 / slope if slope else np.inf

    def _tails(self, shift: float) -> Floats:
        """Return each member's P(S < 0) and P(S > 0), with shape (2, members)."""
        odds = np.array([np.interp(shift, self.shifts, member_odds) for member_odds in self.odds])
        return special.expit([-odds, odds])

    def _pooled(self) -> Floats:
        """Return the log odds at each shift, after averaging the members' probabilities."""
        above, below = (
            special.logsumexp(special.log_expit(sign * self.odds), 0) for sign in (1, -1)
        )
        return above - below

    def _first(self, odds: float) -> float:
        """Return the first shift whose pooled log odds reach `odds`.

        It is -inf if they do so from the start, and the last shift if they never do.
        """
        # If the statistic has turned back, the odds start by falling, so their sign is reversed.
        pooled = -self._pooled() if self.turns[0] else self._pooled()
        if pooled[0] >= odds:
            return -np.inf
        k = int(np.argmax(pooled >= odds))
        if k == 0:  # they never reach it
            k = len(pooled)
        return float(np.interp(odds, pooled[k - 1 : k + 1], self.shifts[k - 1 : k + 1]))

    def _last(self, odds: float) -> float:
        """Return the last shift whose pooled log odds are at most `odds`."""
        mirrored = replace(
            self, shifts=-self.shifts[::-1], odds=-self.odds[:, ::-1], turns=self.turns[::-1]
        )
        return -mirrored._first(-odds)


def check(
    members: Sequence[Member], trained: LineDraws, held_out: LineDraws, rate: float
) -> Diagnostics:
    """Return the diagnostics of a learnt law, from held-out draws.

    If the law is right, an accepted draw's pivot is uniform, at its own shift and its own rest of
    the statistic. That must hold in each quarter of the shifts, and on each side of every other
    parameter. `rate` is the acceptance rate to report.
    """
    draws = held_out.take(np.flatnonzero(held_out.selected)[:MOST_SCORED])
    # These cells are centred on each draw, so the mass of the first half is the draw's pivot.
    cells = np.mean([member.cells_around(draws) for member in members], axis=0)
    pivots = cells[:, : cells.shape[1] // 2].sum(axis=1)
    if members[0].after:
        flow = members[0].after
        flow_draws = draws
    else:
        flow = members[0].before
        flow_draws = held_out
    z = flow.pull(flow_draws.s[:, None], flow_draws.rest, flow_draws.shift)
    groups = [np.arange(len(draws)), *np.array_split(np.argsort(draws.shift), STRATA)]
    groups += [half for other in draws.others.T for half in np.array_split(np.argsort(other), 2)]
    # A small group's distance from uniform is noisier, so it is scaled down to share one limit.
    calibration = max(
        kolmogorov(pivots[rows, None]) * (len(rows) / len(draws)) ** 0.5 for rows in groups
    )
    # This is the bound of Dvoretzky, Kiefer and Wolfowitz, with `FALSE_ALARMS` split among the
    # groups.
    limit = TOLERANCE + np.sqrt(np.log(2 * len(groups) / FALSE_ALARMS) / (2 * len(draws)))
    accepted = np.column_stack([trained.s, trained.rest])[trained.selected]
    # Ask whether the observed statistic, which is all zeros, lies among the accepted draws.
    in_range = bool(inside(accepted, np.zeros((1, accepted.shape[1])))[0])
    return Diagnostics(calibration, kolmogorov(special.ndtr(z)), float(limit), in_range, rate)
