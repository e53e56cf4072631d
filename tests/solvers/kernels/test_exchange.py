"""Metropolis flips reach the law that they aim at."""

import itertools

import numpy as np
from scipy import special, stats

from flowcarve.solvers.kernels.exchange import conditioned_draws
from flowcarve.solvers.kernels.lanes import from_lanes, to_lanes
from flowcarve.solvers.kernels.packs import LANES


def test_conditioned_draws_have_the_law_found_by_listing_every_response(rng):
    n, count, flips = 5, 16_000, 300
    logits, features = rng.standard_normal(n), rng.standard_normal((n, 2), np.float32)
    observed = np.array([1, 0, 0, 1, 1], np.float32)
    every = np.array(list(itertools.product([0, 1], repeat=n)))
    chances = special.softmax(every @ logits - (((every - observed) @ features) ** 2).sum(1) / 2)

    lanes = to_lanes(np.tile(logits, (count, 1)), np.float32)
    Y, visits = rng.random(lanes.shape, np.float32), rng.integers(n, size=(len(lanes), flips))
    limits = rng.standard_exponential((flips, LANES), np.float32)
    conditioned_draws(lanes, Y, features, observed, visits.astype(np.uint32), limits)
    codes = from_lanes(Y, count).astype(int) @ 2 ** np.arange(n)[::-1]
    assert stats.chisquare(np.bincount(codes, minlength=2**n), count * chances).pvalue > 0.001
