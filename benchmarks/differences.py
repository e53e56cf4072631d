"""`python -m benchmarks.differences`: counts that bear on two of the paper's claims."""

import numpy as np

from benchmarks.speed import Rows, main
from flowcarve.core.arrays import stream
from flowcarve.flows.recipes import RECIPES
from flowcarve.paper.studies import linear
from flowcarve.paper.studies.base import StudySettings, load_study
from flowcarve.paper.studies.lasso import Stages
from flowcarve.sampling.proposals import Around, Problem


def lasso_counts() -> Rows:
    """The lasso's models that are not empty, and those that a job would find hard."""
    study = load_study("lasso", StudySettings(seed=0))
    for cell in study.cells:
        replicates = list(filter(None, (study.replicate(*cell, index) for index in range(1_000))))
        rates = np.array([acceptance_rate(Stages(each).problem) for each in replicates])
        yield {
            "nu2": cell[1],
            "not empty": len(replicates),
            "accepting under 2%": (rates < 0.02).sum(),
            "under 5%": (rates < 0.05).sum(),
            "with 13 columns or more": sum(np.count_nonzero(r.choice[1:]) > 12 for r in replicates),
        }


def acceptance_rate(problem: Problem) -> float:
    """Return the share of 1,000 responses that are accepted, with theta drawn as in the paper."""
    rng = stream("acceptance")
    thetas = Around().whitened_parameters(problem.model, 1_000, RECIPES["paper"], rng)
    return problem.event.occurs(problem.model.simulate(thetas, rng)[0], rng).mean()


def naive_spline_test() -> Rows:
    """The naive F-test's type I error in the spline study, on 20,000 replicates."""
    study = load_study("spline", StudySettings(seed=0))
    rng = stream("F")
    for nu2 in (0.0, 0.1):
        drawn = (study.draw("c=0", nu2, i, rng) for i in range(20_000))
        yield {
            "nu2": nu2,
            "error": np.mean([linear.f_test(study.model(r, r.y)) < 0.05 for r in drawn]),
        }


if __name__ == "__main__":
    main([lasso_counts, naive_spline_test])
