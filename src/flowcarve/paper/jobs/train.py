"""Train a shard's flows, and record their curves and checkpoints."""

import time
from collections import defaultdict
from dataclasses import asdict

import numpy as np

from flowcarve.core import storage
from flowcarve.flows.flow import Flow
from flowcarve.flows.recipes import Recipe
from flowcarve.flows.training import TrainingSet, train
from flowcarve.paper.jobs.job import Job
from flowcarve.paper.jobs.settings import Shard
from flowcarve.paper.jobs.shards import load_samples
from flowcarve.sampling.samples import Samples
from flowcarve.tracking.records import log_curves


def run(job: Job[Shard]) -> None:
    by_recipe: dict[Recipe, dict[str, TrainingSet]] = defaultdict(dict)
    for key, each in load_samples(job).items():
        if isinstance(each.samples, Samples):
            by_recipe[each.recipe][key] = TrainingSet(each.samples, each.recipe, each.seed)
    flows: dict[str, tuple[Flow, float]] = {}
    lines = ["flow,best_step,best_val_loss,divergences"]
    for recipe, sets in by_recipe.items():
        start = time.perf_counter()
        trained = train(list(sets.values()), job.settings.accelerator)
        seconds = (time.perf_counter() - start) / len(sets)
        # The first recipe is the study's main one; others are named after their task.
        prefix = f"{next(iter(sets)).rsplit('/', 1)[-1]}_" if flows else ""
        log_curves(job.record, [flow.history for flow in trained], prefix)
        if not flows:
            job.record.params |= asdict(recipe)
            rates = [each.samples.acceptance_rate for each in sets.values()]
            job.record.log({"acceptance_rate": np.mean(rates)})
        for key, flow in zip(sets, trained, strict=True):
            flows[key], history = (flow, seconds), flow.history
            least = f"{np.nanmin(history.val_loss):.5f}"
            lines.append(f"{key},{history.best_step},{least},{len(history.divergences)}")
    job.save("flows", flows)
    storage.write_text(job.outputs["checkpoints"], "\n".join(lines) + "\n")
    job.record.artifacts.append(str(job.outputs["checkpoints"]))
    job.record.log({"flows": len(flows)})
