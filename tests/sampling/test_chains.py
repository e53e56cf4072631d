import numpy as np
import pytest
from helpers import at_null, one_number
from scipy import special, stats

from flowcarve.inference.pullback import plain_rank
from flowcarve.models.gaussian import linear_model
from flowcarve.models.logistic import Logistic
from flowcarve.sampling import chains, rejection
from flowcarve.sampling.choice import draw
from flowcarve.sampling.proposals import Around, At, Ball, Problem
from flowcarve.sampling.samples import SamplingPlan
from flowcarve.selection.base import ColumnSelector
from flowcarve.selection.event import Event

HELD_OUT = SamplingPlan(samples=4, validation=4, held_out=4_000, spokes=1_000)


class TopTwo(ColumnSelector):
    def select(self, Y, rng):
        scores = np.abs((Y - Y.mean(axis=1, keepdims=True)) @ self.X)
        return (scores >= np.sort(scores, axis=1)[:, [-2]]).astype(int)


def screened(rng, kind, effect=0.0, columns=4):
    X = rng.standard_normal((40, columns)) + 0.5 * rng.standard_normal((40, 1))
    eta, selector = effect * X[:, 0], TopTwo(X)
    y = eta + rng.standard_normal(40)
    if kind.startswith("binary"):
        y = (rng.random(40) < special.expit(eta)).astype(float)
    seen = y + 0.7 * rng.standard_normal(40) if kind == "randomised" else y
    choice = selector.choose(seen, rng)
    if kind.startswith("binary"):
        model = Logistic(selector.design(choice), y, intercept=kind == "binary")
    else:
        model = linear_model(selector.design(choice), y, 1.0, nu2=0.49 * (kind == "randomised"))
    return Problem(model, Event(selector, choice), seen)


KINDS = ["gaussian", "randomised", "binary", "binary without an intercept"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("where", ["null", "near"])
def test_chains_and_rejection_give_the_same_law(rng, kind, where):
    problem = screened(rng, kind, effect=0.4)
    proposal = at_null(problem) if where == "null" else At(np.full(problem.model.dimension, -0.4))
    ours = chains.sample(problem, HELD_OUT, proposal, rng).split(HELD_OUT)[2].statistic
    theirs = rejection.sample(problem, HELD_OUT, proposal, rng).statistic
    assert len(ours) == 1_000
    ours, theirs = (np.column_stack([u, (u**2).sum(axis=1)]) for u in (ours, theirs))
    assert stats.ks_2samp(ours, theirs).pvalue.min() > 0.001


def test_each_chain_follows_the_truncated_normal_of_its_own_theta(rng):
    problem = one_number(2.5, [(2, np.inf)])
    drawn = chains.sample(problem, HELD_OUT, Ball(6.0), rng).split(HELD_OUT)[2]
    u, c = drawn.statistic[:, 0].astype(float), drawn.whitened_parameter[:, 0].astype(float)
    assert stats.kstest(stats.truncnorm(-0.5 - c, np.inf).cdf(u - c), "uniform").pvalue > 0.01


@pytest.mark.parametrize("kind", KINDS[:3])
def test_the_rank_is_uniform_though_the_chains_barely_move(rng, kind):
    plan, ranks = SamplingPlan(chain_steps=10, spokes=9), []
    for _ in range(300):
        problem = screened(rng, kind, columns=12)
        proposal = at_null(problem)
        ends = chains.sample(problem, plan, proposal, rng).split(plan)[2]
        u = np.vstack([proposal.null.observed, ends.statistic])
        # A chain that never moved ties with the observed response: break such ties at random.
        lengths = (u**2).sum(axis=1) + 1e-4 * rng.random(len(u))
        ranks.append((lengths > lengths[0]).sum())
        assert plain_rank(ends, proposal.null) >= (1 + (lengths > lengths[0] + 1e-3).sum()) / 10
    assert stats.chisquare(np.bincount(ranks, minlength=10)).pvalue > 0.005


def test_no_chain_is_split_and_threads_change_nothing(rng):
    problem, plan = (
        screened(rng, "gaussian"),
        SamplingPlan(samples=1_001, validation=102, held_out=103),
    )
    one, two = (draw(problem, plan, Around(), "chains", 0, threads=count) for count in (1, 2))
    assert np.array_equal(one.statistic, two.statistic)
    train, validation, held_out = (set(part.whitened_parameter[:, 0]) for part in one.split(plan))
    assert not train & validation
    assert not (train | validation) & held_out
    assert len(held_out) == len(one.split(plan)[2].whitened_parameter)


@pytest.mark.parametrize(
    ("cut", "proposal", "sampler"),
    [
        (1, None, "rejection"),
        (7, None, "chains"),
        (7, Around(), "rejection"),
        (7, Ball(5.0), "chains"),  # most thetas are cheap, but those below the cut would be lost
        (-7, Ball(5.0), "rejection"),
    ],
)
def test_auto_keeps_rejection_where_it_is_cheap(cut, proposal, sampler):
    problem = one_number(8.0, [(cut, np.inf)])
    proposal = proposal or at_null(problem)
    assert draw(problem, SamplingPlan(400, 100, 100), proposal, "auto", 0).sampler == sampler


def test_chains_cross_to_the_piece_on_the_far_side_of_the_null(rng):
    problem = one_number(4.2, [(-np.inf, -4), (4, np.inf)])
    for proposal, zero in ((at_null(problem), 0), (At(np.array([-4.2])), -4.2)):
        ends = chains.sample(problem, HELD_OUT, proposal, rng).split(HELD_OUT)[2].statistic
        assert stats.binomtest(int((ends > zero).sum()), len(ends)).pvalue > 0.001
