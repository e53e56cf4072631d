"""Part of `make bench`: imputation and mixed models, beside statsmodels' own work on the same data.

Run `python -m benchmarks.full_fits NAME ...` for some sections only.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from statsmodels.imputation.mice import MICE, MICEData

import flowcarve
from benchmarks.speed import Rows, main
from benchmarks.tables import available, real_file
from flowcarve.core.arrays import stream
from flowcarve.data.chained_equations import BURN_IN, SPACING

IMPUTATIONS = 20


def least_cpu_seconds(work: Callable[[], Any]) -> float:
    seconds = []
    for _ in range(2):
        start = time.process_time()
        work()
        seconds.append(time.process_time() - start)
    return min(seconds)


def by_statsmodels(data: pd.DataFrame) -> None:
    """Impute with as many cycles as we do, fit each data set, and pool the fits."""
    formula = "death ~ " + " + ".join(data.columns.drop("death"))
    chain = MICEData(data, rng=stream("peer"))
    logistic = {"family": sm.families.Binomial()}
    MICE(formula, sm.GLM, chain, SPACING - 1, logistic).fit(BURN_IN, IMPUTATIONS)


def imputation() -> Rows:
    """20 imputations of nhefs. The peer imputes, fits and pools, and selects nothing."""
    if not available("nhefs"):
        return
    data = pd.read_csv(real_file("nhefs"))
    start = time.process_time()
    by_statsmodels(data)
    peer = time.process_time() - start
    for selector in ("stepwise", "lasso-ic"):
        run = partial(flowcarve.infer_formula, "death ~ .", data, selector, family="binomial")
        ours = least_cpu_seconds(partial(run, impute=IMPUTATIONS, progress=False))
        row = {"selector": selector, "seconds": ours}
        yield row | {"statsmodels' seconds": peer, "ratio": ours / peer}


def visits(groups: int, each: int) -> pd.DataFrame:
    """Return repeated measures with a random intercept and slope, and ten candidates."""
    rng = stream("visits", groups)
    group, visit = np.divmod(np.arange(groups * each), each)
    data = pd.DataFrame(rng.standard_normal((len(group), 10))).add_prefix("x")
    effects = rng.standard_normal((groups, 2))[group]
    signal = effects[:, 0] + (0.3 + 0.3 * effects[:, 1]) * visit + 0.2 * data.x0
    return data.assign(group=group, visit=visit, y=signal + rng.standard_normal(len(group)))


def mixed_by_statsmodels(fixed: str, data: pd.DataFrame, random: str) -> None:
    sm.MixedLM.from_formula(fixed, data, random, groups="group").fit()


def mixed() -> Rows:
    """`stepwise` on simulated visits. The peer is one fit of the model with every candidate."""
    fixed = "y ~ visit + " + " + ".join(f"x{k}" for k in range(10))
    for groups, each in ((18, 10), (160, 45), (2_000, 5)):
        data = visits(groups, each)
        for random in ("1", "1 + visit"):
            peer = least_cpu_seconds(partial(mixed_by_statsmodels, fixed, data, random))
            formula = f"{fixed} + ({random} | group)"
            ours = least_cpu_seconds(
                partial(flowcarve.infer_formula, formula, data, "stepwise", progress=False)
            )
            row = {"groups": groups, "rows": len(data), "random": random, "seconds": ours}
            yield row | {"in statsmodels fits": ours / peer}


if __name__ == "__main__":
    main([imputation, mixed])
