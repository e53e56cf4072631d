"""Each selector as one would write it with scikit-learn or statsmodels, one response at a time.

The benchmark times these, and the tests hold the fast selectors to their answers.
"""

import numpy as np
import statsmodels.api as sm
from sklearn.decomposition import PCA
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression
from sklearn.model_selection import KFold, StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.stats.anova import anova_lm

from flowcarve.selection.spline import natural_basis


def degree(x: np.ndarray, y: np.ndarray, most: int = 4) -> int:
    fits = [sm.OLS(y, np.vander(x, k + 1)).fit() for k in range(most + 1)]
    return int(np.cumprod(anova_lm(*fits)["Pr(>F)"].to_numpy()[1:] < 0.05).sum())


def knots(x: np.ndarray, y: np.ndarray) -> int:
    scores = [
        cross_val_score(
            LinearRegression(),
            natural_basis(x, k),
            y,
            cv=KFold(10),
            scoring="neg_mean_squared_error",
        ).mean()
        for k in (2, 3, 4, 5)
    ]
    return 2 + int(np.argmax(scores))


def lasso(X: np.ndarray, y: np.ndarray, alphas: np.ndarray) -> tuple[int, np.ndarray]:
    fit = LassoCV(alphas=alphas, cv=KFold(10), fit_intercept=False).fit(X, y)
    return int(np.abs(alphas - fit.alpha_).argmin()), np.sign(fit.coef_)


def refitted_components(X: np.ndarray, y: np.ndarray) -> int:
    models = [DummyClassifier()] + [
        make_pipeline(StandardScaler(), PCA(k), LogisticRegression(C=1.0)) for k in range(1, 5)
    ]
    scores = [
        cross_val_score(m, X, y, cv=StratifiedKFold(5), scoring="neg_log_loss").mean()
        for m in models
    ]
    return int(np.argmax(scores))


def fixed_components(scores: np.ndarray, y: np.ndarray, tol: float = 1e-4) -> int:
    model = LogisticRegression(C=10.0, fit_intercept=False, tol=tol)
    folds = StratifiedKFold(5, shuffle=True, random_state=10)
    accuracy = [
        cross_val_score(model, scores[:, :k], y, cv=folds).mean()
        for k in range(1, scores.shape[1] + 1)
    ]
    return 1 + int(np.argmax(np.round(accuracy, 9)))
