"""`make bench-families`: the global test, for counts and survival times."""

import numpy as np

import flowcarve
from benchmarks.speed import Rows, main
from benchmarks.tables import task_of
from flowcarve.core.arrays import stream
from flowcarve.inference.pullback import plain_rank
from flowcarve.paper.studies.scenarios import FAMILIES, Truth
from flowcarve.sampling.choice import draw
from flowcarve.sampling.proposals import AtNull
from flowcarve.sampling.samples import SamplingPlan

DATA_SETS = 400
NULL_SHAPES = {"poisson": "factor", "negative-binomial": "factor", "cox": "censored_30"}


def level() -> Rows:
    """Rejections at 5% by the global test's rank, by chains, with no signal, after keeping 3 of 30
    columns on 100 rows. The rank is among 19 draws, of the statistic's own length.
    """
    plan = SamplingPlan(samples=0, validation=0, held_out=19, spokes=19, chain_steps=30)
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


if __name__ == "__main__":
    main([level])
