"""The risk sets of a batch of survival responses, in the form that the Cox kernels take.

A survival response is a code: the rank of the row's time, from 1, which is negative if the row is
censored. An event's risk set is the rows of its stratum that could have had it: those that have
entered, and whose time is no earlier.

Only the times of events matter, so each response numbers its own: by stratum, and then from the
earliest to the latest. Each stratum begins with a time that comes before all its events. Time t has
two slots. Slot 2t + 1 holds the rows that have an event then, and slot 2t holds the other rows for
which it is the last time at risk.
"""

from dataclasses import dataclass

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints
from flowcarve.solvers.kernels.risk_sets import sums_at_risk, sums_over_events


@dataclass(frozen=True)
class RiskSets:
    """The risk sets of some samples, each of which is a response with a weight for every row.

    Attributes:
        exits: Each row's slot, with shape (samples, rows). It has a single row if all samples have
            the same codes.
        entries: In the same way, the even slot of the last time before each row enters. It has no
            columns if no row enters late.
        events: The number of events at each time, and their mean weight, with shape (samples,
            times, 2). Rows of weight 0 do not count. The number is -1 where a stratum begins.
        event_weights: That mean weight for each event, from the latest event to the earliest. The
            shape is (samples, events), and a sample that has fewer events ends in zeros.
    """

    exits: Ints
    entries: Ints
    events: Floats
    event_weights: Floats

    @classmethod
    def of(cls, codes: Floats, priors: Floats, strata: Ints, entries: Ints) -> "RiskSets":
        """Return the risk sets of responses with these `codes`, whose rows weigh `priors`.

        `strata` and `entries` are as in a `Likelihood`.
        """
        if (codes == codes[0]).all():  # as they are along a line
            codes = codes[:1]
        exits, entry_slots, begins = _slots(codes, strata, entries)
        samples, times = len(priors), begins.shape[1]
        is_event = (codes > 0) & (priors > 0)
        places = (exits // 2 + times * np.arange(samples)[:, None])[is_event]
        counts = np.bincount(places, minlength=samples * times)
        weights = np.bincount(places, priors[is_event], samples * times) / counts.clip(1)
        counts, weights = counts.reshape(-1, times), weights.reshape(-1, times)
        totals = counts.sum(axis=1, keepdims=True)
        event_weights = np.zeros((samples, totals.max()))
        in_order = np.repeat(weights[:, ::-1], counts[:, ::-1].ravel())
        event_weights[np.arange(totals.max()) < totals] = in_order
        events = np.stack([np.where(begins, -1.0, counts), weights], axis=2)
        # Unsigned indices spare the kernels a test for negative ones.
        return cls(exits.astype(np.uint32), entry_slots.astype(np.uint32), events, event_weights)

    @property
    def slots(self) -> int:
        """The number of slots."""
        return 2 * self.events.shape[1]

    def means(self, which: Ints, risks: Floats, Z: Floats) -> tuple[Floats, Floats]:
        """Return the mean of Z over each event's risk set, and the total risk of that set.

        There is a fit for each sample in `which`, whose rows count by their `risks`. The shapes are
        (fits, events, columns) and (fits, events), in the order of `event_weights`.
        """
        Z = np.ascontiguousarray(np.column_stack([Z, np.ones(len(Z))]))
        sums = np.zeros((len(which), self.event_weights.shape[1], Z.shape[1]))
        scratch = np.empty((self.slots + 1, Z.shape[1]))
        sums_at_risk(self.exits, self.entries, self.events, risks, scratch, which, Z, sums)
        # Subtracting the rows that have not entered can lose every digit. Such a set is left out.
        totals = np.where(sums[..., -1] > 0, sums[..., -1], np.inf)
        return sums[..., :-1] * (1 / totals[..., None]), totals

    def over_events(self, values: Floats) -> Floats:
        """Return each row's sum of `values`, (events, k), over the events that it was at risk for.

        This is for the first sample.
        """
        slots = np.zeros((self.slots, values.shape[1]))
        sums_over_events(self.events[0, :, 0].copy(), np.ascontiguousarray(values), slots)
        at_exit = slots[self.exits[0]]
        return at_exit - slots[self.entries[0]] if self.entries.size else at_exit


def _slots(codes: Floats, strata: Ints, entries: Ints) -> tuple[Ints, Ints, Bools]:
    """Return the rows' slots of exit and of entry, and a mask of the times that begin a stratum."""
    ranks = np.abs(codes).astype(np.int64)
    is_event = codes > 0
    # A row must enter before its own time, even if a simulation has given it an earlier one.
    entered = np.minimum(entries, ranks - 1) if len(entries) else ranks[:, :0]
    # A key orders the ranks by stratum first. The rank 0 is a stratum's beginning.
    beginnings = np.zeros((len(codes), strata.max(initial=0) + 1), dtype=np.int64)
    keys = np.hstack([ranks, entered, beginnings])
    if len(strata):
        of_keys = np.concatenate([strata, strata[: entered.shape[1]], np.arange(strata.max() + 1)])
        # Only the keys' order matters, so they are numbered again without gaps.
        keys = np.unique(keys + of_keys * (ranks.max() + 1), return_inverse=True)[1]
        keys = keys.reshape(len(codes), -1)
    edges = np.cumsum([ranks.shape[1], entered.shape[1]])
    exit_keys, _, first_keys = np.hsplit(keys, edges)
    is_time = np.zeros((len(codes), keys.max() + 1), dtype=bool)
    # A censored row marks the first beginning, which is a time in any case.
    np.put_along_axis(is_time, np.where(is_event, exit_keys, first_keys[:, :1]), True, axis=1)
    np.put_along_axis(is_time, first_keys, True, axis=1)
    times = np.take_along_axis(is_time.cumsum(axis=1) - 1, keys, axis=1)
    exit_times, entry_times, first_times = np.hsplit(times, edges)
    begins = np.zeros((len(codes), times.max() + 1), dtype=bool)
    np.put_along_axis(begins, first_times, True, axis=1)
    return 2 * exit_times + is_event, 2 * entry_times, begins
