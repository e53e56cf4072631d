"""Cox's partial likelihood, and sums over its risk sets, with Efron's rule for ties.

`solvers.risk_sets` describes the arrays `exits`, `entries` and `events`. The arguments that `cox`
shares with the other likelihoods are as in `solvers.kernels.likelihoods`.

A row's risk is its weight times exp(eta), up to a common factor. The kernels add the risks up by
slot, and then run through the times from the latest to the earliest. So `rest` is always the total
of the rows that are at risk at a time but have no event then, and `tied` is the total of those that
have one. If three events are tied, Efron's rule counts `tied` with a share of 1 for the first, 2/3
for the second and 1/3 for the third.
"""

import numpy as np

from flowcarve.solvers.kernels.lanes import kernel
from flowcarve.solvers.kernels.likelihoods import FARTHEST, exp


@kernel
def cox(
    exits: np.ndarray,
    entries: np.ndarray,
    events: np.ndarray,
    risks: np.ndarray,
    slots: np.ndarray,
    Y: np.ndarray,
    priors: np.ndarray,
    which: np.ndarray,
    etas: np.ndarray,
    deviances: np.ndarray,
    residuals: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Evaluate Cox's likelihood. A response is 1 for an event and else 0, plus any tilt.

    The risks are written to `risks`, which is shaped like `weights`. `slots` is scratch space, with
    an entry for each slot. It holds the sums of the risks, and later the cumulative hazards.
    """
    n = Y.shape[1]
    for f in range(len(which)):
        s = which[f]
        w = f % len(weights)
        r = s % len(exits)
        largest_eta = -1e300  # taken from every eta, so that no risk overflows
        for i in range(n):
            largest_eta = max(largest_eta, etas[f, i] if priors[s, i] > 0 else -1e300)
        loss = 0.0
        for i in range(n):
            eta = etas[f, i] - largest_eta
            risks[w, i] = priors[s, i] * exp(min(max(eta, -FARTHEST), 0.0))
            loss -= priors[s, i] * Y[s, i] * eta
        for slot in range(len(slots)):
            slots[slot] = 0.0
        for i in range(n):
            slots[exits[r, i]] += risks[w, i]
        for i in range(entries.shape[1]):
            slots[entries[r, i]] -= risks[w, i]

        product = 1.0  # one logarithm serves the product of many events' totals
        rest = 0.0
        for t in range(events.shape[1] - 1, -1, -1):
            count = events[s, t, 0]
            weight = events[s, t, 1]
            # Subtracting the rows that have not entered can leave rounding error below 0.
            rest = max(rest + slots[2 * t], 0.0)
            tied = slots[2 * t + 1]
            hazard = own_hazard = 0.0
            for left in range(int(count), 0, -1):
                share = left / count
                total = rest + share * tied
                hazard += weight / total
                own_hazard += share * weight / total
                if weight == 1 and 1e-200 < product < 1e200:
                    product *= total
                else:
                    loss += np.log(product) + weight * np.log(total)
                    product = 1.0
            slots[2 * t] = hazard
            slots[2 * t + 1] = own_hazard
            rest = 0.0 if count < 0 else rest + tied
        deviances[f] = 2 * (loss + np.log(product))

        earlier = 0.0
        for t in range(events.shape[1]):
            slots[2 * t + 1] += earlier
            earlier = 0.0 if events[s, t, 0] < 0 else earlier + slots[2 * t]
            slots[2 * t] = earlier
        for i in range(n):
            weights[w, i] = slots[exits[r, i]]
        for i in range(entries.shape[1]):
            weights[w, i] -= slots[entries[r, i]]
        for i in range(n):
            weights[w, i] *= risks[w, i]
            residuals[f, i] = priors[s, i] * Y[s, i] - weights[w, i]


@kernel
def sums_at_risk(
    exits: np.ndarray,
    entries: np.ndarray,
    events: np.ndarray,
    risks: np.ndarray,
    slots: np.ndarray,
    which: np.ndarray,
    Z: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Write to `sums`, (fits, events, k), each event's sum of risk * Z over its risk set.

    A fit's events come from the latest to the earliest. Z is (rows, k). `slots` is scratch space of
    shape (slots + 1, k), whose last row holds `rest`.
    """
    k = Z.shape[1]
    rest = len(slots) - 1
    for f in range(len(which)):
        s = which[f]
        r = s % len(exits)
        for slot in range(len(slots)):
            for a in range(k):
                slots[slot, a] = 0.0
        for i in range(len(Z)):
            slot = exits[r, i]
            risk = risks[f, i]
            for a in range(k):
                slots[slot, a] += risk * Z[i, a]
        for i in range(entries.shape[1]):
            slot = entries[r, i]
            risk = risks[f, i]
            for a in range(k):
                slots[slot, a] -= risk * Z[i, a]
        e = 0
        for t in range(events.shape[1] - 1, -1, -1):
            count = events[s, t, 0]
            for left in range(int(count), 0, -1):
                share = left / count
                for a in range(k):
                    sums[f, e, a] = slots[rest, a] + slots[2 * t, a] + share * slots[2 * t + 1, a]
                e += 1
            for a in range(k):
                slots[rest, a] = (count >= 0) * (
                    slots[rest, a] + slots[2 * t, a] + slots[2 * t + 1, a]
                )


@kernel
def sums_over_events(counts: np.ndarray, values: np.ndarray, slots: np.ndarray) -> None:
    """Add to each of `slots` the sum of `values` over the events that its rows were at risk for.

    This is for one sample, which has `counts` events at each time. `values` is (events, k), from
    the latest event to the earliest. Late entry is left to the caller.
    """
    e = len(values)
    for t in range(len(counts)):
        for a in range(values.shape[1] if counts[t] >= 0 else 0):
            slots[2 * t, a] = slots[2 * t + 1, a] = slots[2 * t - 2, a]
        for left in range(1, int(counts[t]) + 1):
            e -= 1
            for a in range(values.shape[1]):
                slots[2 * t, a] += values[e, a]
                slots[2 * t + 1, a] += left / counts[t] * values[e, a]
