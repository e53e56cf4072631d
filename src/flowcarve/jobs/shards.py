"""The first two stages of a shard of replicates: simulate and select, then sample."""

import time
from dataclasses import asdict, dataclass

import numpy as np

from flowcarve import storage
from flowcarve.arrays import seed_for, stream
from flowcarve.errors import FlowcarveError
from flowcarve.jobs.job import Job
from flowcarve.recipes import Recipe
from flowcarve.sampling import Samples
from flowcarve.studies.base import Replicate, Study, load_study


@dataclass(frozen=True)
class Sampled:
    """One task's draws, or why there are none."""

    samples: Samples | str
    recipe: Recipe
    seed: int
    seconds: float


def open_shard(job: Job) -> tuple[Study, list[Replicate]]:
    study = load_study(job.settings["study"], job.settings)
    return study, job.load("selected", Replicate)


def load_samples(job: Job) -> dict[str, Sampled]:
    return dict(job.load("samples", Sampled, Samples, Recipe))


def select(job: Job) -> None:
    settings = job.settings
    data = {"data": storage.load(job.input("data"), "cells")} if job.inputs["data"] else {}
    study = load_study(settings["study"], settings | data)
    drawn = [
        study.draw(
            scenario, nu2, index, stream(study.seed, settings["study"], scenario, nu2, index)
        )
        for index in range(settings["first"], settings["stop"])
        for scenario, nu2 in study.cells
    ]
    selected = [replicate for replicate in drawn if replicate]
    job.save("selected", selected)
    job.record.log({"replicates": len(drawn), "selected": len(selected)})


def sample(job: Job) -> None:
    study, replicates = open_shard(job)
    results: dict[str, Sampled] = {}
    for replicate in replicates:
        for key, task in study.tasks(replicate).items():
            if key in results:
                continue
            seed, start = seed_for(study.seed, job.settings["study"], key), time.perf_counter()
            samples: Samples | str
            try:
                samples = task.sample(seed)
            except FlowcarveError as error:  # reported by whichever method needs this flow
                samples = str(error)
            results[key] = Sampled(samples, task.recipe, seed, time.perf_counter() - start)
    job.save("samples", results)
    done = [each.samples for each in results.values() if isinstance(each.samples, Samples)]
    job.record.log(
        {"failed": len(results) - len(done), "selector_calls": sum(s.draws for s in done)}
    )
    if done:
        rates = [samples.acceptance_rate for samples in done]
        job.record.log(
            {"acceptance_rate": float(np.mean(rates)), "least_acceptance_rate": min(rates)}
        )
        job.record.params |= asdict(next(iter(results.values())).recipe)
