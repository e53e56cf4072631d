"""Tests and intervals from a selective law that was learnt from simulations, and its checks.

The pivot at a shift is P(S < 0), given the selection and the rest of the observed statistic. It is
trusted only where simulations were made, and enough of them accepted. Beyond that nothing is
rejected that was not rejected at the edge, so an interval is open there, and a p-value is a bound.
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

SHIFTS = 161
TURN = 2.0  # in log odds, by which they must fall back to count as having turned
FEWEST_ACCEPTED = (
    60  # a shift is trusted if all the draws, were they made there, would give so many
)


def _odds(log_masses: Floats, left: int) -> Floats:
    """log P(S > 0) - log P(S < 0), for each row. The first `left` cells lie below 0."""
    above, below = log_masses[..., left:], log_masses[..., :left]
    return (special.logsumexp(above, axis=-1) - special.logsumexp(below, axis=-1)).clip(-700, 700)


def _turns(odds: Floats) -> tuple[bool, bool]:
    """These odds are before selection, and would rise all the way if the statistic never turned."""
    rising = odds.mean(axis=0)
    first, last = rising[[0, -1]]
    return bool(first > max(rising.min() + TURN, 0)), bool(last < min(rising.max() - TURN, 0))


@dataclass(frozen=True)
class LearntLaw:
    """`odds` is (members, shifts): log P(S > 0) - log P(S < 0). It is straight between shifts.

    Each pivot rests on about `counts` draws. No tail is reported as less than `least`.
    `biases` are what the selection adds to the statistic's mean. `turns` says for each end whether
    the statistic has turned back by there, as that of theta^2 does, and passed the observed one.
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
        """Given the selection, and before it. `known` is any factor that was not simulated."""
        low, high = draws.shift.min(), draws.shift.max()
        shifts = np.sinh(np.linspace(np.arcsinh(low), np.arcsinh(high), SHIFTS))
        shifts = np.union1d(shifts, np.clip(null, low, high))
        far = np.geomspace(6, max(np.abs(draws.s).max(), 7), 40)
        half = np.concatenate([np.geomspace(1e-3, 0.3, 30), np.arange(0.32, 6, 0.02), far])
        edges = np.union1d(np.concatenate([-half, [0], half]), np.clip(known.pieces, -6, 6))
        at = np.tile(edges, (len(shifts), 1)), np.zeros((len(shifts), draws.rest.shape[1])), shifts
        before = np.array([each.before.log_masses(*at) for each in members])
        after, left = np.array([each.log_masses(*at) for each in members]), int((edges <= 0).sum())
        positions = middles(edges[None])[0]
        selective, least = after + known.at(positions), 1 / len(draws)
        odds = _odds(selective, left)
        change = special.softmax(selective, axis=-1) - special.softmax(before, axis=-1)
        biases = (change @ positions).mean(axis=0)
        rate, counts = np.exp(after).sum(axis=-1).mean(axis=0), np.full(len(shifts), np.inf)
        plain_odds = _odds(before, left)
        plain = cls(shifts, plain_odds, counts, least, 0 * biases, _turns(plain_odds))
        if members[0].after:  # which cannot reach beyond its own draws
            first, last = np.quantile(draws.shift[draws.selected], [0.003, 0.997])
            rate[(shifts < first) | (shifts > last)] = 0
        if members[0].before.flow:  # a normal law rests on every draw, but a flow on those nearby
            ends = np.searchsorted(np.sort(draws.shift[draws.selected]), [shifts - 1, shifts + 1])
            counts = ends[1] - ends[0] + 1.0
        (enough,) = np.nonzero(rate >= min(FEWEST_ACCEPTED * least, rate.max()))
        trusted = slice(enough[0], enough[-1] + 1)
        parts = shifts[trusted], odds[:, trusted], counts[trusted], least, biases[trusted]
        return cls(*parts, _turns(plain_odds[:, trusted])), plain

    def pivot(self, shift: float) -> float:
        """P(S < 0), at the nearest trusted shift."""
        return float(self._tails(shift)[0].mean())

    def sides(self, shift: float) -> tuple[float, float]:
        """The left-tailed p-value and the right-tailed one."""
        left, right = self._tails(shift).mean(axis=1).clip(self.least)
        if shift < self.shifts[0]:
            return 1.0, float(right)
        return float(left), 1.0 if shift > self.shifts[-1] else float(right)

    def p_value(self, shift: float) -> float:
        return min(1.0, 2 * min(self.sides(shift)))

    def is_bound(self, shift: float) -> bool:
        """Whether the p-value there is only an upper bound."""
        is_trusted = self.shifts[0] <= shift <= self.shifts[-1]
        return not is_trusted or min(self.sides(shift)) <= self.least

    def p_error(self, shift: float) -> float:
        """The members' spread, or the binomial error if that is more."""
        pivots, share = self._tails(shift)[0], np.interp(shift, self.shifts, 1 / self.counts)
        binomial = pivots.mean() * (1 - pivots.mean()) * share
        return float(2 * np.sqrt(max(pivots.var(ddof=1), binomial)))

    def interval(self, level: float) -> tuple[float, float]:
        """From the first shift that is not rejected to the last."""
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
        """The standard error of an interval's end: that of the pivot there, over its slope."""
        if not np.isfinite(shift):
            return np.nan
        slope = abs(self.pivot(shift + 0.1) - self.pivot(shift - 0.1)) / 0.2
        return self.p_error(shift) / 2 / slope if slope else np.inf

    def _tails(self, shift: float) -> Floats:
        odds = np.array([np.interp(shift, self.shifts, each) for each in self.odds])
        return special.expit([-odds, odds])

    def _pooled(self) -> Floats:
        above, below = (
            special.logsumexp(special.log_expit(sign * self.odds), 0) for sign in (1, -1)
        )
        return above - below

    def _first(self, odds: float) -> float:
        pooled = -self._pooled() if self.turns[0] else self._pooled()
        if pooled[0] >= odds:
            return -np.inf
        k = int(np.argmax(pooled >= odds)) or len(pooled)
        return float(np.interp(odds, pooled[k - 1 : k + 1], self.shifts[k - 1 : k + 1]))

    def _last(self, odds: float) -> float:
        shifts, turns = -self.shifts[::-1], self.turns[::-1]
        return -replace(self, shifts=shifts, odds=-self.odds[:, ::-1], turns=turns)._first(-odds)


def check(
    members: Sequence[Member], trained: LineDraws, held_out: LineDraws, rate: float
) -> Diagnostics:
    """Each accepted draw's pivot, at its own shift and r, is uniform if the law is right.

    That must hold in each quarter of the shifts, and on each side of every other parameter.
    """
    draws = held_out.take(np.flatnonzero(held_out.selected)[:MOST_SCORED])
    cells = np.mean([each.cells_around(draws) for each in members], axis=0)
    pivots = cells[:, : cells.shape[1] // 2].sum(axis=1)
    flow, own = (members[0].after, draws) if members[0].after else (members[0].before, held_out)
    z = flow.pull(own.s[:, None], own.rest, own.shift)
    groups = [np.arange(len(draws)), *np.array_split(np.argsort(draws.shift), STRATA)]
    groups += [half for other in draws.others.T for half in np.array_split(np.argsort(other), 2)]
    calibration = max(
        kolmogorov(pivots[rows, None]) * (len(rows) / len(draws)) ** 0.5 for rows in groups
    )
    limit = TOLERANCE + np.sqrt(np.log(2 * len(groups) / FALSE_ALARMS) / (2 * len(draws)))
    accepted = np.column_stack([trained.s, trained.rest])[trained.selected]
    in_range = bool(inside(accepted, np.zeros((1, accepted.shape[1])))[0])
    return Diagnostics(calibration, kolmogorov(special.ndtr(z)), float(limit), in_range, rate)
