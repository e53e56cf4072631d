"""`make bench-lassos`: each specialised lasso solver beside the general one for its loss.

A job is a batch of responses near the observed one, each cross-validated and then fitted, on one
core. A specialised solver stays only while it is twice as fast on some job.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LassoCV

from benchmarks.analyses import real, simulated
from benchmarks.speed import Rows, main, timed
from benchmarks.tables import available
from flowcarve.core.arrays import standardise, stream
from flowcarve.data.design import Design
from flowcarve.paper.studies import lasso
from flowcarve.paper.studies.base import correlated
from flowcarve.selection.lasso_support import LassoSupport
from flowcarve.selection.users.surrogates import surrogate_of
from flowcarve.solvers.base import LassoSolver, Penalty
from flowcarve.solvers.folds import Folds, StratifiedFolds, plain_folds
from flowcarve.solvers.lasso_logistic import LogisticSolver
from flowcarve.solvers.lasso_newton import NewtonSolver
from flowcarve.solvers.lasso_squared import GramSolver, squared_solver
from flowcarve.solvers.likelihood import Observed
from flowcarve.solvers.samples import LOGISTIC, Likelihood

SHARES = np.geomspace(1, 0.01, 20)


def row(job: str, solver: str, Y: np.ndarray, special: Callable, general: Callable) -> dict:
    special(Y[:2]), general(Y[:2])
    (ours, quick), (theirs, slow) = (timed(partial(each, Y)) for each in (special, general))
    return {
        "solver": solver,
        "job": job,
        "ms a response": 1e3 * quick / len(Y),
        "the general one": 1e3 * slow / len(Y),
        "times faster": slow / quick,
        "same choice": np.mean((ours == theirs).all(axis=1)),
    }


def choices(X: np.ndarray, solver: LassoSolver, alphas: np.ndarray = SHARES) -> Callable:
    selector = LassoSupport(Design(X), solver, alphas, relative=alphas is SHARES)
    return partial(selector.select, rng=stream())


def near(y: np.ndarray, count: int) -> np.ndarray:
    return y + 0.1 * y.std() * stream("near").standard_normal((count, len(y)))


def squared() -> Rows:
    """The general one is coordinate descent on the Gram matrix, which the elastic net needs."""
    tables = map(real, available("diabetes", "boston", "uscrime", "mtcars", "hitters"))
    rng = stream("study")
    study = "the paper's lasso study", correlated(rng, 20, 0.9), rng.standard_normal(100)
    for job, X, y in [*tables, study, simulated(60, 200), simulated(64, 4_088)]:
        X, alphas = standardise(X), SHARES
        if job == study[0]:
            X, alphas = X / 10, lasso.ALPHAS
        special = squared_solver(X, Folds(10), True, Penalty(X[:, :0]))
        general = GramSolver(X, plain_folds(len(X), 10), True, Penalty(X[:, :0]))
        general.few = False
        is_wide = X.shape[1] > len(X)
        pair = choices(X, special, alphas), choices(X, general, alphas)
        yield row(job, "wide" if is_wide else "homotopy", near(y, 16 if is_wide else 256), *pair)


def logistic() -> Rows:
    """The general one is Newton's method for any likelihood."""
    cancer = ("breast cancer", *load_breast_cancer(return_X_y=True))
    wide = [(job, X, 1.0 * (y > 0)) for job, X, y in (simulated(1_000, 100), simulated(100, 500))]
    for job, X, y in [*map(real, available("pima", "birthwt")), cancer, *wide]:
        X, ones = standardise(X), np.ones((len(X), 1))
        Y = np.abs(y - (stream("flips").random((64, len(y))) < 0.02))
        special = LogisticSolver(X, StratifiedFolds(len(X), 10), True, Penalty(X[:, :0]))
        observed = Observed(Likelihood(LOGISTIC, 0 * ones[:, 0], 0.0), y)
        general = NewtonSolver(observed, ones, X, special.folds, Penalty(X[:, :0]))
        solver = "logistic, " + ("by matrices" if len(special.columns.pairs) else "by rows")
        yield row(job, solver, Y, choices(X, special), choices(X, general))


def cyclic() -> Rows:
    """Time our surrogate beside scikit-learn's LassoCV, since no other solver stops as it does."""
    for job, X, y in map(real, available("diabetes", "hitters")):
        X = standardise(X)

        def estimator(Y: np.ndarray, X: np.ndarray = X) -> np.ndarray:
            return np.array([LassoCV().fit(X, y).coef_ != 0 for y in Y])

        yield row(job, "cyclic", near(y, 32), surrogate_of(LassoCV(), X), estimator)


if __name__ == "__main__":
    main([squared, logistic, cyclic])
