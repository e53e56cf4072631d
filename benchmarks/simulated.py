"""`infer_simulated` where the statistic is not normal: coverage, and errors of p."""

from typing import Any

import numpy as np
from scipy import integrate, stats

import flowcarve
from benchmarks.resumable import run_cases
from flowcarve.core.arrays import Floats, Rng, stream

ARM, CUT = 60, 2.178  # patients an arm at each of two looks, and Pocock's boundary


def trial(theta: Floats, rng: Rng) -> Floats:
    """The events of the control arm and of the treated one, by the first look."""
    return rng.binomial(ARM, np.column_stack([theta[:, 0], theta.sum(axis=1)]).clip(0, 1))


def rates(events: Floats) -> Floats:
    return np.column_stack([events[:, 0], events[:, 1] - events[:, 0]]) / ARM


def stops(events: Floats) -> Any:
    pooled = events.mean(axis=1) / ARM
    return rates(events)[:, 1] > CUT * np.sqrt(2 * pooled * (1 - pooled) / ARM)


def stopped_early(rng: Rng) -> dict[str, Any]:
    """The worked example, at a control rate of 30% and a difference of 15 points."""
    while not stops(events := trial(np.array([[0.3, 0.15]]), rng))[0]:
        pass
    bounds = {"control": (0.02, 0.8), "difference": (-0.3, 0.7)}
    given = trial, rates, stops, events[0], bounds
    return {"given": given, "options": {"nuisance": "control"}, "truth": 0.15}


def skewed(rng: Rng) -> dict[str, Any]:
    """The mean of five exponentials, reported if it is over 1.7. The true mean is 1.5."""
    while (y := rng.exponential(1.5, 5)).mean() <= 1.7:
        pass

    def simulate(theta: Floats, rng: Rng) -> Floats:
        return rng.exponential(theta[:, None], (len(theta), 5))

    def pivot(theta: float) -> float:
        law = stats.gamma(5, scale=theta / 5)
        return -np.expm1(law.logsf(y.mean()) - law.logsf(1.7))

    given = simulate, lambda y: y.mean(axis=1), lambda y: y.mean(axis=1) > 1.7, y, (0.05, 40)
    return {"given": given, "options": {"null": 1.0}, "truth": 1.5, "pivot": pivot}


def second_look(rng: Rng) -> dict[str, Any]:
    """Three normal looks, and a stop at the second. The statistic is the mean at the stop."""

    def simulate(theta: Floats, rng: Rng) -> Floats:
        sums = rng.normal(theta[:, None], 1, (len(theta), 3)).cumsum(axis=1)
        crossed = (sums > 2.289 * np.sqrt([1, 2, 3])) | [False, False, True]
        looks = 1 + crossed.argmax(axis=1)
        return np.column_stack([sums[np.arange(len(sums)), looks - 1] / looks, looks])

    while (y := simulate(np.array([1.5]), rng)[0])[1] != 2:
        pass

    def pivot(theta: float) -> float:
        def density(total: float) -> float:
            went_on = stats.norm.cdf(2.289, total / 2, 0.5**0.5)
            return stats.norm.pdf(total, 2 * theta, 2**0.5) * went_on

        below = integrate.quad(density, 2.289 * 2**0.5, 2 * y[0], epsabs=0)[0]
        return below / (below + integrate.quad(density, 2 * y[0], 30, epsabs=0)[0])

    given = simulate, lambda y: y[:, 0], lambda y: y[:, 1], y, (-4, 10)
    return {"given": given, "options": {}, "truth": 1.5, "pivot": pivot}


SETTINGS = {  # each with its number of data sets
    "skewed": (skewed, 20),
    "second_look": (second_look, 20),
    "stopped_early": (stopped_early, 120),
}


def one(setting: str, index: int) -> dict[str, float]:
    case = SETTINGS[setting][0](stream("simulated", setting, index))
    options = {"batched": True, "seed": index, "progress": False} | case["options"]
    row, truth = flowcarve.infer_simulated(*case["given"], **options).table.iloc[0], case["truth"]
    found = {
        "covers": row.ci_low <= truth <= row.ci_high,
        "naive covers": row.naive_ci_low <= truth <= row.naive_ci_high,
        "open": np.isinf([row.ci_low, row.ci_high]).any(),
        "power": row.p_value < 0.05,
        "flagged": row.status != "ok",
        "low": row.ci_low,
        "high": row.ci_high,
        "naive low": row.naive_ci_low,
        "naive high": row.naive_ci_high,
    }
    if pivot := case.get("pivot"):
        exact = pivot(options.get("null", 0.0))
        low = pivot(row.ci_low) if np.isfinite(row.ci_low) else 1.0
        high = pivot(row.ci_high) if np.isfinite(row.ci_high) else 0.0
        found |= {"p error": abs(row.p_value - 2 * min(exact, 1 - exact)), "level": low - high}
    return found


if __name__ == "__main__":
    cases = [{"setting": name, "index": k} for name, (_, n) in SETTINGS.items() for k in range(n)]
    rows = run_cases("simulated", one, cases).drop(columns="index").set_index("setting")
    ends, by_setting = ["low", "high", "naive low", "naive high"], rows.groupby("setting")
    print(by_setting.mean().drop(columns=ends).join(by_setting[ends].median()).round(3).to_string())
