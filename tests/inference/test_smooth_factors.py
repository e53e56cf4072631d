"""A factor that changes fast across a probe's cell must still be integrated, not held level."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import EVERY, direct_weight, infer, one_number, solve
from responses import Classical
from scipy import special, stats
from sklearn.datasets import load_breast_cancer

from flowcarve.core.errors import SeparationError
from flowcarve.inference.law import smooth, through
from flowcarve.inference.table import answer
from flowcarve.paper.studies.lasso_pivots import LassoPivots


def r_star_p_value(Z, y, j):
    """Barndorff-Nielsen's r*, which needs two fits and no integral."""
    rest = np.delete(Z, j, axis=1)
    full, null = sm.Logit(y, Z).fit(disp=0), sm.Logit(y, rest).fit(disp=0)
    r = np.sqrt(2 * (full.llf - null.llf))
    ratio = np.linalg.det(null.cov_params()) / np.linalg.det(full.cov_params())
    return 2 * stats.norm.sf(r + np.log(abs(full.params[j]) * np.sqrt(ratio) / r) / r)


@pytest.mark.parametrize("spread", [0.05, 0.5, 6.0])
def test_a_normal_factor_gives_another_normal_whatever_the_nodes(spread):
    law = smooth(lambda s: s**2 / 2 - (s / spread) ** 2 / 2, np.array([-200.0, 200.0]))
    assert law.interval(0.95) == pytest.approx(np.array([-1, 1]) * 1.959964 / spread, rel=1e-3)
    for z in (1, 5, 25):
        assert np.log(law.pivot(z / spread)) == pytest.approx(stats.norm.logsf(z), rel=3e-3)


def test_a_tilt_through_points_is_a_shift():
    s = np.array([-30.0, -1, 2, 30])
    assert through(s, 1.5 * s).interval(0.95) == pytest.approx([-3.459964, 0.459964], abs=1e-6)


def test_breast_cancer_has_the_right_ends_and_the_right_exponent():
    X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    X = X[["worst radius", "mean texture"]]
    row = infer(X, y, EVERY, "binomial").table.iloc[0]
    assert row.ci_low == pytest.approx(-1.509, abs=0.01)
    assert row.ci_high == pytest.approx(-0.982, abs=0.01)
    expected = r_star_p_value(sm.add_constant(X.to_numpy()), y.to_numpy(), 1)  # 3.4e-99
    assert row.p_value == pytest.approx(expected, rel=0.1, abs=0)
    assert 0 < row.p_error < 0.1 * row.p_value


@pytest.mark.parametrize(("rows", "effect"), [(80, 5), (400, 1), (400, 6), (1_500, 3)])
def test_strong_logistic_effects(rng, rows, effect):
    X = rng.standard_normal((rows, 2))
    y = 1 * (rng.random(rows) < special.expit(X @ [effect, -1]))
    row, Z = infer(X, y, EVERY, "binomial").table.iloc[0], sm.add_constant(X)
    ends = Classical("binomial", X, y).profile()[0]
    allowed = np.ptp(ends) * (0.1 if rows >= 400 else 0.2)
    assert [row.ci_low, row.ci_high] == pytest.approx(ends, abs=allowed)
    assert np.log(row.p_value) == pytest.approx(np.log(r_star_p_value(Z, y, 1)), abs=0.2)
    assert row.p_error > 0


def randomised_pivot(t, cut, blur, theta):
    """P(T < t | T + blur Z > cut) for T ~ N(theta, 1), and its complement, on a very fine grid."""
    x = t + (np.arange(-400_000, 400_000) + 0.5) * 1e-4
    mass = special.softmax(stats.norm.logpdf(x - theta) + stats.norm.logcdf((x - cut) / blur))
    return mass[x < t].sum(), mass[x > t].sum()


@pytest.mark.parametrize(("t", "cut", "blur"), [(2.0, 2.0, 0.01), (20.0, 19.5, 0.3), (30, 15, 1)])
@pytest.mark.slow
def test_randomisation_that_is_sharp_or_far_from_the_null(rng, t, cut, blur):
    problem = one_number(t, [(cut, np.inf)], nu2=blur**2)
    line = problem.model.lines[0]
    event = LassoPivots(problem.model, np.array([1]), cut, np.array([0.1]))
    laws = {"bivnormal": event.bivnormal(line), "sov": event.sov(line, rng)}
    if t - cut < 6:  # the probes resolve an edge only near the estimate or the null
        laws["probes"] = direct_weight(problem, line, 2_000, 0.95, rng).law
    p_value = 2 * min(randomised_pivot(t, cut, blur, 0))
    ends = solve(lambda theta: randomised_pivot(t, cut, blur, theta)[0], t)
    for name, law in laws.items():
        found = answer(law, line, 0.95)
        assert found["p_value"] == pytest.approx(p_value, rel=0.02, abs=0), name
        assert [found["ci_low"], found["ci_high"]] == pytest.approx(
            ends, abs=0.01 * np.ptp(ends)
        ), name


@pytest.mark.parametrize(
    ("events", "named"),
    [(lambda X: X[:, 2] > 0, "by x2, so"), (lambda X: X[:, 0] > X[:, 3], "by x0, x3, so")],
)
def test_separation_names_only_the_terms_that_cause_it(rng, events, named):
    X = rng.standard_normal((100, 4))
    with pytest.raises(SeparationError, match=named):
        infer(X, events(X), EVERY, "binomial")
