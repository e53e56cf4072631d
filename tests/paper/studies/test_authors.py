"""The authors' own data sets, their reading of a flow, and the claims about lengths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from flowcarve.core.arrays import stream
from flowcarve.flows.recipes import RECIPES
from flowcarve.paper.studies import summary
from flowcarve.paper.studies.base import Fits, StudySettings, load_study
from flowcarve.paper.studies.length_claims import length_ratios


def selected(name, cell, replicates, seed=0):
    study = load_study(name, StudySettings(seed=seed))
    return sum(study.replicate(*cell, index) is not None for index in range(replicates))


@pytest.mark.parametrize(
    ("cell", "printed"),
    [(("c=0", 0.0), 92), (("c=0.2", 0.0), 422), (("c=0", 0.1), 83), (("c=0.1", 0.1), 166)],
)
def test_the_polynomial_study_selects_as_often_as_the_authors_printed(cell, printed):
    assert selected("polynomial", cell, 2_000) == printed


@pytest.mark.slow
def test_so_does_the_pcr_study():
    assert selected("pcr", ("rho=0.9", 0.0), 1_000) == 294


@pytest.mark.parametrize("name", ["polynomial", "spline", "lasso", "pcr"])
def test_another_seed_gives_fresh_data(name):
    def first_response(seed):
        study = load_study(name, StudySettings(seed=seed))
        replicates = (study.replicate(*study.cells[0], index) for index in range(500))
        return next(filter(None, replicates)).y

    assert not np.array_equal(first_response(0), first_response(1))


def test_a_ratio_of_lengths_is_over_the_replicates_that_have_both():
    lengths = {"splitting": [6.0, 10.0, 50.0], "authors": [3.0, 1.0, np.nan]}
    scores = pd.DataFrame(lengths).melt(var_name="method", value_name="length", ignore_index=False)
    scores = scores.reset_index(names="replicate")
    scores = scores.assign(scenario="polynomial", nu2=0.1, median_length=scores.length)
    row = length_ratios(scores).query("study == 'polynomial' and reading == 'authors'").iloc[0]
    assert row.value == pytest.approx(4)
    assert row.n == 2


@pytest.mark.slow
def test_each_reading_of_a_good_flow_is_near_the_exact_interval():
    study = load_study("authors_recipe", StudySettings(seed=0))
    study.recipe = replace(RECIPES["study"], steps=100)
    rows = []
    for scenario, nu2 in study.cells:
        replicate = study.replicate(scenario, nu2, int(nu2 > 0))
        fits = Fits({key: task.fit(0) for key, task in study.tasks(replicate).items()})
        keys = {"scenario": scenario, "nu2": nu2, "replicate": replicate.index}
        rows += [keys | row for row in study.infer(replicate, fits, stream(0))]
    ratios = length_ratios(summary.scores(pd.DataFrame(rows, columns=summary.ROW_COLUMNS)))
    values = ratios.pivot(index="ratio", columns="reading", values="value")
    values = values.drop("Adj-Polyhedral over Polyhedral (medians)")  # which may be unbounded
    for reading in ("near", "tilted"):
        assert list(values[reading]) == pytest.approx(list(values.exact), rel=0.3)
