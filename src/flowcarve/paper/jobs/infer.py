"""Inference for each replicate of a shard."""

from flowcarve.core.arrays import stream
from flowcarve.flows.fitting import FittedFlow
from flowcarve.flows.flow import STORED
from flowcarve.paper.jobs.job import Job
from flowcarve.paper.jobs.settings import Shard
from flowcarve.paper.jobs.shards import load_samples, open_shard
from flowcarve.paper.studies.base import Fits


def run(job: Job[Shard]) -> None:
    study, replicates = open_shard(job)
    flows = job.load("flows", *STORED)
    fits = Fits()
    for key, each in load_samples(job).items():
        if isinstance(each.samples, str):
            fits[key] = each.samples
        else:
            flow, seconds = flows[key]
            fits[key] = FittedFlow(each.samples, flow, each.recipe, each.seconds + seconds)
    rows = []
    for replicate in replicates:
        rng = stream(study.seed, job.settings.study, replicate.key, "infer")
        which = {"scenario": replicate.scenario, "nu2": replicate.nu2, "replicate": replicate.index}
        rows += [which | row for row in study.infer(replicate, fits, rng)]
    job.save("rows", rows)
    flagged = sum(bool(row.get("flagged") or row.get("warning")) for row in rows)
    failed = sum("failure" in row for row in rows)
    job.record.log({"rows": len(rows), "failed": failed, "flagged": flagged})
