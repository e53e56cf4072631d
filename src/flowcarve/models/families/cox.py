"""The Cox family: censored survival times with proportional hazards."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from flowcarve.core.arrays import Floats, centred
from flowcarve.core.whitening import Whitening
from flowcarve.data.design import Design, refuse_spanned
from flowcarve.data.response import GivenResponse
from flowcarve.models.cox import Cox
from flowcarve.models.families.base import Noise, Words
from flowcarve.models.families.by_likelihood import LikelihoodFamily
from flowcarve.solvers.likelihood import Observed, residuals, steady_predictor
from flowcarve.solvers.samples import COX, TILT_UNIT, Likelihood, weights_of


class CoxFamily(LikelihoodFamily):
    """Cox regression.

    A row's response is a code: the rank of its time, from 1, which is negative if it is censored.
    `copies` is the number of rows that each row stands for, and `largest` has the largest model's
    columns.
    """

    words = Words(
        response="survival",
        regression="Cox",
        held_fixed="the other terms' estimates and the set of observed times",
        assumption=", proportional hazards and uninformative censoring",
        ratio="hazard ratio",
    )
    options = (*LikelihoodFamily.options, "strata")
    has_baseline = True
    read = staticmethod(GivenResponse.as_survival)

    def observations(self) -> int:
        """Return the number of rows with an event, which is the sample size for BIC."""
        return int((self.data.y > 0).sum())

    def events(self) -> float:
        return float(self.copies @ (self.data.y > 0))

    def check_predictors(self) -> None:
        if self.data.strata is not None:
            refuse_spanned(self.data.X, self._within_strata, "The strata")

    def own_spread(self, noise: Noise, largest: Floats) -> Floats:
        """Return each row's standard deviation: its variance is its expected number of events.

        The result is in the units of a code, which carries one event's worth of noise as
        `TILT_UNIT`.
        """
        y = self.data.y
        likelihood = self.likelihood(largest)
        observed = Observed(likelihood, y)
        weights = weights_of(likelihood)
        # A ridge fit with no intercept, which uses the columns only if there are enough events. A
        # row's residual is then its events less their expected number.
        eta = steady_predictor(observed, largest[:, :0], centred(largest), self.events())
        expected = weights * (y > 0) - residuals(likelihood, y[None], eta)[0]
        return TILT_UNIT * np.sqrt(expected.clip(0)) / weights

    def likelihood(self, largest: Floats) -> Likelihood:
        given = self.data.strata, self.data.response.entries
        strata, entries = (np.array([] if codes is None else codes, np.int64) for codes in given)
        # There is no offset and no dispersion. `entries` codes any start times, and an empty array
        # means that there are none, or no strata.
        return Likelihood(COX, np.zeros(len(largest)), 0.0, self.weights, strata, entries)

    def fitted(self, design: Design, noise: Noise, largest: Floats) -> Cox:
        observed = Observed(self.likelihood(largest), self.data.y)
        design = replace(design, matrix=self._within_strata.columns(design.matrix))
        # Allow for the number of columns that are fitted, unless a sandwich already does.
        counts_columns = self.fits_each_term and not self.is_sandwich
        return Cox(design, observed, self.events(), largest, noise.doubts, counts_columns)

    @cached_property
    def _within_strata(self) -> Whitening:
        """The transformation that centres a column within each stratum."""
        strata = self.data.strata
        if strata is None:
            return Whitening(intercept=True)
        # An intercept, equal weights, and the strata as an absorbed factor.
        return Whitening(True, np.ones(len(strata)), (strata,))


FAMILY = CoxFamily
