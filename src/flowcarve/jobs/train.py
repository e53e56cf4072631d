"""Train a shard's flows, and record their curves and checkpoints."""

import time
from dataclasses import asdict

import numpy as np

from flowcarve.flows.flow import Flow
from flowcarve.flows.training import TrainingSet, train
from flowcarve.io import storage
from flowcarve.jobs.job import Job
from flowcarve.jobs.settings import Shard
from flowcarve.jobs.shards import load_samples
from flowcarve.sampling.samples import Samples
from flowcarve.tracking.curves import log_curves


def run(job: Job[Shard]) -> None:
    training_sets = {
        key: TrainingSet(each.samples, each.recipe, each.seed)
        for key, each in load_samples(job).items()
        if isinstance(each.samples, Samples)
    }
    flows: dict[str, tuple[Flow, float]] = {}
    for number, recipe in enumerate(
        dict.fromkeys(training_set.recipe for training_set in training_sets.values())
    ):
        keys, start = (
            [key for key, training_set in training_sets.items() if training_set.recipe == recipe],
            time.perf_counter(),
        )
        trained = train([training_sets[key] for key in keys], job.settings.accelerator)
        seconds = (time.perf_counter() - start) / len(keys)
        flows |= {key: (flow, seconds) for key, flow in zip(keys, trained, strict=True)}
        # The first recipe is the study's main one; others are named after their task.
        prefix = f"{keys[0].rsplit('/', 1)[-1]}_" if number else ""
        log_curves(job.record, [flow.history for flow in trained], prefix)
        if not number:
            job.record.params |= asdict(recipe)
            job.record.log(
                {
                    "acceptance_rate": float(
                        np.mean([training_sets[k].samples.acceptance_rate for k in keys])
                    )
                }
            )
    job.save("flows", flows)
    lines = ["flow,best_step,best_val_loss,divergences"] + [
        f"{key},{f.history.best_step},{np.nanmin(f.history.val_loss):.5f},{len(f.history.divergences)}"
        for key, (f, _) in flows.items()
    ]
    storage.write_text(job.outputs["checkpoints"], "\n".join(lines) + "\n")
    job.record.artifacts.append(str(job.outputs["checkpoints"]))
    job.record.log({"flows": len(flows)})
