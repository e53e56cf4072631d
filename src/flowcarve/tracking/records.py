"""The record of a job, which is kept on disk until MLflow has it.

Jobs never talk to MLflow, so they cannot race for it, wait for it, or fail because of it. Each
writes one JSON file under `<outdir>/records/`. The file is in `running/` while the job runs, in
`pending/` once it has ended, and in `delivered/` once the uploader has sent it to MLflow.
"""

import hashlib
import json
import shutil
import sys
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, SupportsFloat

import numpy as np

from flowcarve.core.errors import FlowcarveError
from flowcarve.core.storage import FORMAT_VERSION, write_text
from flowcarve.flows.history import History


@dataclass
class Record:
    """All that MLflow is to know of one job.

    Attributes:
        study: The name of the MLflow experiment.
        name: The name of the MLflow run.
        params: The job's settings.
        tags: Facts about the job, as text, such as hashes and warnings.
        metrics: The name, value and step of each number that was logged.
        artifacts: The paths of the files to attach to the run.
        status: "RUNNING", "FINISHED", "FAILED" or "KILLED", as in MLflow.
        started: When the job started, in seconds since the epoch.
        ended: When it ended, or 0 while it runs.
        id: A unique identifier, which is also the name of the record's file.
        format_version: The version of the format of stored files.
    """

    study: str
    name: str
    params: dict[str, Any] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)
    metrics: list[tuple[str, float, int]] = field(default_factory=list)
    artifacts: list[str] = field(default_factory=list)
    status: str = "RUNNING"
    started: float = field(default_factory=time.time)
    ended: float = 0.0
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    format_version: int = FORMAT_VERSION

    def log(self, values: Mapping[str, SupportsFloat], step: int = 0) -> None:
        """Add metrics by their names. `step` places them on a curve, such as a training loss."""
        self.metrics += [(name, float(value), step) for name, value in values.items()]

    def write(self, folder: Path) -> None:
        """Write the record to its JSON file in `folder`."""
        write_text(folder / f"{self.id}.json", json.dumps(asdict(self), default=str))

    @classmethod
    def read(cls, path: Path) -> "Record":
        """Return the record in a JSON file."""
        try:
            return cls(**json.loads(path.read_text(encoding="utf-8")))
        except (ValueError, TypeError):
            raise FlowcarveError(f"{path} is not a record that this release reads.") from None


def folder(outdir: str | Path, state: str) -> Path:
    """Return the folder of the records in a state: "running", "pending" or "delivered"."""
    return Path(outdir) / "records" / state


def listed(outdir: str | Path, *states: str) -> list[Path]:
    """Return the files of the records that are in any of these states."""
    return [path for state in states for path in sorted(folder(outdir, state).glob("[!.]*.json"))]


def digest(path: Path) -> str:
    """Return the SHA-256 of a file, or for a folder, that of its files' digests."""
    if path.is_dir():
        digests = "".join(map(digest, sorted(path.iterdir())))
        return hashlib.sha256(digests.encode()).hexdigest()
    with open(path, "rb") as handle:
        return hashlib.file_digest(handle, "sha256").hexdigest()


@contextmanager
def recording(outdir: str | Path, record: Record) -> Iterator[Record]:
    """Run a block as a tracked job, which leaves a record whether it finishes or fails.

    If the process is killed, the record stays in `running/` for `close_abandoned` to find.
    """
    with _best_effort():
        record.write(folder(outdir, "running"))
    try:
        yield record
        record.status = "FINISHED"
    except BaseException as error:
        record.status = "FAILED"
        record.tags["error"] = str(error) or type(error).__name__
        raise
    finally:
        record.ended = time.time()
        record.log({"duration_seconds": record.ended - record.started})
        with _best_effort():
            # The artifacts are copied, since a later job may replace one before it is delivered.
            copies = folder(outdir, "pending") / record.id
            for artifact in record.artifacts:
                copies.mkdir(parents=True, exist_ok=True)
                shutil.copy(artifact, copies)
        with _best_effort():
            record.write(folder(outdir, "pending"))
            (folder(outdir, "running") / f"{record.id}.json").unlink(missing_ok=True)


def close_abandoned(outdir: str | Path) -> None:
    """Mark as killed the jobs that never ended. Call only while no job of `outdir` is running."""
    ended = {path.name for path in listed(outdir, "pending", "delivered")}
    for path in listed(outdir, "running"):
        if path.name not in ended:
            record = Record.read(path)
            record.status = "KILLED"
            record.ended = record.started
            record.write(folder(outdir, "pending"))
        path.unlink()


@contextmanager
def _best_effort() -> Iterator[None]:
    """Run a block that writes a record. An `OSError` is printed, and does not fail the job."""
    try:
        yield
    except OSError as error:
        print(f"flowcarve: this job's record could not be written: {error}", file=sys.stderr)


def log_curves(record: Record, histories: Sequence[History], prefix: str = "") -> None:
    """Log the training of flows that share a schedule, with `prefix` before each metric's name.

    The loss curves, the best step and the best validation loss are means over the flows. The
    divergences are summed.
    """
    for name in ("train_loss", "val_loss"):
        curve = np.mean([getattr(history, name) for history in histories], axis=0)
        for step, loss in zip(histories[0].steps, curve, strict=True):
            if step or name == "val_loss":  # there is no training loss at step 0
                record.log({prefix + name: loss}, step)
    best_steps = [history.best_step for history in histories]
    record.log({prefix + "best_step": np.mean(best_steps)})
    best_losses = [np.nanmin(history.val_loss) for history in histories]
    record.log({prefix + "best_val_loss": np.mean(best_losses)})
    record.log({prefix + "divergences": sum(len(history.divergences) for history in histories)})
