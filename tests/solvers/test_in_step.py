"""The solvers that move a batch of fits in step, for any likelihood."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import bound
from scipy import special

from flowcarve import LassoCV, Stepwise
from flowcarve.solvers.newton import nested_fits
from flowcarve.solvers.samples import COUNTS, COX, LOGISTIC, Likelihood, SampleBatch
from flowcarve.solvers.term_tests import TermTests


def responses(kind, eta, rng, count):
    """Cox's are codes with many ties, and differ between the responses."""
    shape = count, len(eta)
    if kind == LOGISTIC:
        return 1.0 * (rng.random(shape) < special.expit(eta))
    if kind == COUNTS:
        return 1.0 * rng.poisson(np.exp(eta), shape)
    ranks = np.ceil(8 * -np.expm1(-rng.exponential(np.exp(-eta), shape)))
    return ranks * rng.choice([1, 1, -1], shape)


@pytest.mark.parametrize("kind", [LOGISTIC, COUNTS, COX])
def test_a_sample_that_leaves_rows_out_has_statsmodels_fit_to_the_others(kind, rng):
    X, strata = rng.standard_normal((90, 3)), rng.integers(3, size=90)
    Y = responses(kind, X[:, 0] / 2, rng, 5)
    rows = rng.random(Y.shape) < 0.8
    likelihood = Likelihood(kind, np.zeros(90), 0.0, strata=strata[: 90 * (kind == COX)])
    betas = nested_fits(SampleBatch(likelihood, Y, rows), X.T, np.array([3]))[1][:, 0]
    for y, kept, beta in zip(Y, rows, betas, strict=True):
        if kind == COX:
            model = sm.PHReg(abs(y[kept]), X[kept], y[kept] > 0, strata=strata[kept], ties="efron")
        else:
            family = sm.families.Binomial() if kind == LOGISTIC else sm.families.Poisson()
            model = sm.GLM(y[kept], X[kept], family)
        assert beta == pytest.approx(model.fit().params, abs=1e-4)


@pytest.mark.parametrize("kind", [LOGISTIC, COUNTS, COX])
def test_the_inverse_after_a_move_is_that_of_the_new_models_information(kind, rng):
    Xt, starts = rng.standard_normal((7, 80)), np.array([1, 2, 4, 5, 7])
    samples = SampleBatch(Likelihood(kind, np.zeros(80), 0.0), responses(kind, Xt[0], rng, 4))
    is_used = np.tile(np.arange(7) < 4, (4, 1))
    betas = 0.1 * is_used
    tests = TermTests(samples, samples.all, Xt, starts, betas, is_used)
    # The four fits drop a column, drop two, add one and add two.
    inverses = tests.inverses_after(samples.all, np.arange(4))[1]
    for t, matrix in enumerate(samples.matrices(samples.all, betas @ Xt, Xt)):
        columns = np.setxor1d(np.arange(4), np.arange(starts[t], starts[t + 1]))
        block = np.ix_(columns, columns)
        assert inverses[t][block] == pytest.approx(np.linalg.inv(matrix[block]), abs=1e-6)


def test_stepwise_drops_every_column_that_a_separation_makes_needless(rng):
    """Such fits have no finite estimate, and a step by an old matrix can run far out."""
    for _ in range(20):
        X = rng.standard_normal((30, 12)) + 2 * rng.standard_normal((30, 1))
        X[:, 0] += 3 * np.sign(X[:, 0])
        y = 1.0 * (X[:, 0] > 0)
        assert bound(X, y, Stepwise(), "binomial").choose(y, rng).tolist() == [1] + [0] * 11


@pytest.mark.parametrize("columns", [6, 50])
def test_a_lassos_losses_do_not_depend_on_the_rest_of_its_batch(columns, rng):
    X = rng.standard_normal((70, columns))
    Y = responses(COUNTS, X[:, 0] / 2, rng, 12)
    selector = bound(X, Y[0], LassoCV(3, eps=0.05), "poisson")
    alphas, losses = selector.batch(Y).alphas, selector.solver.losses
    assert losses(Y[5:6], alphas[5:6]) == pytest.approx(losses(Y, alphas)[5:6], rel=1e-9)
