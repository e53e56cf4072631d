"""The last stage of a shard: inference for each of its replicates.

A shard is a run of consecutive replicates of a study. Its earlier stages, in `shards.py` and
`train.py`, have saved the selections, the samples and the trained flows.
"""

from flowcarve.core.arrays import stream
from flowcarve.flows.fitting import FittedFlow
from flowcarve.flows.flow import STORED
from flowcarve.paper.jobs.flow_runs import log_flows
from flowcarve.paper.jobs.job import Job
from flowcarve.paper.jobs.settings import Shard
from flowcarve.paper.jobs.shards import load_samples, open_shard
from flowcarve.paper.studies.base import Fits


def run(job: Job[Shard]) -> None:
    """Run the study's inference on each replicate, and save the rows of the results."""
    study, replicates = open_shard(job)
    flows = job.load("flows", *STORED)
    fits = Fits()
    for key, sampled in load_samples(job).items():
        if isinstance(sampled.samples, str):  # the reason why sampling failed
            fits[key] = sampled.samples
        else:
            flow, training_seconds = flows[key]
            seconds = sampled.seconds + training_seconds
            fits[key] = FittedFlow(sampled.samples, flow, sampled.recipe, seconds)
    trained_before = set(fits)
    rows = []
    for replicate in replicates:
        rng = stream(study.seed, job.settings.study, replicate.key, "infer")
        keys = {"scenario": replicate.scenario, "nu2": replicate.nu2, "replicate": replicate.index}
        rows += [keys | row for row in study.infer(replicate, fits, rng)]
    for row in rows:
        row.setdefault("flow_recipe", study.recipe.description)
    job.save("rows", rows)
    log_flows(job, {key: fits.fitted(key) for key in fits if key not in trained_before})
    flagged = sum(bool(row.get("flagged") or row.get("warning")) for row in rows)
    failed = sum("failure" in row for row in rows)
    job.record.log({"rows": len(rows), "failed": failed, "flagged": flagged})
