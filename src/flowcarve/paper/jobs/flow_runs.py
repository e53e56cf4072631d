"""The MLflow run of one flow, which is nested under the job that trained it.

It has the flow's recipe, its own curves and best step, and its chosen checkpoint as an artifact.
"""

from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory

from flowcarve.flows.fitting import FittedFlow
from flowcarve.flows.flow import save_flow
from flowcarve.paper.jobs.job import Job
from flowcarve.paper.jobs.settings import Shard
from flowcarve.tracking.records import Record, close

# A shard can have hundreds of flows, so only its first ones get a run. This many is all those of
# the PBMC analysis, of the two worked examples and of the spline study.
LOGGED_FLOWS = 8


def log_flows(job: Job[Shard], fits: dict[str, FittedFlow]) -> None:
    """Leave a record for each of the first LOGGED_FLOWS flows, which are given by their keys."""
    for key, fit in list(fits.items())[:LOGGED_FLOWS]:
        record = Record(
            job.record.study,
            f"flow {job.study} {key}",
            {"seed": job.settings.seed} | asdict(fit.recipe),
            {"stage": "flow", "study": job.study},
            status="FINISHED",
            parent=job.record.id,
        )
        record.started -= fit.seconds
        record.log_training(fit.flow.history)
        record.log({"acceptance_rate": fit.samples.acceptance_rate})
        with TemporaryDirectory() as folder:
            checkpoint = Path(folder, "flow.zip")
            save_flow(checkpoint, fit.flow)
            record.artifacts.append(str(checkpoint))
            close(job.record.tags["outdir"], record)
