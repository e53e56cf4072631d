"""Sums over the risk sets of a Cox model, with Efron's rule for ties.

A survival response is coded as the rank of its time, from 1, and is negative if it is censored.
With a stratum's rows sorted from the latest time to the earliest, a risk set is a leading run of
those rows, less the ones that have not entered yet. Efron's rule counts the events that are tied
with an event only in part, so each event's sum is a mixture of two running sums: without those
events, and with them.

An event's risk set is the rows of its stratum that could have had it: those that have entered, and
whose time is no earlier. If three events are tied, Efron's rule counts their three rows with a
share of 1 in the first one's sum, 2/3 in the second's and 1/3 in the third's.
"""

from typing import NamedTuple

import numpy as np

from flowcarve.solvers.kernels.lanes import internal


class RiskSets(NamedTuple):
    """Each event's risk set, as positions among the sorted rows.

    Attributes:
        without: For each event, the end of its stratum's rows that count in full. The events at
            its own time start here.
        within: For each event, the end of the events at its time.
        share: For each event, the weight of the rows from `without` up to `within`.
        absent: For each event, the end of its stratum's `entrants` that have not entered yet.
        entrants: Each stratum's rows, latest entry first.
        first_rows: Each stratum's first row, followed by the number of rows.
        first_events: Each stratum's first event, followed by the number of events.
    """

    without: np.ndarray
    within: np.ndarray
    share: np.ndarray
    absent: np.ndarray
    entrants: np.ndarray
    first_rows: np.ndarray
    first_events: np.ndarray


@internal
def _sort_by_key(keys: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return the indices in `order`, sorted by `keys[index]` with a stable counting sort."""
    largest_key = 0
    for item in order:
        largest_key = max(largest_key, keys[item])
    starts = np.zeros(largest_key + 2, np.int64)
    ordered = np.empty(len(order), np.int64)
    for item in order:
        starts[keys[item] + 1] += 1
    for key in range(1, len(starts)):
        starts[key] += starts[key - 1]
    for item in order:
        ordered[starts[keys[item]]] = item
        starts[keys[item]] += 1
    return ordered


@internal
def latest_first(y: np.ndarray, strata: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return `rows` sorted by stratum, and then from the latest time to the earliest.

    At one time, censored rows come before the events.
    """
    places = np.empty(len(y), np.int64)
    for row in rows:
        # y holds the codes. A later time gets a smaller key, and an event adds 1.
        places[row] = 2 * (len(y) - int(abs(y[row]))) + (y[row] > 0)
    order = _sort_by_key(places, rows)
    return _sort_by_key(strata, order) if len(strata) else order


@internal
def risk_sets(codes: np.ndarray, strata: np.ndarray, entries: np.ndarray) -> RiskSets:
    """Return the risk sets of rows that have been sorted by `latest_first`.

    A row is at risk only at the times whose ranks are over its entry.
    """
    n = len(codes)
    event_count = 0
    stratum_count = 0
    first_rows, first_events = np.empty(n + 1, np.int64), np.empty(n + 1, np.int64)
    for i in range(n):
        if i == 0 or strata[i] != strata[i - 1]:
            first_rows[stratum_count] = i
            first_events[stratum_count] = event_count
            stratum_count = stratum_count + 1
        event_count += codes[i] > 0
    first_rows[stratum_count] = n
    first_events[stratum_count] = event_count
    entrants = np.arange(n)
    latest = 0
    for entry in entries:
        latest = max(latest, entry)
    if latest:
        entrants = _sort_by_key(strata, _sort_by_key(latest - entries, entrants))
    without, within = np.empty(event_count, np.int64), np.empty(event_count, np.int64)
    share = np.empty(event_count)
    absent = np.empty(event_count, np.int64)
    event = 0
    for stratum in range(stratum_count):
        first = next_entrant = first_rows[stratum]
        while event < first_events[stratum + 1]:
            # The rows from `first` up to `stop` share one code: tied events, or tied censored
            # times.
            stop = first + 1
            while stop < first_rows[stratum + 1] and codes[stop] == codes[first]:
                stop += 1
            while next_entrant < first and entries[entrants[next_entrant]] >= abs(codes[first]):
                next_entrant += 1
            for tied in range(stop - first if codes[first] > 0 else 0):
                without[event] = first
                within[event] = stop
                absent[event] = next_entrant
                share[event] = 1 - tied / (stop - first)
                event += 1
            first = stop
    bounds = first_rows[: stratum_count + 1], first_events[: stratum_count + 1]
    return RiskSets(without, within, share, absent, entrants, *bounds)


@internal
def sum_at_risk(sets: RiskSets, values: np.ndarray, sums: np.ndarray, running: np.ndarray) -> None:
    """Fill `sums` with the sum of the rows' `values` over each event's risk set.

    `running` is scratch space, one entry longer than `values`.
    """
    without, within, shares, absent, entrants, first_rows, first_events = sets
    for stratum in range(len(first_rows) - 1):
        next_entrant = first_rows[stratum]
        total = running[next_entrant] = not_entered = 0.0
        # `running[k]` sums the stratum's rows before k. Unsigned indices spare the test for a
        # negative one.
        for i in range(np.uintp(next_entrant), np.uintp(first_rows[stratum + 1])):
            total += values[i]
            running[i + np.uintp(1)] = total
        for e in range(first_events[stratum], first_events[stratum + 1]):
            while next_entrant < absent[e]:
                not_entered = not_entered + values[entrants[next_entrant]]
                next_entrant = next_entrant + 1
            share = shares[e]
            sums[e] = (1 - share) * running[without[e]] + share * running[within[e]] - not_entered


@internal
def sum_over_events(
    sets: RiskSets, values: np.ndarray, sums: np.ndarray, running: np.ndarray
) -> None:
    """Fill `sums` with each row's sum of `values` over the events that it was at risk for.

    This is the transpose of `sum_at_risk`, and takes the same scratch space.
    """
    without, within, shares, absent, entrants, first_rows, first_events = sets
    for stratum in range(len(first_rows) - 1):
        first, stop = first_rows[stratum], first_rows[stratum + 1]
        # `running[k]` gathers what is owed to each of the stratum's rows before k.
        running[first : stop + 1] = 0
        for e in range(first_events[stratum], first_events[stratum + 1]):
            running[without[e]] += (1 - shares[e]) * values[e]
            running[within[e]] += shares[e] * values[e]
        total = 0.0
        for i in range(stop - 1, first - 1, -1):
            total += running[np.uintp(i + 1)]
            sums[np.uintp(i)] = total
        total = 0.0
        e = first_events[stratum + 1] - 1
        # Take off the events that came before each row entered.
        for entrant in range(absent[e] - 1 if e >= first_events[stratum] else -1, first - 1, -1):
            while e >= first_events[stratum] and absent[e] > entrant:
                total = total + values[e]
                e = e - 1
            sums[entrants[entrant]] -= total


@internal
def mean_over_ties(sets: RiskSets, values: np.ndarray) -> np.ndarray:
    """Return, for each event, the mean of `values` in the rows of the events at its time."""
    means = np.zeros(len(sets.share))
    for e in range(len(means)):
        if e and sets.without[e] == sets.without[e - 1]:
            means[e] = means[e - 1]
        else:
            for i in range(sets.without[e], sets.within[e]):
                means[e] += values[i] / (sets.within[e] - sets.without[e])
    return means
