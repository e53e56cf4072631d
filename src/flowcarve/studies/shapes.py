"""The shapes of the calibration grid's tables, for each family."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from flowcarve.core.arrays import Floats, Ints, stream

CLUSTERS = np.arange(30).repeat(10)
LEVELS = 5  # of the factor
LOG_EXPOSURES = np.linspace(-2, 2, 150)


@dataclass(frozen=True)
class Shape:
    """With `clusters` among the options, half of the noise's variance is between the `groups`.

    With `strata` or `absorb`, those have effects. Only precision weights change the noise.
    """

    rows: int
    correlation: float = 0.0  # between neighbouring columns
    ones: float | None = None  # the share of ones, if the predictors are binary
    events: float = 0.5  # with no signal: the share of ones or of events, or the mean count
    columns: int = 6
    effects: tuple[float, ...] = (1, -0.5)  # of every third column, as shares of the signal
    unequal: bool = False  # the noise is proportional to the size of the first predictor
    groups: Ints | None = None  # half of the variance of X is between these groups of rows
    overdispersed: bool = False  # counts are negative binomial, whatever the family
    trials: Floats | None = None
    starts: Floats | None = None  # of survival times
    factor: bool = False  # there is also a factor with no effect, and only its test is scored
    one_term: bool = False  # only one term, drawn at random, is scored, to save time
    tied: bool = False  # times are rounded up, to about ten values
    follow_up: float = 0.0  # the first predictor's log hazard ratio for being censored
    real: bool = False  # X is the first rows of the diabetes table, in its own units
    arms: bool = False  # X has an indicator for each of `columns` equal groups
    outliers: int = 0  # rows whose mean is 5 sigma higher
    noise: float = 0.5  # `randomize`, in its cells of carving
    options: dict[str, Any] = field(default_factory=dict)  # of `infer`

    @property
    def real_columns(self) -> list[int]:
        return list(range(0, 3 * len(self.effects), 3))


def _with_events(events: float, shapes: dict[str, Shape]) -> dict[str, Shape]:
    return {name: replace(shape, events=events) for name, shape in shapes.items()}


def in_clusters(count: int, shape: Shape) -> Shape:
    """Their sizes rise evenly, from half their mean to one and a half times it."""
    ends = np.linspace(0.5, 1.5, count).cumsum() * shape.rows / count
    groups = np.searchsorted(ends, np.arange(shape.rows) + 0.5)
    return replace(shape, groups=groups, options={"clusters": groups})


def _weights(rows: int) -> Floats:
    """Their coefficient of variation is 0.8."""
    return stream("weights").lognormal(0, 0.7, rows)


_FIRMS, _YEARS = (
    np.arange(50).repeat(6)[_SEEN := np.arange(300) % 7 > 0],
    (np.arange(300) % 6)[_SEEN],
)
_PANEL = Shape(len(_FIRMS), groups=_FIRMS, one_term=True)
_BOTH = {"absorb": np.column_stack([_FIRMS, _YEARS])}
_STRATA = np.arange(15).repeat(10)
COMMON = {
    "marker": Shape(120, one_term=True),
    "six_arms": Shape(240, arms=True),
    "trial": Shape(300, ones=0.5),
    "ten_clusters": in_clusters(10, Shape(300, one_term=True)),
    "forty_clusters": in_clusters(40, Shape(300, one_term=True)),
    "clustered_factor": in_clusters(40, Shape(300, columns=4, factor=True)),
    "survey": Shape(300, one_term=True, options={"weights": _weights(300), "robust": True}),
    "few_rows": Shape(40),
    "many_rows": Shape(500),
    "correlated": Shape(150, correlation=0.8),
    "binary": Shape(150, ones=0.4),
    "factor": Shape(100, factor=True),
    "one_term": Shape(50, one_term=True),
    "rare_levels": Shape(150, ones=0.05, one_term=True),
    "diabetes": Shape(100, columns=10, real=True),
    "two_effects": Shape(150, 0.5, effects=(1, -1), one_term=True),
    "long_factor": Shape(200, columns=4, factor=True),
}
_FOUR = Shape(150, 0.5, columns=15, effects=(1, -1, 1, -1), one_term=True, options={"sigma": 1.0})
GAUSSIAN = COMMON | {
    "four_effects": _FOUR,
    "four_correlated": replace(_FOUR, correlation=0.8, options={}),
    "four_wide": replace(_FOUR, rows=60, columns=200, effects=(1.5, -1.5, 1.5, -1.5), noise=1.0),
    "four_unequal": replace(_FOUR, unequal=True, options={"robust": True}),
    "four_clustered": replace(
        _FOUR,
        rows=len(CLUSTERS),
        columns=10,
        effects=(2, -2, 2, -2),
        groups=CLUSTERS,
        options={"clusters": CLUSTERS},
    ),
    "real_treatment": replace(_FOUR, options={"keep": ["x3"]}),
    "contaminated": Shape(80, outliers=4),
    "weighted": Shape(100, one_term=True, options={"weights": _weights(100)}),
    "panel": replace(_PANEL, options=_BOTH),
    "robust_panel": replace(_PANEL, unequal=True, options=_BOTH | {"robust": True}),
    "weighted_panel": replace(
        _PANEL, options=_BOTH | {"clusters": _FIRMS, "weights": _weights(50)[_FIRMS]}
    ),
    "rare_events": Shape(150, ones=0.05),
    "seven_df": Shape(20, columns=12),
    "unequal": Shape(150, unequal=True, options={"robust": True}),
    "clustered": Shape(len(CLUSTERS), groups=CLUSTERS, options={"clusters": CLUSTERS}),
    "wide": Shape(60, columns=200, one_term=True),
    "treatment": Shape(100, correlation=0.6, columns=10, options={"keep": ["x1"]}),
}
BINOMIAL = COMMON | {
    "trials": Shape(40, events=0.2, one_term=True, trials=1.0 + np.arange(40) % 20),
    "rare_events": Shape(300, events=0.05),
    "arms": Shape(1_200, events=0.7, columns=20, arms=True),
}
COUNTS = _with_events(5.0, COMMON) | {
    "overdispersed": Shape(
        150, events=5.0, one_term=True, overdispersed=True, options={"robust": True}
    ),
    "small_counts": Shape(100, events=0.3),
    "arms": Shape(200, events=5.0, columns=20, arms=True),
    "exposure": Shape(len(LOG_EXPOSURES), events=1.0, options={"offset": LOG_EXPOSURES}),
}
SURVIVAL = _with_events(0.7, COMMON) | {
    "strata": Shape(150, events=0.7, groups=_STRATA, one_term=True, options={"strata": _STRATA}),
    "late_entry": Shape(150, events=0.7, one_term=True, starts=np.linspace(0, 2, 150)),
    "censored_30": Shape(100, events=0.7),
    "censored_70": Shape(100, events=0.3),
    "tied": Shape(100, events=0.7, tied=True),
    "follow_up": Shape(100, events=0.5, follow_up=1.0),
    "one_effect": Shape(150, events=0.7, columns=10, effects=(1, 0)),
}
