"""The first two stages of a shard: simulating and selecting, and then sampling.

A shard is a run of consecutive replicates of a study. It passes through four jobs: `select` and
`sample` here, and then those in `train.py` and `infer.py`. A task describes one flow that a
replicate needs. Replicates whose tasks have the same key share that flow.
"""

import time
from dataclasses import asdict, dataclass, fields

import numpy as np

from flowcarve.core import storage
from flowcarve.core.arrays import seed_for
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
    """The outcome of sampling for one task.

    Attributes:
        samples: The draws on which the flow is trained, or the reason why there are none.
        recipe: The settings with which the flow is to be trained.
        seed: The task's seed, for its sampling and its training.
        seconds: The time that sampling took.
    """

    samples: Samples | str
    recipe: Recipe
    seed: int
    seconds: float


def _build_study(shard: Shard, data: Cells | None = None) -> Study:
    """Return the shard's study, with the settings that the shard holds for it."""
    names = [field.name for field in fields(StudySettings) if field.name != "data"]
    shared = {name: getattr(shard, name) for name in names}
    return load_study(shard.study, StudySettings(**shared, data=data))


def open_shard(job: Job[Shard]) -> tuple[Study, list[Replicate]]:
    """Return the shard's study, and the replicates that `select` saved."""
    return _build_study(job.settings), job.load("selected", Replicate)


def load_samples(job: Job[Shard]) -> dict[str, Sampled]:
    """Return what `sample` saved for each task, by the task's key."""
    return dict(job.load("samples", Sampled, Samples, Recipe))


def select(job: Job[Shard]) -> None:
    """Simulate the shard's replicates, and save those in which something was selected.

    Each replicate is drawn for every pair of a scenario and a randomisation variance, `nu2`.
    """
    settings = job.settings
    data = Cells(**storage.load(job.input("data"), "cells")) if job.inputs["data"] else None
    study = _build_study(settings, data)
    drawn = [
        study.replicate(scenario, nu2, index)
        for index in range(settings.first, settings.stop)
        for scenario, nu2 in study.cells
    ]
    selected = [replicate for replicate in drawn if replicate]
    job.save("selected", selected)
    job.record.log({"replicates": len(drawn), "selected": len(selected)})


def sample(job: Job[Shard]) -> None:
    """Draw and save the training samples of each task that the shard's replicates need."""
    study, replicates = open_shard(job)
    results: dict[str, Sampled] = {}
    for replicate in replicates:
        for key, task in study.tasks(replicate).items():
            if key in results:
                continue
            seed = seed_for(study.seed, job.settings.study, key)
            start = time.perf_counter()
            samples: Samples | str
            try:
                samples = task.sample(seed)
            except FlowcarveError as error:  # reported by whichever method needs this flow
                samples = str(error)
            results[key] = Sampled(samples, task.recipe, seed, time.perf_counter() - start)
    job.save("samples", results)
    succeeded = [
        result.samples for result in results.values() if isinstance(result.samples, Samples)
    ]
    calls = sum(samples.draws for samples in succeeded)
    job.record.log({"failed": len(results) - len(succeeded), "selector_calls": calls})
    if succeeded:
        rates = [samples.acceptance_rate for samples in succeeded]
        job.record.log({"acceptance_rate": np.mean(rates), "least_acceptance_rate": min(rates)})
        first_result = next(iter(results.values()))
        job.record.params |= asdict(first_result.recipe)
