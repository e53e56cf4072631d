"""What the Snakefile does before and after the jobs: lock the output folder, and track the run.

The whole run has a record of its own, beside those of its jobs. The uploader is the process that
sends them all to MLflow.
"""

import subprocess
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from flowcarve.core.errors import FlowcarveError
from flowcarve.paper.jobs.publish import current_commit
from flowcarve.tracking import uploader, workflow_run
from flowcarve.tracking.records import Record, close_abandoned, listed, within


class Supervisor:
    """The holder of an output folder's lock and of its uploader, for one run of the workflow.

    The lock ends with the process, so a killed run never needs unlocking by hand.
    """

    def __init__(self, config: dict[str, Any]) -> None:
        self.config = config
        self.outdir = Path(config["outdir"])
        self.record: Record | None = None
        self.started = time.time()
        self.lock = FileLock(self.outdir / "records" / "run.lock", thread_local=False)
        self.uploader: subprocess.Popen[str] | None = None

    def start(self) -> None:
        """Lock the folder, clear up after any run that was killed, and start the uploader."""
        (self.outdir / "records").mkdir(parents=True, exist_ok=True)
        try:
            self.lock.acquire(timeout=0)
        except Timeout:
            raise FlowcarveError(
                f"Another run is using {self.outdir}. Wait, or set another outdir."
            ) from None
        close_abandoned(self.outdir)
        # These are the half-written files of `storage.atomic`.
        for scratch in self.outdir.rglob(f".{'[0-9a-f]' * 32}.part*"):
            scratch.unlink(missing_ok=True)
        self.record = workflow_run.start(self.outdir, self.config, current_commit())
        self.uploader = uploader.start(self.outdir)

    def finish(self, succeeded: bool, outputs: Iterable[str] = ()) -> None:
        """Wait for the last deliveries, unlock the folder, and print this run's errors again.

        `outputs` lists the files that the run has made, or has found to be up to date.
        """
        if self.uploader is None or self.record is None:
            return
        workflow_run.finish(self.outdir, self.record, succeeded, within(self.outdir, outputs))
        close_abandoned(self.outdir)
        problem = uploader.finish(self.uploader)
        if problem:
            print(f"flowcarve: {problem}", file=sys.stderr)
        self.lock.release()
        paths = listed(self.outdir, "pending", "delivered")
        of_this_run = (Record.read(path) for path in paths if path.stat().st_mtime >= self.started)
        for record in of_this_run:
            if "error" in record.tags:
                print(f"\nflowcarve: {record.name} failed: {record.tags['error']}", file=sys.stderr)
