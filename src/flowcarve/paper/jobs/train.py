"""The third stage of a shard: training its flows, and recording their curves and checkpoints.

A shard is a run of consecutive replicates of a study. `shards.py` has drawn the samples for each
flow. Flows with the same recipe, or settings for training, are trained together.
"""

import time
from collections import defaultdict

import numpy as np

from flowcarve.core import storage
from flowcarve.flows.fitting import FittedFlow
from flowcarve.flows.recipes import Recipe
from flowcarve.flows.training import TrainingSet, train
from flowcarve.paper.jobs.flow_runs import log_flows
from flowcarve.paper.jobs.job import Job
from flowcarve.paper.jobs.settings import Shard
from flowcarve.paper.jobs.shards import load_samples
from flowcarve.sampling.samples import Samples


def run(job: Job[Shard]) -> None:
    """Save each flow with its share of the training time, and a CSV file of the checkpoints."""
    by_recipe: dict[Recipe, dict[str, TrainingSet]] = defaultdict(dict)
    for key, sampled in load_samples(job).items():
        if isinstance(sampled.samples, Samples):
            training_set = TrainingSet(sampled.samples, sampled.recipe, sampled.seed)
            by_recipe[sampled.recipe][key] = training_set
    fits: dict[str, FittedFlow] = {}
    for recipe, sets in by_recipe.items():
        start = time.perf_counter()
        trained = train(list(sets.values()), job.settings.accelerator)
        seconds_per_flow = (time.perf_counter() - start) / len(sets)
        for key, flow in zip(sets, trained, strict=True):
            fits[key] = FittedFlow(sets[key].samples, flow, recipe, seconds_per_flow)
    job.save("flows", {key: (fit.flow, fit.seconds) for key, fit in fits.items()})

    lines = ["flow,best_step,best_val_loss,divergences"]
    for key, fit in fits.items():
        history = fit.flow.history
        best_loss = f"{np.nanmin(history.val_loss):.5f}"
        lines.append(f"{key},{history.best_step},{best_loss},{len(history.divergences)}")
    storage.write_text(job.outputs["checkpoints"], "\n".join(lines) + "\n")
    job.record.artifacts.append(str(job.outputs["checkpoints"]))
    divergences = sum(len(fit.flow.history.divergences) for fit in fits.values())
    job.record.log({"flows": len(fits), "divergences": divergences})
    log_flows(job, fits)
