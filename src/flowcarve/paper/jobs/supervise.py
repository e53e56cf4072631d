"""What the Snakefile does before and after the jobs: lock the output folder, and run the uploader.

The uploader is the process that sends the jobs' records to MLflow.
"""

import subprocess
import sys
import time
from pathlib import Path

from filelock import FileLock, Timeout

from flowcarve.core.errors import FlowcarveError
from flowcarve.tracking import uploader
from flowcarve.tracking.records import Record, close_abandoned, listed


class Supervisor:
    """The holder of an output folder's lock and of its uploader, for one run of the workflow.

    The lock ends with the process, so a killed run never needs unlocking by hand.
    """

    def __init__(self, outdir: str) -> None:
        self.outdir = Path(outdir)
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
        self.uploader = uploader.start(self.outdir)

    def finish(self) -> None:
        """Wait for the last deliveries, unlock the folder, and print this run's errors again."""
        if self.uploader is None:
            return
        close_abandoned(self.outdir)
        problem = uploader.finish(self.uploader)
        if problem:
            print(f"flowcarve: {problem}", file=sys.stderr)
        self.lock.release()
        paths = listed(self.outdir, "pending", "delivered")
        of_this_run = (Record.read(path) for path in paths if path.stat().st_mtime >= self.started)
        for record in of_this_run:
            if record.status == "FAILED":
                print(f"\nflowcarve: {record.name} failed: {record.tags['error']}", file=sys.stderr)
