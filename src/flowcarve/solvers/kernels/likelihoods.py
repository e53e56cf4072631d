"""The likelihoods of independent rows, with their derivatives: logistic and counts.

`solvers.samples` calls these kernels, and describes what they find. Each takes a batch of fits.
Fit f has the linear predictor `etas[f]`, the response `Y[which[f]]` and the rows' own weights
`priors[which[f]]`.

Each writes a fit's deviance to `deviances`, its gradient in eta to `residuals`, and minus the
diagonal of its Hessian to `weights`. A caller that does not want the weights passes a single row
for them, which every fit then overwrites.
"""

import numpy as np

from flowcarve.solvers.kernels.lanes import internal, kernel

FARTHEST = 150.0  # eta counts as no further from 0 than this
MOST_PULL = 30.0  # an excess pulls in full until it is this many times the row's mean
FADING = 2.0  # the stretch of eta over which the pull fades


@kernel
def logistic(
    Y: np.ndarray,
    priors: np.ndarray,
    which: np.ndarray,
    etas: np.ndarray,
    deviances: np.ndarray,
    residuals: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Evaluate the logistic likelihood. A response is the row's share of successes."""
    for f in range(len(which)):
        s = which[f]
        w = f % len(weights)
        loss = 0.0
        for i in range(Y.shape[1]):
            eta = etas[f, i]
            y = Y[s, i]
            prior = priors[s, i]
            # These are the odds of the less likely outcome, which cannot overflow.
            odds = exp(max(-abs(eta), -FARTHEST))
            larger_probability = 1 / (1 + odds)
            residuals[f, i] = prior * (y - (1.0 if eta > 0 else odds) * larger_probability)
            weights[w, i] = prior * odds * larger_probability * larger_probability
            loss += prior * (max(eta, 0.0) - y * eta + _log_of_one_plus(odds))
        deviances[f] = 2 * loss


@kernel
def counts(
    dispersion: float,
    Y: np.ndarray,
    priors: np.ndarray,
    which: np.ndarray,
    etas: np.ndarray,
    deviances: np.ndarray,
    residuals: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Evaluate the likelihood of counts: Poisson at a dispersion of 0, else negative binomial."""
    for f in range(len(which)):
        s = which[f]
        w = f % len(weights)
        loss = total = 0.0
        for i in range(Y.shape[1]):
            log_mean = min(etas[f, i], FARTHEST)
            y = Y[s, i]
            prior = priors[s, i]
            mean = exp(max(log_mean, -FARTHEST))
            share = 1 / (1 + dispersion * mean)
            curvature = max(1 + dispersion * y, 0.1)  # a tilted count can be negative
            residuals[f, i] = prior * (y - mean) * share
            weights[w, i] = prior * mean * share * curvature * share
            loss -= prior * y * log_mean
            total += prior * mean
        if dispersion:
            total = 0.0
            for i in range(Y.shape[1]):
                mean = np.exp(min(etas[f, i], FARTHEST))
                total += priors[s, i] * (Y[s, i] + 1 / dispersion) * np.log(1 + dispersion * mean)
        deviances[f] = 2 * (loss + total)


@kernel
def fade(
    most: float,
    least_limits: np.ndarray,
    Y: np.ndarray,
    priors: np.ndarray,
    which: np.ndarray,
    etas: np.ndarray,
    deviances: np.ndarray,
    residuals: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Correct an evaluation, by taking back the pull of each excess that has gone past its limit.

    A row's excess is how far its y lies outside the range from 0 to `most`. Its limit is the eta,
    in the direction of the excess, at which the excess is MOST_PULL times the row's mean. No row
    of a response has a limit under that response's entry of `least_limits`.

    The pull falls linearly to 0 as eta goes from the limit to FADING beyond it. `faded` is the
    share that is taken back, and the loss gains its integral.
    """
    for f in range(len(which)):
        s = which[f]
        least_limit = least_limits[s]
        farthest = 0.0
        for i in range(Y.shape[1]):
            farthest = max(farthest, abs(etas[f, i]))
        for i in range(Y.shape[1] if farthest > least_limit else 0):
            y = Y[s, i]
            eta = -etas[f, i] if y < 0 else etas[f, i]
            if eta > least_limit and not 0 <= y <= most:
                excess = y if y < 0 else y - most
                past = max(eta - np.log(MOST_PULL / abs(excess)), 0.0)
                faded = min(past / FADING, 1.0)
                pull = priors[s, i] * excess
                residuals[f, i] -= pull * faded
                weights[f % len(weights), i] += abs(pull) / FADING * (0 < past < FADING)
                deviances[f] += 2 * abs(pull) * faded * (past - faded * FADING / 2)


@internal
def exp(x: float) -> float:
    """Return exp(x), to about 1e-13 within FARTHEST of 0, in arithmetic that vectorises.

    The C library's exp does not vectorise. This sums a series for exp(x / 1024), and squares it ten
    times.
    """
    r = x * (1 / 1024)
    e = 1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880 + r * (1 / 3628800))))
    e = r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * e))))) + 1
    for _ in range(10):
        e *= e
    return e


@internal
def _log_of_one_plus(x: float) -> float:
    """Return log(1 + x) for x from 0 to 1, to about 1e-15, in arithmetic that vectorises.

    It is 2 (z + z^3 / 3 + z^5 / 5 + ...), where z = x / (2 + x) is at most a third.
    """
    z = x / (2 + x)
    series = 0.0
    for k in range(14):
        series = series * z * z + 1 / (27 - 2 * k)
    return 2 * z * series
