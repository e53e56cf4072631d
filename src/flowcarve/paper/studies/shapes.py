"""The shapes of the calibration grid's tables, for each family.

A shape describes a simulated data set apart from its family and the size of its signal: its rows
and columns, the law of its predictors, and any weights, clusters or departures from the model.
`scenarios` draws the data. COMMON has the shapes that every family starts from.

The signal is a coefficient on a standardised column, in the units of the linear predictor. Each
cell of the grid names its size. It is 0 for "none", 2 standard errors for "moderate", 4 for
"clear", and a fixed number of each family's own for "strong". The Gaussian noise has a standard
deviation of 1, unless the shape changes that.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from flowcarve.core.arrays import Floats, Ints, stream

CLUSTERS = np.arange(30).repeat(10)  # each row's cluster
LEVELS = 5  # of the factor
LOG_EXPOSURES = np.linspace(-2, 2, 150)  # the offsets of the "exposure" shape


@dataclass(frozen=True)
class Shape:
    """The layout of a simulated data set.

    Attributes:
        correlation: The correlation between neighbouring columns. Columns k apart have its k-th
            power.
        ones: The share of ones in binary predictors, or None if the predictors are normal.
        events: The share of ones or of events, or the mean count, when there is no signal.
        effects: The true coefficients of columns 0, 3, 6 and so on, as multiples of the signal. The
            other columns have no effect.
        unequal: Whether the noise is proportional to the size of the first predictor.
        groups: Each row's group. Half of the variance of X is between the groups.
        overdispersed: Whether counts are negative binomial, and successes beta-binomial.
        trials: Each row's number of binomial trials.
        starts: The time at which each row enters a survival study.
        factor: Whether there is also a factor of LEVELS levels with no effect. Only its test is
            then scored, in the data sets that select it.
        one_term: Whether only one selected term of each data set is scored, to save time. It
            matters only in the grid's variant "selected", which otherwise scores them all. The
            other variants ignore it.
        precise: Whether a row's variance is 1 over its weight.
        rebuilt: Makes the final X from the one that was drawn.
        spreads: The standard deviation of each row's noise.
        extra: Gives a further part of the mean, from X.
        tied: Whether times are rounded up, to about ten values.
        follow_up: The first predictor's log hazard ratio for being censored.
        real: Whether X is real data: the first rows of the diabetes table, in its own units.
            Otherwise X is simulated. It is unrelated to `real_columns`.
        arms: Whether X has an indicator for each of `columns` equal groups.
        outliers: The number of rows whose mean is 5 sigma higher.
        fit: "imputed", "mixed", "ordinal" or "gee", if terms are selected from the estimates of
            such a fit: see `full_fits`.
        incomplete: The share of rows that have missing values.
        options: Options of `infer` that say how the data were collected, or which column is kept.
            With `clusters`, half of the noise's variance is between the `groups`. With `strata` or
            `absorb`, the groups have effects.
    """

    rows: int
    correlation: float = 0.0
    ones: float | None = None
    events: float = 0.5
    columns: int = 6
    effects: tuple[float, ...] = (1, -0.5)
    unequal: bool = False
    groups: Ints | None = None
    overdispersed: bool = False
    trials: Floats | None = None
    starts: Floats | None = None
    factor: bool = False
    one_term: bool = False
    precise: bool = False
    rebuilt: Callable[[Floats], Floats] | None = None
    spreads: Floats | None = None
    extra: Callable[[Floats], Floats] | None = None
    tied: bool = False
    follow_up: float = 0.0
    real: bool = False
    arms: bool = False
    outliers: int = 0
    fit: str = ""
    incomplete: float = 0.0
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def real_columns(self) -> list[int]:
        """The indices of the columns with real effects, that is, those to which `effects` apply."""
        return list(range(0, 3 * len(self.effects), 3))


def _with_events(events: float, shapes: dict[str, Shape]) -> dict[str, Shape]:
    return {name: replace(shape, events=events) for name, shape in shapes.items()}


def in_clusters(count: int, shape: Shape) -> Shape:
    """Return the shape with its rows in `count` clusters, in place of any groups and options.

    The clusters' sizes rise evenly, from half their mean to one and a half times it.
    """
    ends = np.linspace(0.5, 1.5, count).cumsum() * shape.rows / count
    groups = np.searchsorted(ends, np.arange(shape.rows) + 0.5)
    return replace(shape, groups=groups, options={"clusters": groups})


def _weights(rows: int) -> Floats:
    """Return fixed lognormal weights, whose coefficient of variation is 0.8."""
    return stream("weights").lognormal(0, 0.7, rows)


def _with_squares(X: Floats) -> Floats:
    """Return X with its first two columns moved far from 0.

    The last two columns become the square of the first, and the product of the first two.
    """
    first, second = X[:, 0] + 4, X[:, 1] + 4
    return np.column_stack([first, second, X[:, 2:-2], first**2, first * second])


def _with_a_sum(X: Floats) -> Floats:
    """Return X with its last column replaced by the sum of the first two."""
    return np.column_stack([X[:, :-1], X[:, 0] + X[:, 1]])


def _confounded(X: Floats) -> Floats:
    """Return X with its first column made into a treatment, which the next two columns drive."""
    return np.column_stack([X[:, :3].sum(axis=1), X[:, 1:]])


_ARMS = np.arange(6).repeat([100, 100, 100, 8, 8, 8])  # each row's arm: three large, three small
_WIDE = Shape(100, 0.5, columns=200, effects=(2, -2, 1))
# An unbalanced panel: 50 firms over 6 years, with every seventh row missing.
_IS_OBSERVED = np.arange(300) % 7 > 0
_FIRMS = np.arange(50).repeat(6)[_IS_OBSERVED]
_YEARS = (np.arange(300) % 6)[_IS_OBSERVED]
_PANEL = Shape(len(_FIRMS), groups=_FIRMS, one_term=True)
# Absorbs the effects of both the firms and the years.
_BOTH = {"absorb": np.column_stack([_FIRMS, _YEARS])}
_STRATA = np.arange(15).repeat(10)
_EIGHT = Shape(250, 0.5, columns=8, effects=(1, -1, 1))
COMMON = {
    "incomplete_10": replace(_EIGHT, fit="imputed", incomplete=0.1),
    "incomplete_40": replace(_EIGHT, fit="imputed", incomplete=0.4),
    # The first column stands for a biomarker, in which the selector "cutpoint" seeks a threshold.
    # The cells that check a prediction use this shape too.
    "marker": Shape(120, one_term=True),
    "six_arms": Shape(240, arms=True),
    # The first column is the treatment, and the others define the subgroups.
    "trial": Shape(300, ones=0.5),
    "eight_clusters": in_clusters(8, Shape(240, 0.5, columns=12)),
    "ten_clusters": in_clusters(10, Shape(300, one_term=True)),
    "forty_clusters": in_clusters(40, Shape(300, one_term=True)),
    "clustered_factor": in_clusters(40, Shape(300, columns=4, factor=True)),
    "survey": Shape(300, one_term=True, options={"weights": _weights(300)}),
    "few_rows": Shape(40),
    "many_rows": Shape(500),
    "correlated": Shape(150, correlation=0.8),
    "binary": Shape(150, ones=0.4),
    "factor": Shape(100, factor=True),
    "one_term": Shape(50, one_term=True),
    "rare_levels": Shape(150, ones=0.05, one_term=True),
    "diabetes": Shape(100, columns=10, real=True),
    "two_effects": Shape(150, 0.5, effects=(1, -1), one_term=True),
    "wide": _WIDE,
    # Like "factor", but with twice the rows and fewer columns. The grid runs it with no signal, so
    # the factor competes only with columns that have no effect.
    "long_factor": Shape(200, columns=4, factor=True),
}
_FOUR = Shape(150, 0.5, columns=15, effects=(1, -1, 1, -1), one_term=True)
GAUSSIAN = COMMON | {
    "four_effects": _FOUR,
    "four_correlated": replace(_FOUR, correlation=0.8),
    "four_wide": replace(_FOUR, rows=60, columns=200, effects=(1.5, -1.5, 1.5, -1.5)),
    "four_unequal": replace(_FOUR, unequal=True),
    "four_clustered": replace(
        _FOUR,
        rows=len(CLUSTERS),
        columns=10,
        effects=(2, -2, 2, -2),
        groups=CLUSTERS,
        options={"clusters": CLUSTERS},
    ),
    # The kept column has a real effect, unlike that of "treatment".
    "real_treatment": replace(_FOUR, options={"keep": ["x3"]}),
    "fifteen_groups": in_clusters(15, replace(_EIGHT, rows=90, fit="mixed")),
    "forty_groups": in_clusters(40, replace(_EIGHT, rows=240, fit="mixed")),
    "contaminated": Shape(80, outliers=4),
    "weighted": Shape(100, precise=True, options={"weights": _weights(100)}),
    "panel": replace(_PANEL, options=_BOTH),
    "robust_panel": replace(_PANEL, unequal=True, options=_BOTH),
    "weighted_panel": replace(
        _PANEL, options=_BOTH | {"clusters": _FIRMS, "weights": _weights(50)[_FIRMS]}
    ),
    "rare_events": Shape(150, ones=0.05),
    # The largest model leaves 20 - 12 - 1 degrees of freedom for the noise.
    "seven_df": Shape(20, columns=12),
    "unequal": Shape(150, unequal=True),
    "clustered": Shape(len(CLUSTERS), groups=CLUSTERS, options={"clusters": CLUSTERS}),
    "wide": replace(_WIDE, rows=60),
    "wide_unequal": replace(_WIDE, rows=60, unequal=True),
    "wide_clustered": in_clusters(30, replace(_WIDE, rows=120)),
    "confounded": Shape(
        100,
        columns=106,
        rebuilt=_confounded,
        extra=lambda X: X[:, 1:4] @ [0.3, 0.3, 1],
        options={"keep": ["x0"]},
    ),
    "squares": Shape(150, rebuilt=_with_squares),
    "collinear": Shape(150, rebuilt=_with_a_sum),
    "noisy_arms": Shape(
        len(_ARMS), arms=True, rebuilt=lambda X: np.eye(6)[_ARMS], spreads=1.0 + (_ARMS > 2)
    ),
    "lognormal": Shape(200, columns=3, effects=(), rebuilt=np.exp),
    "treatment": Shape(100, correlation=0.6, columns=10, options={"keep": ["x1"]}),
}
BINOMIAL = COMMON | {
    "ordinal": replace(_EIGHT, fit="ordinal"),
    "gee": in_clusters(40, replace(_EIGHT, rows=240, fit="gee")),
    "trials": Shape(40, events=0.2, one_term=True, trials=1.0 + np.arange(40) % 20),
    "overdispersed_trials": Shape(60, events=0.3, overdispersed=True, trials=np.full(60, 20.0)),
    # The sampling weights are whole numbers.
    "whole_survey": Shape(300, options={"weights": np.ceil(50 * _weights(300))}),
    "few_events": Shape(300, 0.5, events=0.08, columns=20),
    "rare_events": Shape(300, events=0.05),
    "arms": Shape(1_200, events=0.7, columns=20, arms=True),
}
COUNTS = _with_events(5.0, COMMON) | {
    "overdispersed": Shape(150, events=5.0, overdispersed=True),
    "wide_overdispersed": replace(_WIDE, events=5.0, overdispersed=True),
    "small_counts": Shape(100, events=0.3),
    "arms": Shape(200, events=5.0, columns=20, arms=True),
    "exposure": Shape(len(LOG_EXPOSURES), events=1.0, options={"offset": LOG_EXPOSURES}),
}
SURVIVAL = _with_events(0.7, COMMON) | {
    "strata": Shape(150, events=0.7, groups=_STRATA, one_term=True, options={"strata": _STRATA}),
    "late_entry": Shape(150, events=0.7, one_term=True, starts=np.linspace(0, 2, 150)),
    "few_events": Shape(300, 0.5, events=0.08, columns=20),
    "censored_30": Shape(100, events=0.7),
    "censored_70": Shape(100, events=0.3),
    "tied": Shape(100, events=0.7, tied=True),
    "follow_up": Shape(100, events=0.5, follow_up=1.0),
    "one_effect": Shape(150, events=0.7, columns=10, effects=(1, 0)),
}
