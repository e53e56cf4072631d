"""`make bench-noise`: two estimates of sigma, where there are more columns than rows."""

from dataclasses import replace

import numpy as np

import flowcarve
from benchmarks.speed import Rows, main
from benchmarks.tables import task_of
from flowcarve.core.arrays import stream
from flowcarve.families.linear import Gaussian
from flowcarve.families.noise import Residuals
from flowcarve.inference.direct import exact_law

DATA_SETS = 300
SELECTORS = {"screen": flowcarve.Screen(5), "stepwise": flowcarve.Stepwise(steps=5)}


def wide() -> Rows:
    """60 rows, 200 columns, five selected, and effects as large as sigma. For one term of each of
    300 data sets: the median estimate of sigma, which is 1, and the coverage of 95% intervals.
    """
    for name, selector in SELECTORS.items():
        for effects in (0, 3, 10):
            rng, found = stream("wide", name, effects), {"scaled lasso": [], "selected model": []}
            for _ in range(DATA_SETS):
                X = rng.standard_normal((60, 200))
                mean = X[:, :effects].sum(axis=1)
                y = mean + rng.standard_normal(60)
                ours, j = task_of(X, y, "gaussian", selector).problem, rng.integers(5)
                design = ours.selector.design(ours.choice)
                own = Residuals.of(design.matrix, y, True)
                other = replace(ours, model=Gaussian(design, y, own.sigma, freedom=own.freedom))
                for rows, problem in zip(found.values(), (ours, other), strict=True):
                    model, line = problem.model, problem.model.lines[j]
                    law = exact_law(problem, line, 0.95, rng)
                    rows.append(
                        (model.sigma, law.p_value(line.shift(model.target(mean)[j])) > 0.05)
                    )
            row = {"selector": name, "effects": effects}
            for method, rows in found.items():
                sigmas, covered = np.transpose(rows)
                row |= {f"{method}: sigma": np.median(sigmas), f"{method}: covers": covered.mean()}
            yield row


if __name__ == "__main__":
    main([wide])
