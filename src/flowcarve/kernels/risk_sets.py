"""Sums over the risk sets of a Cox model, with Efron's rule for ties.

A survival response is coded as the rank of its time, from 1, and is negative if it is censored.
With the rows sorted from the latest time to the earliest, a risk set is the first so many rows.
Efron's rule counts the events that are tied with an event only in part, so each event's sum is a
mixture of two running sums: without those events, and with them.
"""

from typing import NamedTuple

import numpy as np

from flowcarve.kernels.lanes import kernel


class RiskSets(NamedTuple):
    """An event's risk set is the first `without` rows, and `share` of those up to `within`."""

    without: np.ndarray
    within: np.ndarray
    share: np.ndarray


@kernel
def latest_first(y: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`rows` in that order, by counting. At one time, the censored ones come before the events."""
    places, starts = np.empty(len(rows), np.int64), np.zeros(2 * len(y) + 2, np.int64)
    for a in range(len(rows)):
        code = y[rows[a]]
        places[a] = 2 * (len(y) - int(abs(code))) + (code > 0)
        starts[places[a] + 1] += 1
    for place in range(1, len(starts)):
        starts[place] += starts[place - 1]
    order = np.empty_like(rows)
    for a in range(len(rows)):
        order[starts[places[a]]] = rows[a]
        starts[places[a]] += 1
    return order


@kernel
def risk_sets(codes: np.ndarray) -> RiskSets:
    """From the sorted response."""
    count = 0
    for code in codes:
        count += code > 0
    sets = RiskSets(np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count))
    first = event = 0
    while event < count:
        stop = first + 1
        while stop < len(codes) and codes[stop] == codes[first]:
            stop += 1
        for tied in range(stop - first if codes[first] > 0 else 0):
            sets.without[event], sets.within[event] = first, stop
            sets.share[event] = 1 - tied / (stop - first)
            event += 1
        first = stop
    return sets


@kernel
def sum_at_risk(sets: RiskSets, values: np.ndarray, sums: np.ndarray, running: np.ndarray) -> None:
    """Fill `sums` with each event's sum of `values`. `running` is scratch, one longer than they."""
    total = running[0] = 0.0
    for i in range(len(values)):
        total += values[i]
        running[i + 1] = total
    for e in range(len(sets.share)):
        share = sets.share[e]
        sums[e] = (1 - share) * running[sets.without[e]] + share * running[sets.within[e]]


@kernel
def sum_over_events(
    sets: RiskSets, values: np.ndarray, sums: np.ndarray, running: np.ndarray
) -> None:
    """The transpose: fill `sums` with each row's sum over the events that it was at risk for."""
    running[:] = 0
    for e in range(len(sets.share)):
        running[sets.without[e]] += (1 - sets.share[e]) * values[e]
        running[sets.within[e]] += sets.share[e] * values[e]
    total = 0.0
    for i in range(len(sums) - 1, -1, -1):
        total += running[i + 1]
        sums[i] = total
