"""Files written with each released format version. They must open for ever; never rewrite them."""

from pathlib import Path

import numpy as np
import pytest

import flowcarve
from flowcarve import storage
from flowcarve.flows.flow import STORED
from flowcarve.jobs.shards import Sampled
from flowcarve.recipes import Recipe
from flowcarve.sampling import Samples
from flowcarve.tracking.records import Record

FOLDER = Path(__file__).parent / "stored"


def test_version_1():
    result = flowcarve.load(FOLDER / "result-1.zip")
    assert result.table.ci_low[0] == pytest.approx(0.88882558)
    assert result.mle.estimate[0] == pytest.approx(1.17480247)
    assert result.global_test.draws == 485
    assert "Randomisation" in result.summary()
    drawn = storage.load(FOLDER / "samples-1.zip", "samples", Sampled, Samples, Recipe)["a"]
    assert drawn.samples.statistic.shape == (drawn.recipe.total, 1)
    flow, _ = storage.load(FOLDER / "flows-1.zip", "flows", *STORED)["a"]
    assert flow.log_density(np.zeros((1, 1)), np.zeros((1, 1))) == pytest.approx(
        [-1.09754], abs=1e-4
    )
    assert Record.read(FOLDER / "record-1.json").metrics == [["val_loss", 1.5, 50]]
