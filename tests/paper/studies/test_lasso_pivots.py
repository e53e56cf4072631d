import numpy as np
import pytest
from lassoinf import LassoInference
from scipy import stats
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso

import flowcarve
from flowcarve.data.design import Design
from flowcarve.inference.table import answer
from flowcarve.models.gaussian import Gaussian
from flowcarve.paper.studies.lasso_pivots import LassoPivots

# R's selectiveInference::fixedLassoInf, which finds the ends on a grid.
R_ESTIMATES = [26.442081, 12.841549, -9.235849, 23.094188]
R_ENDS = np.array([[20.355, 32.524], [6.806, 18.576], [-14.898, -1.210], [16.934, 29.261]])
R_ONE_SIDED = [0.0, 0.0001, 0.0139, 0.0]


def event(X, y, noise, penalty, sigma, nu2):
    beta = (
        Lasso(penalty / len(y), fit_intercept=False, tol=1e-14, max_iter=10**6)
        .fit(X, y + noise)
        .coef_
    )
    design = Design(X[:, beta != 0], tuple(map(str, np.flatnonzero(beta))))
    model = Gaussian(design, y, sigma, intercept=False, nu2=nu2)
    return beta, model, LassoPivots(model, np.sign(beta[beta != 0]), penalty, noise)


def test_diabetes_matches_r_by_formula_and_by_black_box():
    X, y = load_diabetes(scaled=False, return_X_y=True, as_frame=True)
    X = (X - X.mean()) / X.std()
    _, model, lasso = event(
        X.to_numpy(), (y - y.mean()).to_numpy(), np.zeros(442), 7.71041 * 442, 54.154, 0
    )
    answers = [answer(lasso.polyhedral(line), line, 0.95) for line in model.lines]
    ends = np.array([[a["ci_low"], a["ci_high"]] for a in answers])
    assert ends == pytest.approx(R_ENDS, abs=0.1)
    table = flowcarve.infer(X, y, flowcarve.Lasso(7.71041, signs=True), sigma=54.154).table
    assert list(table.term) == ["bmi", "bp", "s3", "s5"]
    assert table.estimate.to_numpy() == pytest.approx(R_ESTIMATES, abs=1e-5)
    assert table.p_value.to_numpy() / 2 == pytest.approx(R_ONE_SIDED, abs=1e-4)
    assert table[["ci_low", "ci_high"]].to_numpy() == pytest.approx(ends, abs=1e-5)


@pytest.fixture
def randomised(rng):
    X = rng.standard_normal((80, 6)) + 0.7 * rng.standard_normal((80, 1))
    y, noise = (
        X[:, :3] @ [0.5, -0.5, 0.3] + 1.5 * rng.standard_normal(80),
        0.6 * rng.standard_normal(80),
    )
    return X, y, noise, *event(X, y, noise, 12.0, 1.5, 0.36)


def test_bivnormal_matches_lassoinf(randomised):
    X, y, noise, beta, model, lasso = randomised
    Q = X.T @ X
    theirs = LassoInference(
        beta_hat=beta,
        G_hat=Q @ beta - X.T @ (y + noise),
        Q_hat=Q,
        D=np.full(6, 12.0),
        L=None,
        U=None,
        Z_full=X.T @ y,
        Sigma=1.5**2 * Q,
        scalar_noise=0.36 / 1.5**2,
    ).summary_
    ours = [answer(lasso.bivnormal(line), line, 0.95) for line in model.lines]
    assert len(ours) > 2
    assert [a["p_value"] for a in ours] == pytest.approx(list(theirs["p_value"]), abs=2e-4)
    assert [a["ci_low"] for a in ours] == pytest.approx(list(theirs["lower_conf"]), abs=2e-3)
    assert [a["ci_high"] for a in ours] == pytest.approx(list(theirs["upper_conf"]), abs=2e-3)


def test_sov_is_the_orthant_probability(randomised, rng):
    X, _, _, beta, model, lasso = randomised
    signs, inverse = np.sign(beta[beta != 0]), np.linalg.inv(X[:, beta != 0].T @ X[:, beta != 0])
    for line in model.lines:
        law = lasso.sov(line, rng)
        for s in np.array([-2, -1, 0, 1]) + 0.00625:
            theta = model.estimate + model.inverse_root @ (s * line.direction)
            mean = signs * (theta - 12 * inverse @ signs)
            covariance = 0.36 * inverse * np.outer(signs, signs)
            exact = stats.multivariate_normal(cov=covariance, seed=rng).cdf(mean)
            assert np.exp(law.at(np.array([s])))[0] == pytest.approx(exact, abs=3e-3)
