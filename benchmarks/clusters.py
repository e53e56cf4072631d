"""How few clusters a sandwich can do with: python -m benchmarks.clusters [replicates].

Each table has 300 rows in clusters of unequal size. Two of 6 columns are selected by a score test.

Then only a few of 40 equal clusters get a treatment, which has no effect, and is kept.
"""

import sys
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import flowcarve
from flowcarve.core.arrays import stream
from flowcarve.paper.studies import calibration, scenarios
from flowcarve.paper.studies.coverage import ROW_COLUMNS, cell_scores
from flowcarve.paper.studies.grid import Cell
from flowcarve.paper.studies.shapes import in_clusters

COUNTS, TREATED = (6, 10, 20), (2, 3, 4, 5, 8)


def scores(family: str, clusters: int, replicates: int) -> dict[str, object]:
    shapes, name = scenarios.FAMILIES[family].shapes, f"{clusters} clusters"
    shapes[name] = in_clusters(clusters, shapes["ten_clusters"])
    cell = Cell(family, "score_test", "moderate", name)
    rows = pd.DataFrame(calibration.shard(cell, 0, range(replicates)), columns=ROW_COLUMNS)
    found = cell_scores(rows)
    wanted = "coverage", "naive_coverage", "length_ratio", "flagged"
    return {"family": family, "clusters": clusters} | {key: found[key] for key in wanted}


def few_treated(family: str, treated: int, replicates: int) -> dict[str, object]:
    simulation, groups, rows = scenarios.FAMILIES[family], np.arange(400) // 10, []
    shape = replace(simulation.shapes["ten_clusters"], rows=400, groups=groups)
    for index in range(replicates):
        rng = stream("treated", family, treated, index)
        X = np.column_stack([groups < treated, rng.standard_normal(400)])
        y = simulation.draw(
            scenarios.Truth(shape, X, np.full(400, simulation.baseline(shape))), rng
        )
        options = {"keep": [0], "clusters": groups, "jobs": 1, "progress": False}
        with suppress(flowcarve.FlowcarveError):  # the treated rows may all be of one class
            rows.append(flowcarve.infer(X, y, "lasso(alpha=1e6)", family, **options).table.iloc[0])
    found = pd.DataFrame(rows)
    shares = {"coverage": (found.p_value > 0.05).mean(), "flagged": (found.status != "ok").mean()}
    return {"family": family, "treated": treated, "answered": len(found)} | shares


if __name__ == "__main__":
    replicates = int(sys.argv[1]) if sys.argv[1:] else 300
    four = [name for name in scenarios.FAMILIES if name != "negative-binomial"]
    for measure, *axes in ((scores, scenarios.FAMILIES, COUNTS), (few_treated, four, TREATED)):
        jobs = (delayed(measure)(*pair, replicates) for pair in product(*axes))
        print(pd.DataFrame(Parallel(-1)(jobs)).round(3).to_string(index=False))
