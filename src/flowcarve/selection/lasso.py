"""The lasso, at a fixed penalty or at one chosen by cross-validation, AIC or BIC.

It minimises (mean loss) + alpha * |beta|_1, and selects the coefficients that are not 0
(Tibshirani, 1996; the paper's section 6.3). The family supplies the loss and the solver.
The elastic net's penalty is alpha * (l1_ratio * |beta|_1 + (1 - l1_ratio) * |beta|^2 / 2).
In the group lasso (Yuan and Lin, 2006), a term with m columns adds sqrt(m) times the Euclidean
length of its coefficients to the penalty, in place of their absolute values.

The solver's `strengths` are absolute values, or in a group lasso each group's root mean square.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints, Rng, independent
from flowcarve.core.errors import FlowcarveError, check_among, check_between, check_whole
from flowcarve.data.design import Design
from flowcarve.models.families.quadratic import QuadraticFamily
from flowcarve.selection.base import (
    ColumnSelector,
    Cost,
    Defaults,
    Procedure,
    Selector,
    Setting,
    Tuning,
)
from flowcarve.selection.terms import in_whole_terms
from flowcarve.solvers.base import LassoSolver, Penalty
from flowcarve.solvers.folds import Folds

COSTLY_PRECISION = 1e-7  # in standard errors, of a boundary that takes many cross-validations
CRITERION_SHARES = np.geomspace(1, 1e-3, 50)  # the penalties that AIC or BIC chooses among
LEAD = 6  # of the penalties that only lead to others, one in this many is fitted
STRIDES = 9, 3, 1  # between the points of a line that `AtPenalty` fits in each round
STATE_SIZE = 200_000  # responses times columns in one pass, which bounds the memory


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


@dataclass(frozen=True)
class Batch:
    """A batch of responses, with what the lasso needs for each.

    Attributes:
        Y: The responses, of shape (batch, n).
        scores: Minus the gradient of the summed loss at the empty model, of shape (batch, p).
        alphas: The decreasing penalties to try, of shape (batch, m).
    """

    Y: Floats
    scores: Floats
    alphas: Floats

    def __getitem__(self, rows: slice | Bools) -> "Batch":
        return Batch(self.Y[rows], self.scores[rows], self.alphas[rows])


def within_one_error(losses: Floats) -> Ints:
    """Return the index of the first alpha whose loss is within a standard error of the least.

    `losses` has the shape (batch, folds, alphas).
    """
    means = losses.mean(axis=1)
    at_best = losses[np.arange(len(means)), :, means.argmin(axis=1)]
    limit = means.min(axis=1) + at_best.std(axis=1, ddof=1) / np.sqrt(losses.shape[1])
    return (means <= limit[:, None]).argmax(axis=1)


class LassoSupport(ColumnSelector):
    """The lasso's selector. A choice marks the non-zero coefficients, with their signs if `signs`.

    `alphas` are decreasing multipliers of |beta|_1. If there are several, cross-validation takes
    one, by the one-standard-error rule if `one_error`. If `relative`, they are shares of each
    response's own smallest alpha that selects nothing.
    """

    def __init__(
        self,
        candidates: Design,
        solver: LassoSolver,
        alphas: Floats,
        *,
        relative: bool = False,
        one_error: bool = False,
        signs: bool = False,
    ) -> None:
        X = candidates.matrix
        super().__init__(X, candidates.names, candidates.terms)
        self.solver = solver
        self.alphas = alphas
        self.tuned = len(alphas) > 1
        self.relative = relative
        self.one_error = one_error
        self.signs = signs
        precision = COSTLY_PRECISION if solver.costly and self.tuned else 0.0
        self.cost = Cost(batch_size=solver.at_once, is_slow=solver.costly, precision=precision)
        # The solver zeroes a column that adds nothing, such as a constant. That is no candidate.
        self.norms = (self.solver.X**2).mean(axis=0)
        if not self.norms.all():
            self.candidates = candidates.part(np.flatnonzero(self.norms))
        # The number of responses in one pass is a multiple of 64, from 64 to 1,024.
        size = len(X) if solver.follows_lines else X.shape[1]
        self.chunk = int(np.clip(STATE_SIZE // size // 64, 1, 16)) * 64
        if solver.costly and self.tuned and not one_error:
            selectors = [AtPenalty(self, index) for index in range(len(alphas))]
            self.tuning = Tuning(self._total_losses, selectors, solver.follows_lines)

    def _total_losses(self, Y: Floats, window: slice) -> Floats:
        """Return the cross-validated losses of the penalties in the `window`."""
        wanted = np.arange(len(self.alphas))[window]
        # A few larger penalties lead down to those, so that each fit starts near its solution.
        leading = np.arange(wanted[0] % LEAD, wanted[0], LEAD)
        grid = np.append(leading, wanted)
        losses = self.solver.total_losses
        found = self._in_chunks(self.batch(Y), lambda b: losses(b.Y, b.alphas[:, grid]))
        return found[:, len(leading) :]

    def batch(self, Y: Floats) -> Batch:
        """Return the responses together with their scores and their penalties."""
        scores = self.solver.scores(Y)
        top = np.ones((len(Y), 1))
        if self.relative:
            top = self.solver.strengths(scores).max(axis=1, keepdims=True) / Y.shape[1]
        return Batch(Y, scores, top * self.alphas)

    def penalty_index(self, batch: Batch, wanted: int = -1) -> Ints:
        """Return the index of the penalty that cross-validation chooses for each response.

        If an index is `wanted`, the solver may stop early, and the answer shows only whether it is
        that index. The default of -1 wants none.
        """
        if not self.tuned:
            return np.zeros(len(batch.Y), dtype=int)
        if self.one_error:
            losses = self.solver.losses
            return self._in_chunks(batch, lambda b: within_one_error(losses(b.Y, b.alphas)))
        return self._in_chunks(batch, lambda part: self.solver.best(part.Y, part.alphas, wanted))

    def support(self, batch: Batch, index: Ints) -> Ints:
        """Return each response's choice at the penalty with its `index`."""
        signs = self.signed_support(batch, index)
        return signs if self.signs else np.abs(signs)

    def signed_support(self, batch: Batch, index: Ints) -> Ints:
        """Return the signs of each response's coefficients, at the penalty with its `index`."""
        alpha = batch.alphas[np.arange(len(index)), index]
        beta = self.solver.coefficients(batch.Y, batch.scores, alpha)
        active = self._is_active(beta, alpha)
        if self.relative:  # the first alpha selects nothing, whatever the solver's tolerance
            active[index == 0] = False
        return np.asarray(active * np.sign(beta), dtype=np.int8)

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return self._choices(self.batch(Y))

    def members(self, choices: Ints) -> Bools:
        return choices[..., self.norms > 0] != 0

    def matches(self, Y: Floats, choice: Ints, rng: Rng) -> Bools:
        """Return a mask of the rows of `Y` that select `choice`.

        If the solver is slow, only the responses that select just these columns at some alpha are
        cross-validated. `on_path` finds them, but not for an elastic net or a group lasso.
        """
        is_plain = not self.solver.ridge and self.solver.groups is None
        if not (is_plain and self.cost.is_slow and self.tuned and choice.any()):
            return super().matches(Y, choice, rng)
        batch = self.batch(Y)
        on_path = self.solver.on_path
        same = self._in_chunks(batch, lambda b: on_path(b.Y, b.scores, b.alphas, choice != 0))
        if same.any():
            same[same] = (self._choices(batch[same]) == choice).all(axis=1)
        return same

    def _is_active(self, beta: Floats, alphas: Floats) -> Bools:
        """Return a mask of the coefficients that are not 0. `alphas` has each fit's penalty."""
        # What is left below this is the solver's rounding, as on one of two duplicate columns.
        return self.solver.strengths(beta) * self.norms > 1e-9 * alphas[..., None]

    def _choices(self, batch: Batch) -> Ints:
        return self.support(batch, self.penalty_index(batch))

    def _in_chunks(self, batch: Batch, work: Callable[[Batch], np.ndarray]) -> np.ndarray:
        """Return the results of `work` for the batch, computed in chunks to bound the memory."""
        starts = range(0, len(batch.Y), self.chunk)
        return np.concatenate([work(batch[start : start + self.chunk]) for start in starts])


class AtPenalty(ColumnSelector):
    """A cross-validated lasso's selector at one of its penalties, for responses along a line.

    The rows of Y must be points of one line, in order. The responses for which a lasso has given
    signs form a convex set (Lee, Sun, Sun and Taylor, 2016). So a point is fitted only if it lies
    between two whose signs differ. For other losses than squared error, that holds only near a fit,
    and so the points that are always fitted are close together.
    """

    def __init__(self, lasso: LassoSupport, index: int) -> None:
        self.X = lasso.X
        self.columns = lasso.columns
        self.candidates = lasso.candidates
        self.cost = lasso.cost
        self.lasso = lasso
        self.index = index

    def select(self, Y: Floats, rng: Rng) -> Ints:
        signs = np.zeros((len(Y), len(self.lasso.norms)), dtype=np.int8)
        is_known = np.zeros(len(Y), dtype=bool)
        rows = np.arange(len(Y))
        is_cheap = self.lasso.solver.follows_lines or len(Y) <= self.cost.batch_size
        for stride in [1] if is_cheap else STRIDES:
            is_asked = (rows % stride == 0) | (rows == rows[-1])
            new = is_asked & ~is_known
            if new.any():
                batch = self.lasso.batch(Y[new])
                signs[new] = self.lasso.signed_support(batch, np.full(new.sum(), self.index))
            before = rows - rows % stride
            agree = (signs[before] == signs[np.minimum(before + stride, rows[-1])]).all(axis=1)
            signs[agree & ~is_asked] = signs[before[agree & ~is_asked]]
            is_known = is_asked | agree
        return np.abs(signs)

    def members(self, choices: Ints) -> Bools:
        return self.lasso.members(choices)


class ByCriterion(LassoSupport):
    """The selector of `LassoIC`.

    It takes the penalty with the least residual sum of squares, plus `cost` for each column that is
    in the model (Zou, Hastie and Tibshirani, 2007).
    """

    def __init__(self, candidates: Design, solver: LassoSolver, cost: float) -> None:
        super().__init__(candidates, solver, CRITERION_SHARES, relative=True)
        self.tuning = None  # a criterion jumps whenever a column enters
        self.cost_a_column = cost
        self.gram = solver.X.T @ solver.X

    def _choices(self, batch: Batch) -> Ints:
        return self._in_chunks(batch, self._best_supports)

    def _best_supports(self, batch: Batch) -> Ints:
        beta = self.solver.path(batch.scores, batch.alphas)
        # This is the residual sum of squares, less that of the empty model.
        errors = (beta * (beta @ self.gram - 2 * batch.scores[:, None])).sum(axis=2)
        is_active = self._is_active(beta, batch.alphas)
        is_active[:, 0] = False  # the first alpha selects nothing, whatever the solver's tolerance
        best = (errors + self.cost_a_column * is_active.sum(axis=2)).argmin(axis=1)
        return is_active[np.arange(len(best)), best].astype(np.int8)
