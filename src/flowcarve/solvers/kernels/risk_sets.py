"""Sums over the risk sets of a Cox model, with Efron's rule for ties.

A survival response is coded as the rank of its time, from 1, and is negative if it is censored.
With a stratum's rows sorted from the latest time to the earliest, a risk set is its first so many
rows, less those that have not entered yet. Efron's rule counts the events that are tied with an
event only in part, so each event's sum is a mixture of two running sums: without those events, and
with them.
"""

from typing import NamedTuple

import numpy as np

from flowcarve.solvers.kernels.lanes import kernel


class RiskSets(NamedTuple):
    """An event's risk set is its stratum's rows up to `without`, and `share` of those to `within`.

    It lacks the stratum's `entrants` up to `absent`. Those are the rows, latest entry first.
    """

    without: np.ndarray
    within: np.ndarray
    share: np.ndarray
    absent: np.ndarray
    entrants: np.ndarray
    first_rows: np.ndarray  # of each stratum, and then the number of rows
    first_events: np.ndarray  # likewise


@kernel
def _by_key(keys: np.ndarray, order: np.ndarray) -> np.ndarray:
    """`order`, sorted by its own `keys`, by counting. Equal ones keep their order."""
    most = 0
    for item in order:
        most = max(most, keys[item])
    starts, found = np.zeros(most + 2, np.int64), np.empty(len(order), np.int64)
    for item in order:
        starts[keys[item] + 1] += 1
    for key in range(1, len(starts)):
        starts[key] += starts[key - 1]
    for item in order:
        found[starts[keys[item]]] = item
        starts[keys[item]] += 1
    return found


@kernel
def latest_first(y: np.ndarray, strata: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`rows` in that order in each stratum. At one time, censored ones come before the events."""
    places = np.empty(len(y), np.int64)
    for row in rows:
        places[row] = 2 * (len(y) - int(abs(y[row]))) + (y[row] > 0)
    order = _by_key(places, rows)
    return _by_key(strata, order) if len(strata) else order


@kernel
def risk_sets(codes: np.ndarray, strata: np.ndarray, entries: np.ndarray) -> RiskSets:
    """From the sorted rows. One is at risk for the times whose ranks are over its entry."""
    n, count, blocks = len(codes), 0, 0
    first_rows, first_events = np.empty(n + 1, np.int64), np.empty(n + 1, np.int64)
    for i in range(n):
        if i == 0 or strata[i] != strata[i - 1]:
            first_rows[blocks], first_events[blocks], blocks = i, count, blocks + 1
        count += codes[i] > 0
    first_rows[blocks], first_events[blocks] = n, count
    entrants, latest = np.arange(n), 0
    for entry in entries:
        latest = max(latest, entry)
    if latest:
        entrants = _by_key(strata, _by_key(latest - entries, entrants))
    without, within = np.empty(count, np.int64), np.empty(count, np.int64)
    share, absent, event = np.empty(count), np.empty(count, np.int64), 0
    for block in range(blocks):
        first = out = first_rows[block]
        while event < first_events[block + 1]:
            stop = first + 1
            while stop < first_rows[block + 1] and codes[stop] == codes[first]:
                stop += 1
            while out < first and entries[entrants[out]] >= abs(codes[first]):
                out += 1
            for tied in range(stop - first if codes[first] > 0 else 0):
                without[event], within[event], absent[event] = first, stop, out
                share[event] = 1 - tied / (stop - first)
                event += 1
            first = stop
    bounds = first_rows[: blocks + 1], first_events[: blocks + 1]
    return RiskSets(without, within, share, absent, entrants, *bounds)


@kernel
def sum_at_risk(sets: RiskSets, values: np.ndarray, sums: np.ndarray, running: np.ndarray) -> None:
    """Fill `sums` with each event's sum of `values`. `running` is scratch, one longer than they."""
    without, within, shares, absent, entrants, first_rows, first_events = sets
    for block in range(len(first_rows) - 1):
        out = first_rows[block]
        total = running[out] = lacking = 0.0
        for i in range(np.uintp(out), np.uintp(first_rows[block + 1])):
            total += values[i]
            running[i + np.uintp(1)] = total
        for e in range(first_events[block], first_events[block + 1]):
            while out < absent[e]:
                lacking, out = lacking + values[entrants[out]], out + 1
            share = shares[e]
            sums[e] = (1 - share) * running[without[e]] + share * running[within[e]] - lacking


@kernel
def sum_over_events(
    sets: RiskSets, values: np.ndarray, sums: np.ndarray, running: np.ndarray
) -> None:
    """The transpose: fill `sums` with each row's sum over the events that it was at risk for."""
    without, within, shares, absent, entrants, first_rows, first_events = sets
    for block in range(len(first_rows) - 1):
        first, stop = first_rows[block], first_rows[block + 1]
        running[first : stop + 1] = 0
        for e in range(first_events[block], first_events[block + 1]):
            running[without[e]] += (1 - shares[e]) * values[e]
            running[within[e]] += shares[e] * values[e]
        total = 0.0
        for i in range(stop - 1, first - 1, -1):
            total += running[np.uintp(i + 1)]
            sums[np.uintp(i)] = total
        total, e = 0.0, first_events[block + 1] - 1
        for out in range(absent[e] - 1 if e >= first_events[block] else -1, first - 1, -1):
            while e >= first_events[block] and absent[e] > out:
                total, e = total + values[e], e - 1
            sums[entrants[out]] -= total


@kernel
def mean_over_ties(sets: RiskSets, values: np.ndarray) -> np.ndarray:
    """For each event, the mean of `values` in the rows of the events at its time."""
    means = np.zeros(len(sets.share))
    for e in range(len(means)):
        if e and sets.without[e] == sets.without[e - 1]:
            means[e] = means[e - 1]
        else:
            for i in range(sets.without[e], sets.within[e]):
                means[e] += values[i] / (sets.within[e] - sets.without[e])
    return means
