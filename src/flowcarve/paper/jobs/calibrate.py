"""The job that simulates one shard of one cell of the calibration grid.

A cell is one simulated setting, such as a family with a selector and a signal. A shard is a run of
consecutive replicates that one job computes.
"""

from flowcarve.paper.jobs.job import Job
from flowcarve.paper.jobs.settings import CellShard
from flowcarve.paper.studies.calibration import shard
from flowcarve.paper.studies.grid import CELLS


def run(job: Job[CellShard]) -> None:
    """Simulate and analyse the shard's replicates, and save the rows of their results."""
    settings = job.settings
    rows = shard(CELLS[settings.cell], settings.seed, range(settings.first, settings.stop))
    job.save("rows", rows)
    job.record.log({"rows": len(rows), "flagged": sum(row["status"] != "ok" for row in rows)})
