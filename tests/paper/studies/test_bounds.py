"""The two sides of the paper's bound, for a law whose mean is wrong."""

import numpy as np
import pytest
from scipy import stats

from flowcarve.inference.law import UNSELECTED, LineLaw
from flowcarve.paper.studies.bounds import divergence_and_excess


@pytest.mark.parametrize("error", [0.0, 0.3, -1.0])
def test_a_normal_law_with_a_wrong_mean_has_their_closed_forms(error):
    learnt = LineLaw(np.array([-np.inf, 0, np.inf]), np.zeros(2), slope=error)
    divergence, excess = divergence_and_excess(UNSELECTED, learnt, shift=0.7)
    rejects = stats.norm.cdf(error - 1.959964) + stats.norm.sf(error + 1.959964)
    assert divergence == pytest.approx(error**2 / 2, abs=1e-4)
    assert excess == pytest.approx(rejects - 0.05, abs=1e-4)
