"""One shard of one cell of the calibration grid."""

from flowcarve.jobs.job import Job
from flowcarve.jobs.settings import CellShard
from flowcarve.studies.calibration import replicate
from flowcarve.studies.grid import CELLS


def run(job: Job[CellShard]) -> None:
    settings = job.settings
    rows = [
        row
        for index in range(settings.first, settings.stop)
        for row in replicate(CELLS[settings.cell], settings.seed, index)
    ]
    job.save("rows", rows)
    job.record.log({"rows": len(rows), "flagged": sum(row["status"] != "ok" for row in rows)})
