"""Each study's selector against plain scikit-learn or statsmodels."""

import numpy as np
import pytest
import sklearn
from scipy import special
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks import plain
from flowcarve.paper.studies import lasso, pbmc, pcr, polynomial, spline
from flowcarve.paper.studies.base import correlated
from flowcarve.solvers.kernels.lanes import from_lanes, to_lanes

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning"),
]


@pytest.fixture(autouse=True)
def _without_scikit_learns_input_checks():
    """They are much of the time of thousands of small fits, and change no answer."""
    with sklearn.config_context(assume_finite=True, skip_parameter_validation=True):
        yield


@pytest.fixture(params=[100, pytest.param(500, marks=pytest.mark.long)])
def responses(request):
    return request.param


def assert_agree(ours, theirs):
    assert len(set(theirs)) > 2
    assert np.mean(np.array(ours) == np.array(theirs)) >= 0.99


def test_polynomial(rng, responses):
    x = rng.standard_normal(100)
    Y = 0.03 * (x**3 + x**4) + 0.1 * x + rng.standard_normal((responses, 100))
    assert_agree(polynomial.selector(x).select(Y, rng)[:, 0], [plain.degree(x, y) for y in Y])


def test_spline(rng, responses):
    x, Y = rng.random(100), rng.standard_normal((responses, 100))
    assert_agree(
        spline.selector(x).select(Y, rng)[:, 0],
        [plain.knots(x, y) for y in Y],
    )


def test_lasso(rng, responses):
    X, Y = correlated(rng, 20, 0.9), rng.standard_normal((responses, 100))
    X = (X - X.mean(axis=0)) / X.std(axis=0) / 10
    selector = lasso.selector(X)
    batch = selector.batch(Y)
    index = selector.penalty_index(batch)
    theirs = [plain.lasso(X, y, lasso.ALPHAS) for y in Y]
    assert_agree(index, [each[0] for each in theirs])
    assert (selector.support(batch, index) == [each[1] for each in theirs]).all(
        axis=1
    ).mean() >= 0.99
    for wanted in range(6):  # stopping early changes no answer
        assert ((selector.penalty_index(batch, wanted) == wanted) == (index == wanted)).all()


def test_refitted_components(rng, responses):
    X = correlated(rng, 50, 0.3)  # the closest eigenvalues, so the hardest for Lanczos
    Y = rng.integers(2, size=(responses, 100)).astype(float)
    assert_agree(
        pcr.refitted_pcr(X).select(Y, rng)[:, 0], [plain.refitted_components(X, y) for y in Y]
    )


@pytest.mark.parametrize("rho", [0.3, 0.6, 0.9])
def test_refitted_scores_are_those_of_an_exact_decomposition(rng, rho):
    loss = pcr.refitted_pcr(correlated(rng, 50, rho)).loss
    trains = loss.folds.assign(rng.integers(2, size=(64, 100)).astype(float)) != 2
    found = from_lanes(loss.features(np.empty((5, 100)), to_lanes(~trains, np.float32)), 64)
    errors = []
    for ours, train in zip(found[:, 1:].swapaxes(1, 2), trains, strict=True):
        theirs = make_pipeline(StandardScaler(), PCA(4)).fit(loss.X[train]).transform(loss.X)
        errors.append(np.abs(np.abs(ours) - np.abs(theirs)).max())
    assert np.median(errors) < 0.01  # the scores have standard deviations of 1.5 to 4


def test_single_cell_components(rng, responses):
    """At its default tolerance L-BFGS stops early enough to flip a few cells, so it is tighter."""
    scores = rng.standard_normal((305, 8))
    chance = special.expit(scores @ [2.5, 1.9, 0.8, 0.3, 1, 0.4, 0, 0])
    Y = (rng.random((responses, 305)) < chance).astype(float)
    assert_agree(
        pbmc.single_cell_pcr(scores).select(Y, rng)[:, 0],
        [plain.fixed_components(scores, y, 1e-7) for y in Y],
    )
