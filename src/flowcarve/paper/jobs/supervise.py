"""What the Snakefile does around the jobs: hold the folder, and run the courier."""

import subprocess
import sys
import time
from pathlib import Path

from filelock import FileLock, Timeout

from flowcarve.core.errors import FlowcarveError
from flowcarve.tracking import uploader as uploader
from flowcarve.tracking.records import Record, close_abandoned, listed


class Supervisor:
    """Its lock dies with the process, so a killed run never needs unlocking by hand."""

    def __init__(self, outdir: str) -> None:
        self.outdir, self.started = Path(outdir), time.time()
        self.lock = FileLock(self.outdir / "records" / "run.lock", thread_local=False)
        self.uploader: subprocess.Popen[str] | None = None

    def start(self) -> None:
        (self.outdir / "records").mkdir(parents=True, exist_ok=True)
        try:
            self.lock.acquire(timeout=0)
        except Timeout:
            raise FlowcarveError(
                f"Another run is using {self.outdir}. Wait, or set another outdir."
            ) from None
        close_abandoned(self.outdir)
        for scratch in self.outdir.rglob(f".{'[0-9a-f]' * 32}.part*"):
            scratch.unlink(missing_ok=True)
        self.uploader = uploader.start(self.outdir)

    def finish(self) -> None:
        """Wait for the last deliveries, then repeat this run's errors where they can be seen."""
        if self.uploader is None:
            return
        close_abandoned(self.outdir)
        if problem := uploader.finish(self.uploader):
            print(f"flowcarve: {problem}", file=sys.stderr)
        self.lock.release()
        paths = listed(self.outdir, "pending", "delivered")
        for record in (Record.read(path) for path in paths if path.stat().st_mtime >= self.started):
            if record.status == "FAILED":
                print(f"\nflowcarve: {record.name} failed: {record.tags['error']}", file=sys.stderr)
