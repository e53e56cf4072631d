"""Part of `make bench`: stepwise on 50,000 x 30, with 5,000 absorbed firms, clustered by firm.

Each analysis runs in a process of its own, whose peak memory is then its own.
"""

import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import flowcarve

ROWS, COLUMNS, FIRMS, EFFECTS = 50_000, 30, 5_000, 10


def measured(absorb: list[str], weighted: bool) -> dict[str, object]:
    rng, (firm, year) = np.random.default_rng(0), np.divmod(np.arange(ROWS), ROWS // FIRMS)
    X = rng.standard_normal((ROWS, COLUMNS)) + rng.standard_normal((FIRMS, COLUMNS))[firm]
    noise = rng.standard_normal(ROWS) + rng.standard_normal(FIRMS)[firm] * year / 5
    y = 0.03 * X[:, :EFFECTS].sum(axis=1) + noise
    factors = pd.DataFrame({"firm": firm, "year": year, "manager": rng.integers(2_000, size=ROWS)})
    weights = rng.lognormal(0, 0.5, ROWS) if weighted else None
    flowcarve.infer(X[:200], y[:200], "stepwise", progress=False)  # so that compiling is not timed
    start = time.perf_counter()
    result = flowcarve.infer(
        X, y, "stepwise", absorb=factors[absorb], clusters=firm, weights=weights, progress=False
    )
    return {
        "absorbed": " + ".join(absorb),
        "weighted": weighted,
        "terms": len(result.table),
        "seconds": round(time.perf_counter() - start, 1),
        "MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1_024,
    }


if __name__ == "__main__":
    cases = (["firm"], False), (["firm", "year"], True), (["firm", "manager"], False)
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        print(pd.DataFrame(pool.map(measured, *zip(*cases, strict=True))).to_string(index=False))
