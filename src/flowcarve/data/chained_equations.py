"""Multiple imputation by statsmodels' chained equations, with predictive mean matching.

statsmodels takes the incomplete columns in turn. It regresses one on all the others, draws the
coefficients, and gives each gap the value of a donor: a row with about the same prediction. So an
imputed value is always one that was observed. This file supplies the matrices of those regressions.

A factor of k levels is imputed as k - 1 questions, each with a regression of its own: is it the
first level; if not, is it the second; and so on. So its levels need have no order.

Rows that share a group, such as a patient's visits, are alike. So the regressions also get the
groups' indicators, or their means if the groups are many. A variable that is constant within
groups, such as the patient's sex, is imputed once for each group.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.imputation.mice import MICEData

from flowcarve.core.arrays import Bools, Floats, Ints, Rng, standardise
from flowcarve.core.errors import FlowcarveError

BURN_IN = 10  # cycles through all the incomplete columns, before the first that may be kept
SPACING = 5  # cycles for each imputation
DONORS = 10  # the nearest rows, among which a donor is drawn
GROUPS_A_COLUMN = 4  # with fewer groups than this for each column, they enter as indicators
FEWEST_SPARE = 3  # observed values of a variable, beyond the columns of its regression
FEWEST_REPEATS = 3  # groups with several observed values, to show that it is constant in groups


@dataclass(frozen=True)
class Incomplete:
    """A variable with missing values.

    Attributes:
        name: Its name, for messages.
        values: A number for each row, or NaN. A factor's levels are numbered from 0.
        is_factor: Whether the numbers are levels.
        further: Columns that only its own regression has.
    """

    name: str
    values: Floats
    is_factor: bool
    further: Floats


@dataclass(frozen=True)
class _Unknown:
    """One column that statsmodels imputes: a quantity, or one question about a factor.

    Attributes:
        variable: The place of its variable among the incomplete ones.
        values: The observed numbers, with NaN in the rows in which it is not to be fitted.
        wanted: A mask of the rows that need a value.
        group: If the variable is constant within groups, the group of each row.
    """

    variable: int
    values: Floats
    wanted: Bools
    group: Ints | None


def imputations(
    variables: Sequence[Incomplete], known: Floats, groupings: Sequence[Ints], count: int, rng: Rng
) -> Iterator[list[Floats]]:
    """Yield the completed values of each variable, `count` times.

    `known` has the complete columns, which must include the response. Each of the `groupings`
    labels the rows.
    """
    chain = _Chain(variables, known, groupings, rng)
    is_one_step = len(variables) == 1 and not groupings  # no regression then sees an imputed value
    for number in range(count):
        cycles = 1 if is_one_step else SPACING + BURN_IN * (number == 0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # collinear columns do a prediction no harm
            chain.update_all(cycles)
        yield [chain.completed(k) for k in range(len(variables))]


class _Chain(MICEData):
    """statsmodels' chain, with its matrices built from arrays in place of formulas."""

    def __init__(
        self, variables: Sequence[Incomplete], known: Floats, groupings: Sequence[Ints], rng: Rng
    ) -> None:
        self.variables = variables
        self.known = standardise(known)
        self.groupings = groupings
        # The row that holds each row's value, which is another one if it is constant in a group.
        self.sources: list[Ints] = []
        self.unknowns: dict[str, _Unknown] = {}
        self.names: list[list[str]] = []  # of each variable's unknowns
        for k, variable in enumerate(variables):
            self._add(k, variable)
        frame = pd.DataFrame({name: unknown.values for name, unknown in self.unknowns.items()})
        # statsmodels would drop a row in which every column is missing.
        super().__init__(frame.assign(complete=0.0), k_pmm=DONORS, rng=rng)
        self.ix_miss |= {name: np.flatnonzero(u.wanted) for name, u in self.unknowns.items()}
        self.blocks = [self._block(k) for k in range(len(variables))]
        self.exog = self.known

    def completed(self, k: int) -> Floats:
        """Return the current values of variable k."""
        columns = [self.data[name].to_numpy() for name in self.names[k]]
        if not self.variables[k].is_factor:
            return np.asarray(columns[0][self.sources[k]])
        # The level is that of the first question that is answered with 1, or else the last level.
        levels = np.argmax([*columns, np.ones(len(self.data))], axis=0)
        observed = self.variables[k].values
        return np.where(np.isnan(observed), levels, observed)[self.sources[k]]

    def update(self, vname: str) -> None:
        unknown = self.unknowns[vname]
        if not unknown.wanted.any():
            return
        self.exog = self._exog(unknown)
        observed = len(self.ix_obs[vname])
        is_first = vname == self.names[unknown.variable][0]
        if is_first and observed < self.exog.shape[1] + FEWEST_SPARE:
            units = "rows" if unknown.group is None else "groups"
            raise FlowcarveError(
                f"{self.variables[unknown.variable].name!r} is observed in {observed} {units}, "
                f"which are too few to impute it from {self.exog.shape[1]} columns. Leave it out, "
                "or give fewer predictors."
            )
        if observed < self.exog.shape[1] + FEWEST_SPARE:  # rare levels are drawn by their shares
            self.exog = self.exog[:, :2] if observed > 2 else self.exog[:, :1]
        self.k_pmm = min(DONORS, observed)
        super().update(vname)
        self.blocks[unknown.variable] = self._block(unknown.variable)

    def get_fitting_data(self, vname: str) -> tuple[Floats, Floats, Any, Any]:
        rows = self.ix_obs[vname]
        return self.unknowns[vname].values[rows], self.exog[rows], {}, {}

    def get_split_data(self, vname: str) -> tuple[Floats, Floats, Floats, Any, Any]:
        """Return the donors' values and columns, and the columns of the rows with a gap.

        The donors are a bootstrap sample. statsmodels predicts them by the drawn coefficients too,
        so without that the imputations would vary too little (Rubin and Schenker, 1986).
        """
        donors = self.rng.choice(self.ix_obs[vname], len(self.ix_obs[vname]))
        values = self.unknowns[vname].values[donors]
        return values, self.exog[donors], self.exog[self.ix_miss[vname]], {}, {}

    def _add(self, k: int, variable: Incomplete) -> None:
        """Record the unknowns of variable k, and the row that holds each row's value."""
        values = variable.values
        rows = np.arange(len(values))
        constant_in = [labels for labels in self.groupings if _is_constant(values, labels)]
        group = min(constant_in, key=np.max, default=None)
        sources = rows
        if group is not None:
            # The source is the group's first row with a value, or else its first row.
            order = np.lexsort([np.isnan(values), group])
            sources = order[np.searchsorted(group[order], group)]
        wanted = np.isnan(values) & (sources == rows)
        values = np.where(sources == rows, values, np.nan)
        columns = [values]
        if variable.is_factor:
            levels = range(int(np.nanmax(values)))
            columns = [np.where(values >= level, values == level, np.nan) for level in levels]
        self.sources.append(sources)
        self.names.append([f"x{k}_{j}" for j in range(len(columns))])
        for name, column in zip(self.names[k], columns, strict=True):
            self.unknowns[name] = _Unknown(k, column, wanted, group)

    def _block(self, k: int) -> Floats:
        """Return the standardised columns by which variable k predicts the others."""
        values = self.completed(k)[:, None]
        if self.variables[k].is_factor:
            values = 1.0 * (values == np.arange(len(self.names[k])))
        return standardise(values)

    def _exog(self, unknown: _Unknown) -> Floats:
        """Return the columns of an unknown's regression, after an intercept and a random column.

        That column breaks the ties among equal predictions, so that all of them can be donors.
        """
        k = unknown.variable
        others = [block for j, block in enumerate(self.blocks) if j != k]
        columns = np.hstack([self.known, standardise(self.variables[k].further), *others])
        if unknown.group is not None:
            parts = [_group_means(columns, unknown.group)]
        else:
            parts = [columns]
            for labels in self.groupings:
                if labels.max() < GROUPS_A_COLUMN * columns.shape[1]:
                    parts.append(labels[:, None] == np.arange(labels.max()))
                else:
                    parts += [_group_means(columns, labels), _peers(self.blocks[k], labels)]
        rows = len(columns)
        return np.column_stack([np.ones(rows), self.rng.standard_normal(rows), *parts])


def _is_constant(values: Floats, labels: Ints) -> bool:
    """Return whether several groups have repeated observations, and none has two different ones."""
    groups = pd.Series(values).groupby(labels)
    return bool((groups.count() > 1).sum() >= FEWEST_REPEATS and groups.nunique().max() == 1)


def _group_means(columns: Floats, labels: Ints) -> Floats:
    """Return, in each row, the mean of its group."""
    sums = np.column_stack([np.bincount(labels, column) for column in columns.T])
    return (sums / np.bincount(labels)[:, None])[labels]


def _peers(columns: Floats, labels: Ints) -> Floats:
    """Return, in each row, the mean of the other rows of its group. It is 0 if there are none."""
    sizes = np.bincount(labels)[labels, None]
    return (_group_means(columns, labels) * sizes - columns) / np.maximum(sizes - 1, 1)
