"""The third stage of a shard: training its flows, and recording their curves and checkpoints.

A shard is a run of consecutive replicates of a study. `shards.py` has drawn the samples for each
flow. Flows with the same recipe, or settings for training, are trained together.
"""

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
    """Save each flow with its share of the training time, and a CSV file of the checkpoints."""
    by_recipe: dict[Recipe, dict[str, TrainingSet]] = defaultdict(dict)
    for key, sampled in load_samples(job).items():
        if isinstance(sampled.samples, Samples):
            training_set = TrainingSet(sampled.samples, sampled.recipe, sampled.seed)
            by_recipe[sampled.recipe][key] = training_set
    flows: dict[str, tuple[Flow, float]] = {}
    lines = ["flow,best_step,best_val_loss,divergences"]
    for recipe, sets in by_recipe.items():
        start = time.perf_counter()
        trained = train(list(sets.values()), job.settings.accelerator)
        seconds_per_flow = (time.perf_counter() - start) / len(sets)
        # The first recipe is the study's main one. The others' curves are named after their task.
        is_main_recipe = not flows
        task_name = next(iter(sets)).rsplit("/", 1)[-1]
        prefix = "" if is_main_recipe else f"{task_name}_"
        log_curves(job.record, [flow.history for flow in trained], prefix)
        if is_main_recipe:
            job.record.params |= asdict(recipe)
            rates = [training_set.samples.acceptance_rate for training_set in sets.values()]
            job.record.log({"acceptance_rate": np.mean(rates)})
        for key, flow in zip(sets, trained, strict=True):
            flows[key] = (flow, seconds_per_flow)
            history = flow.history
            best_loss = f"{np.nanmin(history.val_loss):.5f}"
            lines.append(f"{key},{history.best_step},{best_loss},{len(history.divergences)}")
    job.save("flows", flows)
    storage.write_text(job.outputs["checkpoints"], "\n".join(lines) + "\n")
    job.record.artifacts.append(str(job.outputs["checkpoints"]))
    job.record.log({"flows": len(flows)})
