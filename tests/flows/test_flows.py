from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import one_number
from scipy import stats
from zuko.transforms import MonotonicRQSTransform

from flowcarve.core import storage
from flowcarve.flows.fitting import Task
from flowcarve.flows.flow import STORED, Flow, Scaling
from flowcarve.flows.history import History
from flowcarve.flows.recipes import RECIPES
from flowcarve.flows.stack import BOUND, NARROWEST, UNIT, Architecture, spline
from flowcarve.flows.training import TrainingSet, train
from flowcarve.sampling.proposals import Around
from flowcarve.sampling.samples import Samples

STUDY = RECIPES["study"]


def gaussian_samples(rng, count=2_000, d=2):
    whitened_parameter = rng.standard_normal((count, d))
    return Samples(
        np.abs(whitened_parameter + rng.standard_normal((count, d))),
        whitened_parameter,
        count,
        count,
    )


@pytest.mark.parametrize("name", ["study", "paper"])
@pytest.mark.parametrize("features", [1, 2, 5])
@pytest.mark.parametrize("conditional", [False, True])
@pytest.mark.parametrize("reference", ["normal", "preselection"])
def test_every_flow(rng, tmp_path, name, features, conditional, reference):
    recipe = replace(RECIPES[name], reference=reference)
    shape = Architecture.of(recipe, features, features * conditional)
    u, c = (
        2 * rng.standard_normal((40, features)),
        rng.standard_normal((40, shape.whitened_parameter)),
    )
    x, whitened_parameter = (torch.tensor(a.T)[None] for a in (u, c))
    start = shape.initial(rng)
    assert torch.allclose(
        shape.pull(torch.tensor(start).double()[None], x, whitened_parameter)[0], x
    )
    weights = start + 0.08 * rng.standard_normal(len(start)).astype(np.float32)
    rows = torch.tensor(weights).double()[None]
    z, log_determinant = shape.pull(rows, x, whitened_parameter)
    back, inverse = shape.push(rows, z, whitened_parameter)
    assert torch.allclose(back, x)
    assert torch.allclose(inverse, -log_determinant)
    jacobian = torch.autograd.functional.jacobian(
        lambda x: shape.pull(rows, x, whitened_parameter)[0].sum(2)[0], x
    )
    assert torch.allclose(jacobian[:, 0].permute(2, 0, 1).slogdet()[1], log_determinant[0])
    flow = Flow(
        shape, Scaling.fit(Samples(u, c, 40, 40), recipe), weights, History([], [], [], 0, [])
    )
    storage.save(tmp_path / "flow", "flows", flow)
    loaded = storage.load(tmp_path / "flow", "flows", *STORED)
    assert np.array_equal(loaded.log_density(u, c), flow.log_density(u, c))
    assert flow.push(flow.pull(u, c)[0], c)[0] == pytest.approx(u, abs=1e-3)


def test_spline_is_zukos(rng):
    raw, x = torch.tensor(rng.standard_normal(23)), torch.linspace(-5, 5, 101).double()
    oracle = MonotonicRQSTransform(raw[:8], raw[8:16], raw[16:], bound=BOUND)
    sizes = raw[:16].view(2, 8).softmax(1) * (1 - 8 * NARROWEST) + NARROWEST
    oracle.horizontal, oracle.vertical = BOUND * (
        2 * torch.nn.functional.pad(sizes.cumsum(1), (1, 0)) - 1
    )
    oracle.derivatives = torch.nn.functional.softplus(
        torch.nn.functional.pad(raw[16:], (1, 1)) + UNIT
    )
    ours = spline(x[None, None], raw[None, None, :, None].expand(1, 1, 23, 101))
    for mine, theirs in zip(ours, oracle.call_and_ladj(x), strict=True):
        assert torch.allclose(mine[0, 0], theirs, atol=1e-9)


def test_the_paper_recipe_is_the_papers():
    paper = RECIPES["paper"]
    assert paper.samples == 2_000
    assert paper.batch == 2_000
    assert paper.validation == 500
    assert paper.tries == 100
    assert paper.steps == 10_000
    assert paper.check_every == 1_000
    assert paper.learning_rate == 1e-4
    assert not paper.anneal
    assert Architecture.of(paper, 4, 4).networks() == [[(8, 6), (8, 1), (2, 8), (2, 1)]] * 24
    assert Architecture.of(paper, 1, 1).networks() == [[(8, 1), (8, 1), (59, 8), (59, 1)]]


@pytest.mark.parametrize("reference", ["normal", "preselection"])
def test_the_learnt_density_is_the_selective_one(reference):
    recipe = replace(STUDY, samples=8_000, validation=2_000, reference=reference)
    flow = Task(one_number(1.0, [(1, np.inf)], nu2=0.5), recipe, Around()).fit(0).flow
    u = np.linspace(-8, 8, 1_601)
    ours = np.exp(flow.log_density(u[:, None], np.full((len(u), 1), -0.5)))
    exact = (
        stats.norm.pdf(u + 0.5)
        * stats.norm.cdf(u / np.sqrt(0.5))
        / stats.norm.cdf(-0.5 / np.sqrt(1.5))
    )
    assert np.trapezoid(ours, u) == pytest.approx(1, abs=2e-3)
    assert np.trapezoid(np.abs(ours - exact), u) / 2 < 0.05


def test_each_flow_of_a_stack_keeps_its_own_best_checkpoint(rng):
    recipe = replace(
        STUDY, samples=64, validation=400, held_out=0, batch=64, steps=60, check_every=1
    )
    training_sets = [TrainingSet(gaussian_samples(rng, 464), recipe, seed) for seed in range(4)]
    flows = train(training_sets)
    assert len({flow.history.best_step for flow in flows} - {recipe.steps}) > 1
    for training_set, flow in zip(training_sets, flows, strict=True):
        history, validation = flow.history, training_set.samples.split(recipe)[1]
        assert history.best_step == history.steps[np.nanargmin(history.val_loss)]
        loss = -flow.log_density(validation.statistic, validation.whitened_parameter).mean()
        assert loss - np.log(flow.scaling.scale).sum() == pytest.approx(
            np.nanmin(history.val_loss), abs=1e-3
        )


def test_a_flow_trains_alike_alone_and_in_a_stack(rng):
    training_sets = [
        TrainingSet(gaussian_samples(rng), replace(STUDY, steps=10), seed) for seed in range(3)
    ]
    assert train(training_sets)[1].parameters == pytest.approx(
        train(training_sets[1:2])[0].parameters, abs=1e-3
    )


def test_divergence_lowers_the_learning_rate_and_is_recorded(rng):
    recipe = replace(
        STUDY, coupling="affine", layers=4, learning_rate=30.0, anneal=False, check_every=20
    )
    history = train([TrainingSet(gaussian_samples(rng), recipe, 0)])[0].history
    assert history.divergences[0] == 20
    assert history.best_step > history.divergences[0]
    assert np.nanmin(history.val_loss) < history.val_loss[0]
