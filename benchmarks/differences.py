"""`python -m benchmarks.differences`: why some of the paper's claims do not reproduce."""

import numpy as np
from scipy import stats

from benchmarks.speed import Rows, main
from flowcarve.core.arrays import standardise, stream
from flowcarve.paper.studies import linear, polynomial
from flowcarve.paper.studies.base import StudySettings, load_study


def selection_rates() -> Rows:
    """The share of replicates with a degree above 0, over 1,000 draws of the fixed x."""
    rng = stream("differences")
    selectors = [polynomial.selector(rng.standard_normal(100)) for _ in range(1_000)]
    for c in (0.1, 0.2):
        # Only the first F-test matters, and its power has a closed form.
        shifts = [
            (s.basis[:, 1] @ (c * standardise(s.powers)[:, 2:].sum(axis=1))) ** 2 for s in selectors
        ]
        rates = stats.ncf.sf(
            selectors[0].tests.cut, 1, selectors[0].tests.degrees_of_freedom, shifts
        )
        yield {"c": c} | {f"{q}th percentile": np.percentile(rates, q) for q in (5, 50, 95)}


def naive_spline_test() -> Rows:
    """The naive F-test's type I error in the spline study, on 20,000 replicates."""
    study, rng = (
        load_study("spline", StudySettings(seed=0)),
        stream("F"),
    )
    for nu2 in (0.0, 0.1):
        drawn = (study.draw("c=0", nu2, i, rng) for i in range(20_000))
        yield {
            "nu2": nu2,
            "error": np.mean([linear.f_test(study.model(r, r.y)) < 0.05 for r in drawn]),
        }


if __name__ == "__main__":
    main([selection_rates, naive_spline_test])
