"""`make bench-noise`: sigma beside wide tables and built features, and a clustered factor."""

import numpy as np
import pandas as pd

import flowcarve
from benchmarks.speed import Rows, main
from benchmarks.tables import TEXTBOOK, task_of
from flowcarve.analysis.answer import group_test
from flowcarve.analysis.options import Options
from flowcarve.analysis.plan import plan
from flowcarve.analysis.prepare import prepare
from flowcarve.analysis.select import select
from flowcarve.core.arrays import Floats, Ints, Rng, stream
from flowcarve.core.progress import silent
from flowcarve.core.whitening import Whitening
from flowcarve.inference.scan import exact_law
from flowcarve.models.gaussian import Gaussian, linear_model
from flowcarve.models.residuals import Residuals
from flowcarve.paper.studies.linear import best_fit
from flowcarve.selection.base import ColumnSelector
from flowcarve.selection.event import Event

DATA_SETS = 300
SELECTORS = {"screen": flowcarve.Screen(5), "stepwise": flowcarve.Stepwise(steps=5)}


def covers(event: Event, model: Gaussian, j: int, mean: Floats, rng: Rng) -> bool:
    line = model.lines[j]
    return exact_law(event, line, 0.95, rng).p_value(line.shift(best_fit(model, mean)[j])) > 0.05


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
                design = ours.model.design
                own = Residuals.of(design.matrix, y, Whitening(intercept=True))
                other = linear_model(
                    design, y, own.sigma, degrees_of_freedom=own.degrees_of_freedom
                )
                for rows, model in zip(found.values(), (ours.model, other), strict=True):
                    rows.append((model.sigma, covers(ours.event, model, j, mean, rng)))
            row = {"selector": name, "effects": effects}
            for method, rows in found.items():
                sigmas, covered = np.transpose(rows)
                row |= {f"{method}: sigma": np.median(sigmas), f"{method}: covers": covered.mean()}
            yield row


class BestFive(ColumnSelector):
    def select(self, Y: Floats, rng: Rng) -> Ints:
        scores = np.abs((Y - Y.mean(axis=1, keepdims=True)) @ self.X)
        return 1 * (np.argsort(np.argsort(-scores, axis=1), axis=1) < 5)


def built_features() -> Rows:
    """A function returns the best 5 of the 190 products of 20 columns, on 60 rows. Sigma is 1.

    For one term of each data set: the median estimate of sigma, and the coverage of 95% intervals.
    """
    left, right = np.triu_indices(20, 1)

    def best_products(X: Floats, y: Floats) -> pd.DataFrame:
        products = BestFive(X[:, left] * X[:, right])
        design = products.design(products.choose(y, stream()))
        return pd.DataFrame(design.matrix, columns=design.names).add_prefix("product ")

    for effect in (0, 0.6, 3):
        rng, rows = stream("built", effect), []
        for _ in range(DATA_SETS):
            X = rng.standard_normal((60, 20))
            mean = effect * X[:, 0] * X[:, 1]
            y, j = mean + rng.standard_normal(60), rng.integers(5)
            model = task_of(X, y, "gaussian", flowcarve.Custom(best_products)).problem.model
            batched = BestFive(X[:, left] * X[:, right])  # the same choices, sooner
            event = Event(batched, batched.choose(y, rng))
            rows.append((model.sigma, covers(event, model, j, mean, rng)))
        sigmas, covered = np.transpose(rows)
        yield {"effect": effect, "sigma": np.median(sigmas), "covers": covered.mean()}


def clustered_factor() -> Rows:
    """A factor on 200 rows, with a fifth of the variance between clusters: rejections at 5%.

    With an effect, one level is higher by one standard deviation of a row's own noise.
    """
    settings = [(12, 10, "kept"), (20, 10, "kept"), (10, 5, "kept"), (12, 5, "stepwise")]
    for clusters, levels, how in settings:
        row = {"clusters": clusters, "levels": levels, "factor": how}
        labels, keep = np.arange(200) % clusters, ["f"] if how == "kept" else None
        options = Options(jobs=1, keep=keep, clusters=labels, **TEXTBOOK)
        for effect in (0, 1):
            rng, p_values = stream("factor", clusters, levels, effect), []
            while len(p_values) < DATA_SETS:
                codes = rng.integers(levels, size=200)
                X = pd.DataFrame({"f": pd.Categorical(codes), "a": rng.standard_normal(200)})
                y = rng.standard_normal(200) + 0.5 * rng.standard_normal(clusters)[labels]
                y += effect * (codes == 0)
                found = plan(select(prepare(X, y, options), flowcarve.Stepwise(), options), options)
                if "f" in found.owners:
                    test = group_test(found, np.arange(levels - 1), "f", 0, silent)[0]
                    p_values.append(test["p_value"])
            row["power" if effect else "level"] = np.mean(np.less(p_values, 0.05))
        yield row


if __name__ == "__main__":
    main([wide, built_features, clustered_factor])
