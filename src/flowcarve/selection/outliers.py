"""Rows that are dropped as outliers of a linear model (Chen and Bien, 2020).

The dropped rows keep their observed values. The others move along a line, which is a set of
responses that differ only in one target's estimate. The selection event is that the rule then drops
just the same rows.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from flowcarve.core.arrays import Bools, Floats, Ints, Rng
from flowcarve.core.errors import FlowcarveError, check_among, check_between
from flowcarve.models.families.base import Noise
from flowcarve.models.residuals import FEWEST_DEGREES_OF_FREEDOM, Residuals
from flowcarve.models.sandwich import Covariance
from flowcarve.models.trimmed import TrimmedCovariance
from flowcarve.selection.base import UNREPEATABLE, Defaults, Procedure, RowChoice, Selector, Setting
from flowcarve.selection.names import as_procedure
from flowcarve.selection.terms import TermSelector
from flowcarve.selection.users.rows import UsersRule

COOK = 4.0  # the usual cutoff for Cook's distance is this over the number of rows
STUDENTISED = 3.0  # the usual cutoff for a studentised residual
CLEAR = 0.05  # the level, over all rows together, of the test that leaves a row out of sigma
MOST_TESTED = 100  # the most rows that are tested one at a time; beyond that, several go at once
Rule = Callable[[Floats], Bools]  # from responses, the rows to drop: both (batch, n)


@dataclass(frozen=True)
class Outliers(Procedure):
    """Drop rows of a Gaussian response, and fit every term to those that stay.

    With `rule="cook"`, a row goes if its Cook's distance is over `cutoff`, by default 4 / n. With
    "studentised", if the size of its externally studentised residual is, by default 3. Both are
    from the model with every predictor. `rule` may also be a function `(X, y)` that returns a mask,
    or the positions or the index labels of the rows to drop. `then` is a selector of columns, for
    the rows that stay.
    """

    rule: str | Callable[..., Any] = "cook"
    cutoff: float | None = None
    then: Any = None

    _chooses_columns = False
    _not_with = "clusters", "hybrid", 'target="adjusted"'

    def _defaults(self) -> Defaults:
        return Defaults("full", hybrid=False)

    def _is_random(self) -> bool:
        return self.then is not None and as_procedure(self.then)._is_random()

    def _choose_rows(self, setting: Setting, rng: Rng) -> RowChoice:
        family = setting.family
        y = setting.dataset.data.y
        if not family.is_linear:
            raise FlowcarveError("outliers is for a Gaussian response only.")
        rule = self._rule(setting)
        is_dropped = rule(y[None])[0]
        if (is_dropped != rule(y[None])[0]).any():
            raise FlowcarveError(UNREPEATABLE)
        noise, used = _estimate_noise(setting, is_dropped)
        draws = rng.standard_normal(len(y))
        assert noise.sigma
        # The noise was estimated without randomisation. The rows are then chosen again with it.
        if family.randomize:
            y = y + np.sqrt(family.randomize) * noise.sigma * draws
            is_dropped = rule(y[None])[0]
        rows = np.flatnonzero(~is_dropped)
        if len(rows) < setting.fitted + 2:
            raise FlowcarveError(
                f"The rule drops {is_dropped.sum()} of the {len(y)} rows. Use a rule or a cutoff "
                "that drops fewer."
            )
        rest = setting.take(rows)
        rest.family.check_predictors()
        # A weighted response is scaled by its own rows' mean weight. Multiplying by `scale` takes
        # a response of the rows that stay to the units of the whole.
        scale = _root_of_mean_weight(rest) / _root_of_mean_weight(setting)

        def recurs(Y: Floats) -> Bools:
            whole = np.tile(y, (len(Y), 1))
            whole[:, rows] = scale * Y
            return (rule(whole) == is_dropped).all(axis=1)

        labels = setting.dataset.predictors.table.index[is_dropped].tolist()
        dropped = tuple(label if isinstance(label, int) else str(label) for label in labels)
        noise = replace(noise, sigma=noise.sigma / scale)
        # A sandwich is rebuilt for the rows that stay, with its variances from the rows `used`.
        if isinstance(noise.covariance, Covariance):
            assert noise.sigma
            trimmed = TrimmedCovariance.of(_fit(rest), rows, noise.covariance, used, noise.sigma)
            noise = replace(noise, covariance=trimmed)
        return RowChoice(rest, recurs, noise, draws[rows], dropped)

    def _bind(self, setting: Setting) -> Selector:
        if self.then is None:
            return EveryTerm(setting, jointly=True)
        then = as_procedure(self.then)
        if not then._chooses_columns:
            raise FlowcarveError(
                "then must choose among the columns of X, since the outliers are those of a model "
                "of these columns. For a curve, write its terms in a formula."
            )
        return then._bind(setting)

    def _event(self) -> str:
        if callable(self.rule):
            rows = "your rule dropping these rows"
        elif self.rule == "cook":
            limit = f"{self.cutoff:g}" if self.cutoff else f"{COOK:g} / n"
            rows = f"the dropped rows being those whose Cook's distance is over {limit}"
        else:
            limit = f"{self.cutoff or STUDENTISED:g}"
            rows = f"the dropped rows being those whose studentised residual is beyond {limit}"
        return rows if self.then is None else f"{rows}, and then {as_procedure(self.then)._event()}"

    def _rule(self, setting: Setting) -> Rule:
        """Check the settings, and return the function from responses to masks of rows to drop."""
        fit = _fit(setting)
        if fit.degrees_of_freedom < FEWEST_DEGREES_OF_FREEDOM:
            raise FlowcarveError(
                "outliers needs the model with every predictor, which leaves "
                f"{fit.degrees_of_freedom} degrees of freedom; {FEWEST_DEGREES_OF_FREEDOM} are "
                "needed. Use fewer predictors."
            )
        if callable(self.rule):
            if self.cutoff is not None:
                raise FlowcarveError(
                    "cutoff cannot be combined with your own rule. Apply the cutoff inside it."
                )
            return _users_rule(self.rule, setting)
        check_among("rule", str(self.rule).replace("ized", "ised"), ("cook", "studentised"))
        if self.cutoff is not None:
            check_between("cutoff", self.cutoff, 0)
        rows = len(fit.y)
        h = fit.leverages.clip(1e-300, 1 - 1e-12)
        # Each rule is a limit on r^2, the square of the row's internally studentised residual.
        # With leverage h and p fitted parameters, Cook's distance is r^2 h / (p (1 - h)).
        if self.rule == "cook":
            limits = (self.cutoff or COOK / rows) * (rows - fit.degrees_of_freedom) * (1 - h) / h
        else:
            limits = np.full(
                rows, _internal_square(self.cutoff or STUDENTISED, fit.degrees_of_freedom)
            )
        return lambda Y: fit.studentised(Y) ** 2 > limits


class EveryTerm(TermSelector):
    """A selector that takes every term, for when only rows are chosen."""

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return np.ones((len(Y), len(self.terms)), dtype=np.int8)


def _fit(setting: Setting) -> Residuals:
    """Return the least-squares fit of the response to every predictor."""
    data = setting.dataset.data
    return Residuals.of(data.X.matrix, data.y, setting.family.whitening)


def _internal_square(t: float, degrees_of_freedom: int) -> float:
    """Return the squared internally studentised residual whose external one is `t`.

    An internal one is scaled by sigma as all the rows estimate it, and an external one by sigma as
    the other rows do.
    """
    return degrees_of_freedom * t**2 / (degrees_of_freedom - 1 + t**2)


def _root_of_mean_weight(setting: Setting) -> float:
    """Return the root of the mean weight, which is the response's unit: see `Data.weighted`."""
    weights = setting.dataset.data.weights
    return 1.0 if weights is None else float(weights.mean()) ** 0.5


def _estimate_noise(whole: Setting, is_dropped: Bools) -> tuple[Noise, Ints]:
    """Return the noise, and the rows that it is estimated from.

    The rows that stay were chosen for their small residuals, so the estimate uses more rows than
    those. It lacks only the dropped rows that are clear outliers, by Rosner's (1983) test: take out
    the worst in turn, and stop after the last whose residual passes Bonferroni's bound.
    """
    # `rows` loses the worst dropped rows in each round. `used` follows only if some are clear.
    used = rows = np.arange(len(is_dropped))
    if whole.family.sigma is not None:
        return whole.family.noise(whole.dataset.data.X.matrix), used
    at_once = -(-int(is_dropped.sum()) // MOST_TESTED)  # the division rounds up
    while is_dropped[rows].any():
        fit = _fit(whole.take(rows))
        if fit.degrees_of_freedom <= FEWEST_DEGREES_OF_FREEDOM:
            break
        # A row that the rule does not drop gets -1, so that it is never among the worst.
        squares = np.where(is_dropped[rows], fit.studentised(fit.y[None])[0] ** 2, -1)
        bound = special.stdtrit(fit.degrees_of_freedom - 1, CLEAR / 2 / len(rows))
        limit = _internal_square(bound, fit.degrees_of_freedom)
        worst = np.argsort(-squares)[: min(at_once, int(is_dropped[rows].sum()))]
        clear = worst[squares[worst] > limit]
        if len(clear):
            used = np.delete(rows, clear)
        rows = np.delete(rows, worst)
    wider = whole.take(used)
    noise = wider.family.noise(wider.dataset.data.X.matrix)
    assert noise.sigma
    where = ", in all rows"
    left_out = len(is_dropped) - len(used)
    if left_out:
        verb = "stands" if left_out == 1 else "stand"
        where += f" but {left_out} that clearly {verb} out"
    source = noise.source + where
    robust = noise.robust + where if noise.robust else ""
    sigma = noise.sigma * _root_of_mean_weight(wider) / _root_of_mean_weight(whole)
    return replace(noise, sigma=sigma, source=source, robust=robust, residuals=None), used


def _users_rule(function: Callable[..., Any], setting: Setting) -> Rule:
    """Return a user's function as a rule that takes a batch of responses."""
    rule = UsersRule(function, replace(setting.dataset, X=copy.copy(setting.dataset.X)))
    return lambda Y: np.array([rule.dropped(y) for y in Y])
