"""The best split of a marker: the maximally selected statistic (Lausen and Schumacher, 1992).

Each cut c of the marker x gives an indicator of x > c. The cut whose indicator has the strongest
test against the response is chosen.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flowcarve.core.arrays import COLLINEAR, Floats, Ints, Rng, project_out
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.design import Design
from flowcarve.selection.base import Defaults, Description, Procedure, Selector, Setting
from flowcarve.selection.screen import smallest

MOST_CUTS = 1_000
MOST_VALUES = 10_000_000  # the limit on cuts times rows
STEPS = 4  # the number of indicators in the largest model, beside the chosen one


@dataclass(frozen=True)
class Cutpoint(Procedure):
    """Split one predictor in two, at the value between these `quantiles` with the strongest test.

    The test is that of `Screen`. The coefficient compares the rows above the cut with the rest.
    """

    quantiles: Sequence[float] = (0.1, 0.9)

    _chooses_columns = False

    def _defaults(self) -> Defaults:
        return Defaults("selected", hybrid=True)

    def _bind(self, setting: Setting) -> Selector:
        ends = np.asarray(self.quantiles)
        if ends.shape != (2,) or ends.dtype.kind not in "fi" or not 0 <= ends[0] < ends[1] <= 1:
            raise FlowcarveError(
                f"quantiles must be two rising numbers from 0 to 1, not {self.quantiles!r}."
            )
        return BestCut(setting, ends)

    def _event(self) -> str:
        low, high = (f"{100 * q:g}%" for q in self.quantiles)
        return f"this cut being the best between the {low} and {high} quantiles"


class BestCut(Selector):
    """The selector of `Cutpoint`. A choice is the position of the best cut in `cuts`."""

    def __init__(self, setting: Setting, quantiles: Floats) -> None:
        x, name = setting.only_predictor("cutpoint")
        self.x = x
        self.name = name
        cuts = np.unique(x)[:-1]
        low, high = np.quantile(x, quantiles, method="inverted_cdf")
        cuts = cuts[(low <= cuts) & (cuts <= high)]
        self.possible_cuts = len(cuts)
        most = min(MOST_CUTS, MOST_VALUES // len(x))
        cuts = _thin_evenly(cuts, most)
        # Each cut's indicator, less what is in every model. One with nothing left is not tried.
        steps = setting.family.whitening.centred(1.0 * (x[:, None] > cuts))
        X = project_out(steps, setting.fixed)
        lengths = np.linalg.norm(X, axis=0)
        usable = lengths > COLLINEAR
        if not usable.any():
            raise FlowcarveError(
                f"{name} has no cut between those quantiles, {low:g} and {high:g}."
            )
        self.cuts = cuts[usable]
        X = X[:, usable] / lengths[usable]
        # A few of the indicators stand in for the largest model: see `largest`.
        self.coarse = 1.0 * (x[:, None] > _thin_evenly(self.cuts, STEPS))
        # Each cut is a term of one column. The screener's numbers are least for the strongest test.
        starts = np.arange(len(self.cuts) + 1)
        self.screener = setting.family.screener(X, setting.fixed, starts, self.coarse)
        self.is_thinned = len(cuts) < self.possible_cuts

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return smallest(self.screener(Y), 1).argmax(axis=1)[:, None]

    def design(self, choice: Ints) -> Design:
        cut = self.cuts[choice[0]]
        return Design(1.0 * (self.x[:, None] > cut), (f"{self.name} > {cut:.10g}",))

    def built(self, choice: Ints, X: Design) -> dict[str, Floats]:
        x = X.column(self.name)
        # Unlike a comparison, `heaviside` carries a NaN through.
        return {self.design(choice).names[0]: np.heaviside(x - self.cuts[choice[0]], 0)}

    def largest(self, choice: Ints) -> Floats:
        """Return the indicators of a few evenly spread cuts, and of the chosen one.

        All the cuts together would leave next to no residuals.
        """
        return np.hstack([self.coarse, self.design(choice).matrix])

    def dimension(self, choice: Ints) -> int:
        return len(self.cuts)

    def possible(self, columns: int) -> tuple[float, int]:
        return np.log(len(self.cuts)), 1

    def describe(self, choice: Ints) -> Description:
        tried = f"Of the {self.possible_cuts:,} cuts, {len(self.cuts):,} were tried, evenly spread."
        return Description([tried] if self.is_thinned else [], {"cut": float(self.cuts[choice[0]])})


def _thin_evenly(values: Floats, most: int) -> Floats:
    """Return at most `most` of the values, taken from the middles of runs of equal length."""
    if len(values) <= most:
        return values
    return values[((np.arange(most) + 0.5) * len(values) / most).astype(int)]
