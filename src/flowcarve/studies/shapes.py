"""The shapes of the calibration grid's tables, for each family."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

CLUSTERS = np.arange(30).repeat(10)
LEVELS = 5  # of the factor
LOG_EXPOSURES = np.linspace(-2, 2, 150)


@dataclass(frozen=True)
class Shape:
    rows: int
    correlation: float = 0.0  # between neighbouring columns
    ones: float | None = None  # the share of ones, if the predictors are binary
    events: float = 0.5  # with no signal: the share of ones or of events, or the mean count
    columns: int = 6
    effects: tuple[float, ...] = (1, -0.5)  # of every third column, as shares of the signal
    unequal: bool = False  # the noise is proportional to the size of the first predictor
    clustered: bool = False  # half of the variance, of X and of the noise, is between CLUSTERS
    factor: bool = False  # there is also a factor with no effect, and only its test is scored
    one_term: bool = False  # only one term, drawn at random, is scored, to save time
    tied: bool = False  # times are rounded up, to about ten values
    follow_up: float = 0.0  # the first predictor's log hazard ratio for being censored
    real: bool = False  # X is the first rows of the diabetes table, in its own units
    arms: bool = False  # X has an indicator for each of `columns` equal groups
    noise: float = 0.5  # `randomize`, in its cells of carving
    options: dict[str, Any] = field(default_factory=dict)  # of `infer`

    @property
    def real_columns(self) -> list[int]:
        return list(range(0, 3 * len(self.effects), 3))


def _with_events(events: float, shapes: dict[str, Shape]) -> dict[str, Shape]:
    return {name: replace(shape, events=events) for name, shape in shapes.items()}


COMMON = {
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
        clustered=True,
        options={"clusters": CLUSTERS},
    ),
    "real_treatment": replace(_FOUR, options={"keep": ["x3"]}),
    "rare_events": Shape(150, ones=0.05),
    "seven_df": Shape(20, columns=12),
    "unequal": Shape(150, unequal=True, options={"robust": True}),
    "clustered": Shape(len(CLUSTERS), clustered=True, options={"clusters": CLUSTERS}),
    "wide": Shape(60, columns=200, one_term=True),
    "treatment": Shape(100, correlation=0.6, columns=10, options={"keep": ["x1"]}),
}
BINOMIAL = COMMON | {
    "rare_events": Shape(300, events=0.05),
    "arms": Shape(1_200, events=0.7, columns=20, arms=True),
}
COUNTS = _with_events(5.0, COMMON) | {
    "small_counts": Shape(100, events=0.3),
    "arms": Shape(200, events=5.0, columns=20, arms=True),
    "exposure": Shape(len(LOG_EXPOSURES), events=1.0, options={"offset": LOG_EXPOSURES}),
}
SURVIVAL = _with_events(0.7, COMMON) | {
    "censored_30": Shape(100, events=0.7),
    "censored_70": Shape(100, events=0.3),
    "tied": Shape(100, events=0.7, tied=True),
    "follow_up": Shape(100, events=0.5, follow_up=1.0),
    "one_effect": Shape(150, events=0.7, columns=10, effects=(1, 0)),
}
