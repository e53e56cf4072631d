"""The middle takes any contrast and any event, and asks a model only for what it offers."""

from dataclasses import dataclass

import numpy as np
import pytest
from common import FAMILIES
from helpers import EVERY, chosen
from responses import draw
from scipy import stats

from flowcarve import FlowcarveError
from flowcarve.analysis.options import Options
from flowcarve.analysis.plan import plan
from flowcarve.inference.methods import Scanning
from flowcarve.inference.table import row_of
from flowcarve.models.base import Target
from flowcarve.selection.event import Event

ANSWERS = ["estimate", "naive_p_value", "naive_ci_low", "p_value", "ci_low", "ci_high"]


@pytest.mark.parametrize("family", FAMILIES)
def test_a_contrast_is_a_coefficient_of_other_columns(rng, family):
    """With the columns a and a + b, the first coefficient is the difference of the two."""
    X = rng.standard_normal((120, 2)) + 3
    y = draw(family, 0.5 * (X[:, 0] - 3), rng)
    how = chosen(X, y, EVERY, family)
    a, b = how.model.targets
    line = how.model.line(Target("a - b", a.contrast - b.contrast))
    found = row_of(how.method, line, 0.95, 0)[0]
    other = chosen(X @ [[1, 1], [0, 1]], y, EVERY, family)
    expected = row_of(other.method, other.model.lines[0], 0.95, 0)[0]
    assert [found[name] for name in ANSWERS] == pytest.approx(
        [expected[name] for name in ANSWERS], rel=1e-4
    )


@dataclass(frozen=True)
class MeanAboveOne(Event):
    def _chooses(self, Y, rng):
        return Y.mean(axis=1) > 1


def test_an_event_of_another_kind_gives_its_truncated_normal():
    y = np.array([0.5, 1.0, 1.5, 2.0])
    selected = chosen(np.ones((4, 1)), y, EVERY, sigma=1.0, intercept=False)
    event = MeanAboveOne(selected.selection.event.selector, selected.selection.event.choice)
    row = row_of(Scanning(event), selected.model.lines[0], 0.95, 0)[0]
    assert row["p_right"] == pytest.approx(stats.norm.sf(2.5) / stats.norm.sf(2), rel=1e-6)


def test_what_a_model_does_not_offer_is_refused_by_name(rng):
    X, y = rng.standard_normal((30, 2)), rng.standard_normal(30)
    selected = chosen(X, y, EVERY, robust=True)
    with pytest.raises(FlowcarveError, match="mle is not available"):
        plan(selected.selection, Options(mle=True))
