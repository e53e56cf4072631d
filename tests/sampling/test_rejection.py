from dataclasses import replace

import numpy as np
import pytest
from helpers import at_null, one_number
from scipy import stats

from flowcarve.core.errors import RareSelectionError
from flowcarve.data.design import Design
from flowcarve.flows.recipes import RECIPES
from flowcarve.models.gaussian import linear_model
from flowcarve.sampling.proposals import AlongLines, Around
from flowcarve.sampling.rejection import sample

RECIPE = replace(RECIPES["study"], samples=10_000)


def at_its_null(problem, rng):
    return sample(problem, RECIPE, at_null(problem), rng)


def test_null_draws_are_truncated_normal(rng):
    drawn = at_its_null(one_number(2.0, [(1, np.inf)]), rng)
    assert len(drawn.statistic) == RECIPE.total
    assert drawn.acceptance_rate == pytest.approx(stats.norm.sf(1), rel=0.03)
    assert stats.kstest(drawn.statistic[:, 0], stats.truncnorm(1, np.inf).cdf).pvalue > 0.01


@pytest.mark.parametrize("tries", [1, 100])
def test_draws_follow_the_selective_law_of_their_own_theta(rng, tries):
    drawn = sample(one_number(2.5, [(2, np.inf)]), replace(RECIPE, tries=tries), Around(), rng)
    u, c = drawn.statistic[:, 0].astype(float), drawn.whitened_parameter[:, 0].astype(float)
    assert stats.kstest(stats.truncnorm(-0.5 - c, np.inf).cdf(u - c), "uniform").pvalue > 0.01


def test_randomised_draws_have_the_closed_form_mean(rng):
    drawn = at_its_null(one_number(2.0, [(1, np.inf)], nu2=1.0), rng)
    cut = 1 / np.sqrt(2)
    assert drawn.statistic.mean() == pytest.approx(
        stats.norm.pdf(cut) / stats.norm.sf(cut) / np.sqrt(2), abs=0.03
    )


def test_a_hopeless_rate_stops_early_with_advice(rng):
    with pytest.raises(RareSelectionError, match=r'0 of \d,\d{3} .*sampler="chains'):
        at_its_null(one_number(8.0, [(7, np.inf)]), rng)


def test_thetas_along_the_lines_move_one_coefficient_and_reach_its_null(rng):
    y = np.array([3.5, -1.0])
    model = linear_model(Design(np.eye(2), ("a", "b")), y, 1.0, intercept=False)
    drawn = AlongLines().whitened_parameters(model, 20_000, replace(RECIPE, spread=1.0), rng)
    shifts = drawn @ np.stack([line.direction for line in model.lines]).T
    assert (np.isclose(shifts, 0).sum(axis=1) >= 1).all()
    of_a = shifts[~np.isclose(shifts[:, 0], 0), 0]
    below_null = 0.25 * 0.5 + 0.75 * stats.norm.cdf(-3.5 / np.sqrt(2))
    assert np.mean(of_a < -3.5) == pytest.approx(below_null, abs=0.01)
