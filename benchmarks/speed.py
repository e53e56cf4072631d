"""`make bench`: flowcarve against a plain baseline, with accuracy beside time.

Run `python -m benchmarks.speed NAME ...` for some sections only. It prints Markdown tables.
"""

import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special
from threadpoolctl import threadpool_limits

from benchmarks import plain
from flowcarve.core.arrays import stream
from flowcarve.flows.fitting import FittedFlow
from flowcarve.flows.recipes import RECIPES
from flowcarve.paper.studies import lasso, pbmc, pcr, polynomial, spline
from flowcarve.paper.studies.authors import AuthorsLaw
from flowcarve.paper.studies.base import Fits, StudySettings, correlated, load_study
from flowcarve.paper.studies.linear import best_fit
from flowcarve.paper.studies.scoring import method_for
from flowcarve.report.text_tables import markdown
from flowcarve.tracking.records import Record, listed

Rows = Iterator[dict[str, Any]]
PLAIN_CALLS = 40
STACK = 24  # replicates timed together, as in a shard
COMPARED = 4  # the first of those with two terms also train the paper's recipe in full


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def pairs() -> dict[str, tuple[Callable, Callable, np.ndarray]]:
    """For each selector: ours on a batch, the plain one on a response, and responses."""
    rng = stream("speed")
    x, Y, scores = (
        rng.standard_normal(100),
        rng.standard_normal((4_096, 100)),
        rng.standard_normal((305, 8)),
    )
    X, wide = correlated(rng, 20, 0.9) / 10, correlated(rng, 50, 0.6)
    cells = rng.random((4_096, 305)) < special.expit(scores @ [2.5, 1.9, 0.8, 0.3, 1, 0.4, 0, 0])

    tuned = lasso.selector(X)

    def batch(selector: Any) -> Callable:
        return lambda Y: selector.select(Y, rng)[:, 0]

    return {
        "polynomial": (batch(polynomial.selector(x)), partial(plain.degree, x), Y + 0.2 * x),
        "spline": (batch(spline.selector(x)), partial(plain.knots, x), Y),
        "lasso": (
            lambda Y: tuned.penalty_index(tuned.batch(Y)),
            lambda y: plain.lasso(X, y, lasso.ALPHAS)[0],
            Y,
        ),
        "pcr": (
            batch(pcr.refitted_pcr(wide)),
            partial(plain.refitted_components, wide),
            (Y > 0) * 1.0,
        ),
        "pbmc": (
            batch(pbmc.single_cell_pcr(scores)),
            partial(plain.fixed_components, scores),
            cells * 1.0,
        ),
    }


def plain_calls(theirs: Callable, Y: np.ndarray) -> tuple[list[int], float]:
    theirs(Y[0])
    answers, seconds = timed(lambda: [theirs(y) for y in Y[:PLAIN_CALLS]])
    return answers, seconds / PLAIN_CALLS


def selectors() -> Rows:
    """Time for one response."""
    for name, (ours, theirs, Y) in pairs().items():
        ours(Y)
        found, seconds = timed(partial(ours, Y))
        answers, each = plain_calls(theirs, Y)
        yield {
            "selector": name,
            "plain, ms": each * 1e3,
            "ours, µs": seconds / len(Y) * 1e6,
            "times faster": each * len(Y) / seconds,
            "agreement": np.mean(found[:PLAIN_CALLS] == answers),
        }


def replicates() -> Rows:
    """Seconds for one selected replicate. Error: of the pivot at the true theta, against direct.

    The baseline is extrapolated: its sampling is its number of calls times the plain selector's
    time, and its training is timed on 300 of its 10,000 steps. Its error is of full-length fits.
    It leaves out inference and the PCR study's second flow, which ours includes.
    """
    for name, scenario, nu2 in (
        ("polynomial", "c=0.2", 0.1),
        ("lasso", "noise", 0.1),
        ("pcr", "rho=0.6", 0.0),
    ):
        yield from replicate(name, scenario, nu2)


def replicate(name: str, scenario: str, nu2: float) -> Rows:
    from flowcarve.flows.training import TrainingSet, train

    study, rng, paper = (
        load_study(name, StudySettings(seed=0)),
        stream(name),
        RECIPES["paper"],
    )
    chosen = []
    while len(chosen) < STACK:
        chosen += filter(None, [study.draw(scenario, nu2, len(chosen), rng)])
    tasks = {key: task for each in chosen for key, task in study.tasks(each).items()}
    training_sets, sampling = timed(
        lambda: [TrainingSet(t.sample(i), t.recipe, i) for i, t in enumerate(tasks.values())]
    )
    train([replace(training_sets[0], recipe=replace(training_sets[0].recipe, steps=1))])
    flows, training = timed(lambda: train(training_sets))
    fits = {
        key: FittedFlow(each.samples, flow, each.recipe)
        for key, each, flow in zip(tasks, training_sets, flows, strict=True)
    }
    _, inference = timed(lambda: [list(study.infer(each, Fits(fits), rng)) for each in chosen])

    compared = [each for each in chosen if len(tasks[each.key].problem.model.lines) == 2][:COMPARED]
    slow = [
        TrainingSet(replace(tasks[each.key], recipe=paper).sample(0), paper, 0) for each in compared
    ]
    _, steps = timed(lambda: train([replace(slow[0], recipe=replace(paper, steps=300))]))
    errors = []
    for each, flow in zip(compared, train(slow), strict=True):
        problem, fit = tasks[each.key].problem, fits[each.key]
        target = (
            best_fit(problem.model, each.mean)
            if name == "polynomial"
            else np.zeros(problem.model.dimension)
        )
        for line in problem.model.lines:
            laws = (
                AuthorsLaw(replace(fit, flow=flow), line),
                method_for(problem, fit.recipe.probes).corrected(line, fit, 0.95, rng)[0].law,
                method_for(problem, 30_000).selection_probability(line, 0.95, rng).law,
            )
            pivots = np.array(
                [law.pivot(line.shift(line.target.contrast @ target)) for law in laws]
            )
            errors.append(np.abs(pivots[:2] - pivots[2]))
    calls = np.mean([each.samples.draws for each in slow]) * plain_calls(*pairs()[name][1:])[1]
    baseline, fitting = calls + steps * paper.steps / 300, (sampling, training, inference)
    yield {
        "study": name,
        "plain sampling": calls,
        "plain training": baseline - calls,
        **{
            stage: s / STACK
            for stage, s in zip(("sampling", "training", "inference"), fitting, strict=True)
        },
        "times faster": baseline * STACK / sum(fitting),
        **dict(zip(("plain error", "our error"), np.mean(errors, axis=0), strict=True)),
    }


def scaling() -> Rows:
    """The polynomial study through the workflow, on one core, in shards of 100."""
    for count in (100, 1_000):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "size.yaml").write_text(
                f"outdir: out\nstudies: {{polynomial: {{replicates: {count}, shard: 100}}}}"
            )
            command = [
                sys.executable,
                "-m",
                "flowcarve",
                "reproduce",
                "out/replicates/polynomial.csv",
                "--configfile",
                "size.yaml",
                "--cores",
                "1",
            ]
            _, seconds = timed(
                partial(subprocess.run, command, cwd=folder, check=True, capture_output=True)
            )
            records = map(Record.read, listed(Path(folder, "out"), "delivered"))
            peak = max(
                value for r in records for name, value, _ in r.metrics if name == "peak_memory_mb"
            )
            yield {"replicates": count, "seconds": seconds, "largest job, MB": peak}


def preprocessing() -> Rows:
    """Simulated counts of 20,000 genes, 4% non-zero; a tenth of the cells are kept."""
    from anndata import AnnData

    from flowcarve.paper.studies.cells import prepare

    for cells in (300, 2_700, 27_000):  # the first is a warm-up
        rng = stream("cells")
        counts = sparse.random(cells, 20_000, 0.04, "csr", np.float32, rng)
        counts.data = np.ceil(rng.exponential(rng.uniform(0.5, 3, 20_000)[counts.indices])).astype(
            np.float32
        )
        data = AnnData(counts)
        labels = pd.Series(rng.choice(["a", "b", "c"], cells, p=[0.05, 0.05, 0.9]), data.obs_names)
        tracemalloc.start()
        _, seconds = timed(partial(prepare, data, labels, ("a", "b")))
        peak = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        if cells > 300:
            yield {
                "cells": cells,
                "seconds": seconds,
                "peak MB": peak,
                "MB if dense": cells * 20_000 * 4 / 2**20,
            }


def start_up() -> Rows:
    """What a job of each stage pays before it works: the interpreter and its imports."""
    study = (
        "flowcarve.paper.jobs.shards, flowcarve.paper.studies.pcr, flowcarve.solvers.kernels.newton"
    )
    for stage, modules in {
        "import flowcarve": "flowcarve",
        "select, sample": f"snakemake.script, {study}",
        "train": "snakemake.script, flowcarve.paper.jobs.train, torch._dynamo",
        "infer": f"snakemake.script, flowcarve.paper.jobs.infer, {study}",
        "draw, summarise": "snakemake.script, flowcarve.paper.jobs.draw",
    }.items():
        yield {
            "stage": stage,
            "seconds": timed(
                partial(subprocess.run, [sys.executable, "-c", f"import {modules}"], check=True)
            )[1],
        }


def main(sections: list[Callable[[], Rows]]) -> None:
    warnings.simplefilter("ignore")
    for section in sections:
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            with threadpool_limits(1):
                table = pd.DataFrame(section())
            shown = table.map(
                lambda v: (f"{v:,.0f}" if v >= 100 else f"{v:.3g}") if isinstance(v, float) else v
            )
            print(
                f"## {section.__name__}\n\n{markdown(shown, [])}\n{section.__doc__}\n", flush=True
            )


if __name__ == "__main__":
    main([selectors, replicates, scaling, preprocessing, start_up])
