"""The lasso, at a fixed penalty or at one chosen by cross-validation, AIC or BIC.

It minimises (mean loss) + alpha * |beta|_1, and selects the coefficients that are not 0
(Tibshirani, 1996; the paper's section 6.3). The family supplies the loss and the solver.
The elastic net's penalty is alpha * (l1_ratio * |beta|_1 + (1 - l1_ratio) * |beta|^2 / 2).
In the group lasso (Yuan and Lin, 2006), a term with m columns adds sqrt(m) times the Euclidean
length of its coefficients to the penalty, in place of their absolute values.
"""

from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from flowcarve.core.arrays import Floats, independent
from flowcarve.core.errors import FlowcarveError, check_among, check_between, check_whole
from flowcarve.models.families.quadratic import QuadraticFamily
from flowcarve.selection.base import Defaults, Procedure, Selector, Setting
from flowcarve.selection.lasso_settings import CostlyLasso
from flowcarve.selection.lasso_support import ByCriterion, LassoSupport
from flowcarve.selection.terms import in_whole_terms
from flowcarve.solvers.base import LassoSolver, Penalty
from flowcarve.solvers.folds import Folds


@dataclass(frozen=True)
class Lasso(Procedure):
    """The lasso at a fixed penalty, chosen without looking at y.

    It minimises RSS / 2n + alpha * |beta|_1: `alpha` is scikit-learn's alpha and glmnet's lambda.
    `signs` also conditions on the signs, as R's selectiveInference does; intervals get longer.
    An `l1_ratio` under 1 makes it the elastic net. With `groups`, it takes a term such as a factor
    in or out whole.
    """

    alpha: float
    signs: bool = False
    standardize: bool = False
    l1_ratio: float = 1.0
    groups: bool = False

    _takes_estimates = True

    def _defaults(self) -> Defaults:
        """Return the defaults, which with `signs` are the selected model and no hybrid.

        The signs belong to the selected model, and R's answer for it is not a hybrid.
        """
        return Defaults("selected", hybrid=False) if self.signs else Defaults()

    def _bind(self, setting: Setting) -> Selector:
        check_between("alpha", self.alpha, 0)
        if self.groups and self.signs:
            raise FlowcarveError("groups cannot be combined with signs. Leave out one of them.")
        # The solver's alpha multiplies |beta|_1 itself, and so includes `l1_ratio`.
        alphas = np.array([float(self.alpha * _checked_l1_ratio(self.l1_ratio))])
        solver = _make_solver(self, setting, None)
        selector = LassoSupport(setting.candidates, solver, alphas, signs=self.signs)
        return in_whole_terms(selector, setting)

    def _event(self) -> str:
        event = f"{_name(self)} at alpha = {self.alpha:g} selecting these terms"
        return f"{event} with these signs" if self.signs else event


@dataclass(frozen=True)
class LassoCV(Procedure):
    """The lasso at the best of `penalties` values, by cross-validation.

    They fall geometrically from the smallest that selects nothing to `eps` times that. `shuffle`
    is a seed for the folds; None keeps the rows in order. `rule="1se"` takes the largest penalty
    whose loss is within a standard error of the least. An `l1_ratio` under 1 makes it the elastic
    net. With `groups`, it takes a term such as a factor in or out whole.
    """

    folds: int = 10
    penalties: int = 20
    eps: float = 0.01
    shuffle: int | None = None
    standardize: bool = True
    l1_ratio: float = 1.0
    rule: str = "min"
    groups: bool = False

    def _bind(self, setting: Setting) -> Selector:
        folds = setting.folds(self.folds, self.shuffle)
        check_whole("penalties", self.penalties, 2, 1_000)
        check_between("eps", self.eps, 0, 1)
        check_among("rule", self.rule, ("min", "1se"))
        shares = np.geomspace(1, self.eps, self.penalties)
        solver = _make_solver(self, setting, folds)
        one_error = self.rule == "1se"
        if solver.costly and not one_error:
            return CostlyLasso(setting.candidates, solver, shares)
        return LassoSupport(setting.candidates, solver, shares, relative=True, one_error=one_error)

    def _event(self) -> str:
        rule = " and the one-standard-error rule" if self.rule == "1se" else ""
        tuning = f"tuned by {self.folds}-fold cross-validation{rule}"
        return f"{_name(self)}, {tuning}, selecting these terms"


@dataclass(frozen=True)
class LassoIC(Procedure):
    """The lasso at the penalty with the least `criterion`, which is "aic" or "bic".

    It works on the quadratic approximation to the full model's likelihood, and so needs more rows
    than columns. It takes a term such as a factor in or out whole, and an interaction with its
    parents. The columns are standardised.
    """

    criterion: str = "aic"

    _takes_estimates = True
    _needs_estimates = True

    def _bind(self, setting: Setting) -> Selector:
        check_among("criterion", self.criterion, ("aic", "bic"))
        family = setting.family
        assert isinstance(family, QuadraticFamily)
        solver = _make_solver(Lasso(1.0, standardize=True), setting, None)
        cost = np.log(family.observations()) if self.criterion == "bic" else 2.0
        selector = ByCriterion(setting.candidates, solver, cost * family.fit.unit**2)
        return in_whole_terms(selector, setting)

    def _event(self) -> str:
        return f"the lasso, tuned by {self.criterion.upper()}, selecting these terms"


def _make_solver(lasso: Lasso | LassoCV, setting: Setting, folds: Folds | None) -> LassoSolver:
    """Return the family's lasso solver for the candidates, standardised if the settings say so."""
    X = setting.candidates.matrix
    family = setting.family
    # This is the number of columns in each term.
    groups = np.array([len(list(columns)) for _, columns in groupby(setting.candidates.terms)])
    penalty = Penalty(setting.kept, _checked_l1_ratio(lasso.l1_ratio))
    X = family.whitening.standardised(X) if lasso.standardize else X
    if (lasso.groups or family.is_quadratic) and groups.max(initial=1) > 1:
        penalty = replace(penalty, groups=groups)
        if lasso.standardize:
            # Each term is made orthonormal under the weights, whose square roots these are.
            roots = 1 if family.whitening.roots is None else family.whitening.roots[:, None]
            blocks = np.hsplit(roots * X, np.cumsum(groups)[:-1])
            X = np.hstack(list(map(_orthonormalise, blocks))) / roots
    return family.lasso(X, folds, penalty)


def _orthonormalise(Z: Floats) -> Floats:
    """Return orthogonal columns of mean square 1 that span `Z`.

    The group penalty then does not depend on a factor's reference level. A column that adds nothing
    becomes 0.
    """
    basis = np.zeros_like(Z)
    used = independent(Z / np.sqrt(len(Z)))
    basis[:, used] = np.sqrt(len(Z)) * np.linalg.qr(Z[:, used])[0]
    return basis


def _checked_l1_ratio(l1_ratio: float) -> float:
    """Return `l1_ratio` as a float, or raise unless it is above 0 and at most 1."""
    if l1_ratio != 1:
        check_between("l1_ratio, unless it is 1,", l1_ratio, 0, 1)
    return float(l1_ratio)


def _name(lasso: Lasso | LassoCV) -> str:
    """Return the method's name in words, such as "the group lasso"."""
    the = "the group" if lasso.groups else "the"
    ratio = lasso.l1_ratio
    return f"{the} lasso" if ratio == 1 else f"{the} elastic net with l1_ratio = {ratio:g}"
