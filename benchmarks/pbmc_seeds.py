"""`make pbmc-seeds`: the PBMC analysis across seeds. pbmc3k needs FLOWCARVE_TEST_DATA."""

import os
from pathlib import Path

import joblib
import numpy as np
import pandas as pd

from benchmarks.speed import Rows, main
from flowcarve.core import storage
from flowcarve.core.arrays import seed_for, stream
from flowcarve.flows.fitting import fit_all
from flowcarve.inference.flow_probability import flow_law
from flowcarve.paper.cells import labels
from flowcarve.paper.cells.counts import read_counts
from flowcarve.paper.studies import cells
from flowcarve.paper.studies.base import Cells, Fits, Replicate, StudySettings, load_study
from flowcarve.paper.studies.pbmc import FLOWS, PBMC
from flowcarve.paper.studies.scoring import method_for
from flowcarve.solvers.single_fit import Bernoulli, maximise


def pbmc3k() -> tuple[PBMC, Replicate]:
    folder = Path(os.environ["FLOWCARVE_TEST_DATA"], "pbmc3k")
    kinds = labels.read_labels(folder / "labels_azimuth.csv", "predicted.celltype.l2")
    data = cells.prepare(read_counts(folder / "counts.h5"), kinds, ("B naive", "B memory"))
    study = load_study("pbmc", StudySettings(seed=0, data=data))
    return study, study.draw("cells", 0.0, 0, stream(0))


def one_seed(study: PBMC, replicate: Replicate, seed: int) -> pd.DataFrame:
    """Return the study's rows, and beside them the p-values of its first flow on its own."""
    tasks = study.tasks(replicate)
    flows = fit_all([(tasks[key], seed_for(seed, key)) for key in FLOWS])
    fits = Fits(zip(FLOWS, flows, strict=True), null="unused")
    lines = tasks["flow"].problem.model.lines
    by_one = [flow_law(flows[0], line).p_value(line.shift(0.0)) for line in lines]
    return pd.DataFrame(study.infer(replicate, fits, stream(seed))).assign(one_flow=by_one)


def stand_in_seeds() -> Rows:
    """The stand-in cells over ten seeds, as the quick run has preprocessed them."""
    data = Cells(**storage.load("results/quick/work/pbmc/cells.zip", "cells"))
    study = load_study("pbmc", StudySettings(seed=0, data=data))
    yield from over_seeds(study, study.draw("cells", 0.0, 0, stream(0)))


def seeds() -> Rows:
    """pbmc3k over ten seeds. The score test simulates at each term's null fit, and reselects."""
    if "FLOWCARVE_TEST_DATA" not in os.environ:
        yield {"skipped": "FLOWCARVE_TEST_DATA is not set"}
        return
    yield from over_seeds(*pbmc3k())


def over_seeds(study: PBMC, replicate: Replicate) -> Rows:
    """Yield each component's spread over the seeds, and two answers that use no flow."""
    table = pd.concat(
        joblib.Parallel(-1)(joblib.delayed(one_seed)(study, replicate, s) for s in range(10))
    )
    problem, rng = study.problem(replicate)[0], stream("monte carlo")
    for j, line in enumerate(problem.model.lines):
        rows = table[table.term == line.name]
        law = method_for(problem, 20_000).selection_probability(line, 0.95, rng).law
        Y = problem.model.simulate(
            np.repeat(line.anchors(np.array([line.shift(0)])), 20_000, 0), rng
        )[0]
        kept = Y[problem.event.occurs(Y, rng)]
        yield {
            "term": line.name,
            "least p": rows.p_value.min(),
            "largest p": rows.p_value.max(),
            "sd": rows.p_value.std(),
            "reported error": rows.p_error.mean(),
            "sd, five flows alone": rows.flow_p_value.std(),
            "sd, one flow alone": rows.one_flow.std(),
            "conditional Monte Carlo": law.p_value(line.shift(0.0)),
            "score test": score_test(replicate.X[:, : replicate.choice[0]], replicate.y, kept, j),
        }


def score_test(Z: np.ndarray, y: np.ndarray, kept: np.ndarray, j: int) -> float:
    """Rank the efficient score for column j, each response refitting its own null model."""
    rest = np.delete(Z, j, axis=1)

    def score(y: np.ndarray) -> float:
        beta = maximise(Bernoulli(y), rest)
        p = 1 / (1 + np.exp(-rest @ beta))
        return Z[:, j] @ (y - p) * np.sqrt(np.linalg.inv((Z.T * (p * (1 - p))) @ Z)[j, j])

    above = np.mean(np.array([score(each) for each in kept]) > score(y))
    return 2 * min(above, 1 - above)


if __name__ == "__main__":
    main([stand_in_seeds, seeds])
