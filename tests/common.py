"""The families and built-in selectors that the common checks go through. Add a new one here."""

from dataclasses import dataclass

import numpy as np
import pytest

import flowcarve

ENDS = ["ci_low", "ci_high"]


@dataclass(frozen=True)
class Case:
    selector: object
    columns: int
    terms: str  # "columns" of X, "powers" of its one column, or a "basis" with no units


SELECTORS = {
    "stepwise": Case(flowcarve.Stepwise(), 3, "columns"),
    "screen": Case(flowcarve.Screen(2), 3, "columns"),
    "lasso": Case(flowcarve.Lasso(0.05, standardize=True), 3, "columns"),
    "lasso-cv": Case(flowcarve.LassoCV(folds=3, penalties=5, eps=0.1), 3, "columns"),
    "polynomial": Case(flowcarve.Polynomial(3), 1, "powers"),
    "spline": Case(flowcarve.Spline((0, 1), folds=3), 1, "basis"),
    "pcr": Case(flowcarve.PCR(2, folds=3), 3, "basis"),
}
# These take data of their own kind, or work from estimates. Each has tests of its own.
OTHER_SELECTORS = {"Outliers", "Cutpoint", "Winner", "Subgroup", "ByEye", "Custom", "LassoIC"}
# Each has a huge effect here.
FAMILIES = {"gaussian": 1e4, "binomial": 6.0, "poisson": 3.0, "negative-binomial": 3.0, "cox": 4.0}


def assert_same(found, expected, family):
    """Exactly for a Gaussian response; otherwise within the Monte Carlo error."""
    assert list(found.index) == list(expected.index)
    assert found.estimate.to_numpy() == pytest.approx(expected.estimate.to_numpy(), rel=1e-5)
    allowed = 1e-4 + 4 * np.hypot(found.p_error, expected.p_error)
    assert (abs(found.p_value - expected.p_value) <= allowed).all()
    share = 1e-3 if family == "gaussian" else 0.2
    gaps = abs(found[ENDS] - expected[ENDS]).max(axis=1)
    assert (gaps <= share * (expected.ci_high - expected.ci_low)).all()
