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
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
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
        parent: The `id` of the record under which MLflow nests this one, if there is one.
        inputs: The files that a job of the workflow read from the output folder.
        outputs: The files that it wrote there. Both are paths within that folder.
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
    parent: str = ""
    inputs: list[str] = field(default_factory=list)
    outputs: list[str] = field(default_factory=list)

    def log(self, values: Mapping[str, SupportsFloat], step: int = 0) -> None:
        """Add metrics by their names. `step` places them on a curve, such as a training loss."""
        self.metrics += [(name, float(value), step) for name, value in values.items()]

    def log_training(self, history: History) -> None:
        """Add a flow's training and validation curves, and the step whose checkpoint was kept."""
        for step, training, validation in zip(
            history.steps, history.train_loss, history.val_loss, strict=True
        ):
            self.log({"val_loss": validation}, step)
            if step:  # there is no training loss before the first step
                self.log({"train_loss": training}, step)
        self.log({"best_step": history.best_step, "best_val_loss": np.nanmin(history.val_loss)})
        self.log({"divergences": len(history.divergences)})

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


def within(outdir: str | Path, paths: Iterable[str]) -> list[str]:
    """Return those of the paths that lie in the output folder, as paths within it."""
    inside = (Path(path) for path in paths if Path(path).is_relative_to(outdir))
    return [path.relative_to(outdir).as_posix() for path in inside]


def read_all(outdir: str | Path) -> list[Record]:
    """Return the latest state of every record that can be read, even while records are moving."""
    by_id = {}
    # A record moves through the states in this order, so one that moves is met again.
    for state in ("running", "pending", "delivered"):
        for path in listed(outdir, state):
            with suppress(FileNotFoundError, FlowcarveError):
                by_id[path.stem] = Record.read(path)
    return list(by_id.values())


def makers(records: Iterable[Record], before: float) -> dict[str, Record]:
    """Return, for each output, the last of these jobs that finished making it `before` a time."""
    finished = (each for each in records if each.status == "FINISHED" and each.ended <= before)
    in_order = sorted(finished, key=lambda record: record.ended)
    return {path: record for record in in_order for path in record.outputs}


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
        close(outdir, record)


def close(outdir: str | Path, record: Record) -> None:
    """Mark the record as ended, and leave it pending with copies of its artifacts."""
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
