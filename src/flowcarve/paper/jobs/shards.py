"""The first two stages of a shard of replicates: simulate and select, then sample."""

import time
from dataclasses import asdict, dataclass, fields

import numpy as np

from flowcarve.core import storage
from flowcarve.core.arrays import seed_for, stream
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.file_format import stored
from flowcarve.flows.recipes import Recipe
from flowcarve.paper.jobs.job import Job
from flowcarve.paper.jobs.settings import Shard
from flowcarve.paper.studies.base import Cells, Replicate, Study, StudySettings, load_study
from flowcarve.sampling.samples import Samples


@stored("Sampled")
@dataclass(frozen=True)
class Sampled:
    """One task's draws, or why there are none."""

    samples: Samples | str
    recipe: Recipe
    seed: int
    seconds: float


def _study(shard: Shard, data: Cells | None = None) -> Study:
    shared = {f.name: getattr(shard, f.name) for f in fields(StudySettings) if f.name != "data"}
    return load_study(shard.study, StudySettings(**shared, data=data))


def open_shard(job: Job[Shard]) -> tuple[Study, list[Replicate]]:
    return _study(job.settings), job.load("selected", Replicate)


def load_samples(job: Job[Shard]) -> dict[str, Sampled]:
    return dict(job.load("samples", Sampled, Samples, Recipe))


def select(job: Job[Shard]) -> None:
    settings = job.settings
    data = Cells(**storage.load(job.input("data"), "cells")) if job.inputs["data"] else None
    study = _study(settings, data)
    drawn = [
        study.draw(scenario, nu2, index, stream(study.seed, settings.study, scenario, nu2, index))
        for index in range(settings.first, settings.stop)
        for scenario, nu2 in study.cells
    ]
    selected = [replicate for replicate in drawn if replicate]
    job.save("selected", selected)
    job.record.log({"replicates": len(drawn), "selected": len(selected)})


def sample(job: Job[Shard]) -> None:
    study, replicates = open_shard(job)
    results: dict[str, Sampled] = {}
    for replicate in replicates:
        for key, task in study.tasks(replicate).items():
            if key in results:
                continue
            seed, start = seed_for(study.seed, job.settings.study, key), time.perf_counter()
            samples: Samples | str
            try:
                samples = task.sample(seed)
            except FlowcarveError as error:  # reported by whichever method needs this flow
                samples = str(error)
            results[key] = Sampled(samples, task.recipe, seed, time.perf_counter() - start)
    job.save("samples", results)
    done = [each.samples for each in results.values() if isinstance(each.samples, Samples)]
    calls = sum(samples.draws for samples in done)
    job.record.log({"failed": len(results) - len(done), "selector_calls": calls})
    if rates := [samples.acceptance_rate for samples in done]:
        job.record.log({"acceptance_rate": np.mean(rates), "least_acceptance_rate": min(rates)})
        job.record.params |= asdict(next(iter(results.values())).recipe)
