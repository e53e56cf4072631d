"""One shard of one cell of the calibration grid."""

from flowcarve.paper.jobs.job import Job
from flowcarve.paper.jobs.settings import CellShard
from flowcarve.paper.studies.calibration import shard
from flowcarve.paper.studies.grid import CELLS


def run(job: Job[CellShard]) -> None:
    settings = job.settings
    rows = shard(CELLS[settings.cell], settings.seed, range(settings.first, settings.stop))
    job.save("rows", rows)
    job.record.log({"rows": len(rows), "flagged": sum(row["status"] != "ok" for row in rows)})
