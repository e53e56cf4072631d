"""`make bench-families`: counts and survival times."""

from functools import partial
from math import nan

import numpy as np
import pandas as pd

import flowcarve
from benchmarks.cox_routes import Breslow, NormalCarrier
from benchmarks.speed import Rows, main, timed
from benchmarks.tables import available, real_file, task_of
from flowcarve.core.arrays import stream
from flowcarve.errors import RareSelectionError
from flowcarve.inference.pullback import plain_rank
from flowcarve.models.cox import Cox
from flowcarve.sampling.choice import draw
from flowcarve.sampling.proposals import AtNull, Problem
from flowcarve.sampling.samples import Plan
from flowcarve.studies.scenarios import FAMILIES, Truth
from flowcarve.studies.scoring import Rounds

DATA_SETS = 400
PROBES = 600
EFFECT = 1.0
NULL_SHAPES = {"poisson": "factor", "negative-binomial": "factor", "cox": "censored_30"}
FORMULAS = {
    "veteran": ("cox", "Surv(time, status) ~ ."),
    "insurance": ("poisson", "Claims ~ C(District) + Group + Age + offset(log(Holders))"),
}


def tables() -> Rows:
    """`stepwise`, once warm."""
    for name in available(*FORMULAS):
        (family, formula), frame = FORMULAS[name], pd.read_csv(real_file(name))
        work = partial(
            flowcarve.infer_formula, formula, frame, "stepwise", family=family, progress=False
        )
        work(tolerance=0.2)
        result, seconds = timed(work)
        yield {
            "table": name,
            "terms": ", ".join(result.terms.term),
            "seconds": seconds,
            "largest p_error": max(result.table.p_error.max(), result.terms.p_error.max()),
        }


def level() -> Rows:
    """Rejections at 5% by the global test's rank, by chains, with no signal, after keeping 3 of 30
    columns on 100 rows. The rank is among 19 draws, of the statistic's own length.
    """
    plan = Plan(samples=0, validation=0, held_out=19, spokes=19, chain_steps=30)
    for name, kind in NULL_SHAPES.items():
        family, p_values = FAMILIES[name], []
        shape = family.shapes[kind]
        for index in range(DATA_SETS):
            rng = stream("level", name, index)
            X = rng.standard_normal((shape.rows, 30))
            y = family.draw(Truth(shape, X, np.full(shape.rows, family.baseline(shape))), rng)
            problem = task_of(X, y, name, flowcarve.Screen(3)).problem
            null = problem.model.null(problem.model.targets)
            drawn = draw(problem, plan, AtNull(null), "chains", index)
            p_values.append((plain_rank(drawn, null), null.naive_p_value))
        selective, naive = np.mean(np.array(p_values) <= 0.05, axis=0)
        yield {"family": name, "selective": selective, "naive": naive}


def routes() -> Rows:
    """Coverage of 95% intervals, on the same data sets. Screening keeps 3 of 10 columns, of which
    one has a log hazard ratio of 1. There are 150 rows, and 30% are censored.
    """
    family, covered = FAMILIES["cox"], []
    shape = family.shapes["one_effect"]
    for index in range(DATA_SETS):
        rng = stream("routes", index)
        X = rng.standard_normal((shape.rows, shape.columns))
        y = family.draw(Truth(shape, X, EFFECT * X[:, 0]), rng)
        problem = task_of(X, y, "cox", flowcarve.Screen(3)).problem
        assert problem.model.lines[0].name == "x0", "without it, the targets would be others"
        covered += [_covered(problem, j, EFFECT * (j == 0), index) for j in range(3)]
    for term, rows in pd.DataFrame(covered).groupby("term"):
        for route, hits in rows.drop(columns="term").items():
            counts = {"rows": hits.count(), "too rare to probe": hits.isna().sum()}
            yield {"term": term, "route": route, "coverage": hits.mean(), **counts}


def _covered(problem: Problem, j: int, target: float, seed: int) -> dict[str, object]:
    ours, event = problem.model, problem.event
    line = ours.lines[j]
    found = {
        "term": "the effect" if line.name == "x0" else "another",
        "naive": abs(line.estimate - target) < 1.96 * line.error,
    }
    for route in (Breslow, NormalCarrier, Cox):
        model = ours if route is Cox else route(event.selector.design(event.choice), ours.y)
        line, rng = model.lines[j], stream("probes", seed, j)
        try:
            law = Rounds(event, budget=PROBES).weight(line, 0.95, rng).law
            found[route.__name__] = float(law.p_value(line.shift(target)) > 0.05)
        except RareSelectionError:
            found[route.__name__] = nan
    return found


if __name__ == "__main__":
    main([tables, level, routes])
