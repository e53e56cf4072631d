"""Simulated responses of every family, and statsmodels' fits to them."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import optimize, special, stats


def draw(family, eta, rng):
    eta = np.asarray(eta)
    if family == "gaussian":
        return pd.Series(eta + rng.standard_normal(len(eta)))
    if family == "binomial":
        return pd.Series(1 * (rng.random(len(eta)) < special.expit(eta)))
    if family == "cox":
        event, censoring = rng.standard_exponential((2, len(eta))) / np.exp([eta, 0 * eta - 1])
        return pd.DataFrame({"time": np.minimum(event, censoring), "event": event < censoring})
    factors = 1 if family == "poisson" else rng.gamma(2, 0.5, len(eta))
    return pd.Series(rng.poisson(np.exp(1 + eta) * factors))


def frozen(family, seed):
    """X and y for which R's answers are recorded. RandomState's numbers never change."""
    rng = np.random.RandomState(seed)
    X = rng.standard_normal((120, 8)) + 0.7 * rng.standard_normal((120, 1))
    X = pd.DataFrame(X, columns=list("abcdefgh"))
    return X, draw(family, 0.4 * X.a - 0.3 * X.d + 0.15 * X.g, rng)


class Classical:
    """The usual fit. `estimates`, `errors` and `wald` are for the columns of Z."""

    def __init__(self, family, Z, y, offset=0.0, dispersion=None):
        self.family, self.y, self.offset = family, y, offset + np.zeros(len(y))
        self.first = int(family != "cox")
        self.Z = np.column_stack([np.ones((len(y), self.first)), Z])
        if family == "negative-binomial" and dispersion is None:
            model = sm.NegativeBinomial(np.asarray(y), self.Z, offset=self.offset)
            start = model.fit(disp=0, maxiter=200).params
            dispersion = model.fit(start, "newton", disp=0).params[-1]
        self.dispersion = dispersion
        self.fit = self._fit(self.Z, self.offset)
        self.estimates, self.errors = self.fit.params[self.first :], self.fit.bse[self.first :]
        self.wald = np.asarray(self.fit.conf_int())[self.first :]

    def profile(self):
        """The 95% profile-likelihood intervals."""
        return np.array(
            [
                [
                    optimize.brentq(self._gap, best, best + k * error, (j,), xtol=1e-4 * error)
                    for k in (-3, 3)
                ]
                for j, (best, error) in enumerate(zip(self.estimates, self.errors, strict=True))
            ]
        )

    def _gap(self, value, j):
        j += self.first
        if self.Z.shape[1] == 1:
            rest = self.fit.model.loglike(np.array([value]))
        else:
            rest = self._fit(np.delete(self.Z, j, axis=1), self.offset + value * self.Z[:, j]).llf
        return 2 * (self.fit.llf - rest) - stats.chi2.ppf(0.95, 1)

    def _fit(self, Z, offset):
        y = np.asarray(self.y, dtype=float)
        if self.family == "gaussian":
            return sm.OLS(y, Z).fit()
        if self.family == "cox":
            return sm.PHReg(y[:, 0], Z, y[:, 1], offset=offset, ties="efron").fit(tol=1e-12)
        law = {"binomial": sm.families.Binomial, "poisson": sm.families.Poisson}.get(
            self.family, lambda: sm.families.NegativeBinomial(alpha=self.dispersion)
        )
        return sm.GLM(y, Z, law(), offset=offset).fit(tol=1e-12)
