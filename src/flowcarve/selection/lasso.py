"""The lasso, at a fixed penalty or with the penalty chosen by cross-validation.

It minimises (mean loss) + alpha * |beta|_1, and selects the coefficients that are not 0
(Tibshirani, 1996; the paper's section 6.3). The family supplies the loss and the solver.
The elastic net's penalty is alpha * (l1_ratio * |beta|_1 + (1 - l1_ratio) * |beta|^2 / 2).
In the group lasso (Yuan and Lin, 2006), a term counts as its length times the root of its size.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints, Rng, independent
from flowcarve.core.errors import FlowcarveError, check_among, check_between, check_whole
from flowcarve.data.design import Design
from flowcarve.selection.base import ColumnSelector, Cost, Defaults, Procedure, Selector, Setting
from flowcarve.solvers.base import LassoSolver, Penalty
from flowcarve.solvers.folds import Folds

COSTLY_PRECISION = 1e-7  # in standard errors, of a boundary that takes many cross-validations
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

    def _defaults(self) -> Defaults:
        """The signs belong to the selected model, and R's answer for it is not a hybrid."""
        return Defaults("selected", hybrid=False) if self.signs else Defaults()

    def _bind(self, setting: Setting) -> Selector:
        check_between("alpha", self.alpha, 0)
        if self.groups and self.signs:
            raise FlowcarveError("groups cannot be combined with signs.")
        alphas = np.array([float(self.alpha * _checked(self.l1_ratio))])
        solver = _solver(self, setting, None)
        return LassoSupport(setting.candidates, solver, alphas, signs=self.signs)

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
        shares, solver = np.geomspace(1, self.eps, self.penalties), _solver(self, setting, folds)
        one_error = self.rule == "1se"
        return LassoSupport(setting.candidates, solver, shares, relative=True, one_error=one_error)

    def _event(self) -> str:
        rule = " and the one-standard-error rule" if self.rule == "1se" else ""
        tuning = f"tuned by {self.folds}-fold cross-validation{rule}"
        return f"{_name(self)}, {tuning}, selecting these terms"


def _solver(lasso: Lasso | LassoCV, setting: Setting, folds: Folds | None) -> LassoSolver:
    X, family = setting.candidates.matrix, setting.family
    groups = np.array([len(list(own)) for _, own in groupby(setting.candidates.terms)])
    penalty = Penalty(setting.kept, _checked(lasso.l1_ratio))
    X = family.whitening.standardised(X) if lasso.standardize else X
    if lasso.groups and groups.max(initial=1) > 1:
        penalty = replace(penalty, groups=groups)
        if lasso.standardize:
            roots = 1 if family.whitening.roots is None else family.whitening.roots[:, None]
            blocks = np.hsplit(roots * X, np.cumsum(groups)[:-1])
            X = np.hstack(list(map(_orthonormal, blocks))) / roots
    return family.lasso(X, folds, penalty)


def _orthonormal(Z: Floats) -> Floats:
    """So that a factor's reference level changes nothing. A column that adds nothing becomes 0."""
    found, used = np.zeros_like(Z), independent(Z / np.sqrt(len(Z)))
    found[:, used] = np.sqrt(len(Z)) * np.linalg.qr(Z[:, used])[0]
    return found


def _checked(l1_ratio: float) -> float:
    if l1_ratio != 1:
        check_between("l1_ratio, unless it is 1,", l1_ratio, 0, 1)
    return float(l1_ratio)


def _name(lasso: Lasso | LassoCV) -> str:
    the, ratio = "the group" if lasso.groups else "the", lasso.l1_ratio
    return f"{the} lasso" if ratio == 1 else f"{the} elastic net with l1_ratio = {ratio:g}"


@dataclass(frozen=True)
class Batch:
    """Responses (batch, n), with their scores (batch, p) and their penalties (batch, m)."""

    Y: Floats
    scores: Floats
    alphas: Floats

    def __getitem__(self, rows: slice | Bools) -> "Batch":
        return Batch(self.Y[rows], self.scores[rows], self.alphas[rows])


def within_one_error(losses: Floats) -> Ints:
    """From losses (batch, folds, alphas): the first alpha within a standard error of the best."""
    means = losses.mean(axis=1)
    at_best = losses[np.arange(len(means)), :, means.argmin(axis=1)]
    limit = means.min(axis=1) + at_best.std(axis=1, ddof=1) / np.sqrt(losses.shape[1])
    return (means <= limit[:, None]).argmax(axis=1)


class LassoSupport(ColumnSelector):
    """The non-zero coefficients, and their signs if `signs`.

    `alphas` multiply |beta|_1, and decrease; of several, cross-validation takes one. If `relative`,
    they are shares of each response's own smallest alpha that selects nothing.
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
        super().__init__(X := candidates.matrix, candidates.names, candidates.terms)
        self.solver, self.alphas, self.tuned = solver, alphas, len(alphas) > 1
        self.relative, self.one_error, self.signs = relative, one_error, signs
        precision = COSTLY_PRECISION if solver.costly and self.tuned else 0.0
        self.cost = Cost(batch_size=solver.at_once, is_slow=solver.costly, precision=precision)
        self.norms = (self.solver.X**2).mean(axis=0)
        if not self.norms.all():
            self.candidates = candidates.part(np.flatnonzero(self.norms))
        self.chunk = int(np.clip(STATE_SIZE // X.shape[1] // 64, 1, 16)) * 64

    def batch(self, Y: Floats) -> Batch:
        scores = self.solver.scores(Y)
        top = np.ones((len(Y), 1))
        if self.relative:
            top = self.solver.strengths(scores).max(axis=1, keepdims=True) / Y.shape[1]
        return Batch(Y, scores, top * self.alphas)

    def penalty_index(self, batch: Batch, wanted: int = -1) -> Ints:
        if not self.tuned:
            return np.zeros(len(batch.Y), dtype=int)
        if self.one_error:
            losses = self.solver.losses
            return self._in_chunks(batch, lambda b: within_one_error(losses(b.Y, b.alphas)))
        return self._in_chunks(batch, lambda part: self.solver.best(part.Y, part.alphas, wanted))

    def support(self, batch: Batch, index: Ints) -> Ints:
        alpha = batch.alphas[np.arange(len(index)), index]
        beta = self.solver.coefficients(batch.Y, batch.scores, alpha)
        # What is left below this is the solver's rounding, as on the twin of a duplicate column.
        active = self.solver.strengths(beta) * self.norms > 1e-9 * alpha[:, None]
        if self.relative:  # the first alpha selects nothing, whatever the solver's tolerance
            active[index == 0] = False
        return np.asarray(active * np.sign(beta) if self.signs else active, dtype=np.int8)

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return self._choices(self.batch(Y))

    def members(self, choices: Ints) -> Bools:
        return choices[..., self.norms > 0] != 0

    def matches(self, Y: Floats, choice: Ints, rng: Rng) -> Bools:
        """Cross-validate only the responses that have this support somewhere on their path."""
        is_plain = not self.solver.ridge and self.solver.groups is None
        if not (is_plain and self.cost.is_slow and self.tuned and choice.any()):
            return super().matches(Y, choice, rng)
        batch, on_path = self.batch(Y), self.solver.on_path
        kept = self._in_chunks(batch, lambda b: on_path(b.Y, b.scores, b.alphas, choice != 0))
        if kept.any():
            kept[kept] = (self._choices(batch[kept]) == choice).all(axis=1)
        return kept

    def _choices(self, batch: Batch) -> Ints:
        return self.support(batch, self.penalty_index(batch))

    def _in_chunks(self, batch: Batch, work: Callable[[Batch], np.ndarray]) -> np.ndarray:
        starts = range(0, len(batch.Y), self.chunk)
        return np.concatenate([work(batch[start : start + self.chunk]) for start in starts])
