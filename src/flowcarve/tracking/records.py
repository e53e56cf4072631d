"""A job's record, kept on disk until MLflow has it.

Jobs never talk to MLflow, so they cannot race for it, wait for it, or fail because of it.
`<outdir>/records/` holds `running/`, `pending/` and `delivered/`, with one JSON file a job.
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
        self.metrics += [(name, float(value), step) for name, value in values.items()]

    def write(self, folder: Path) -> None:
        write_text(folder / f"{self.id}.json", json.dumps(asdict(self), default=str))

    @classmethod
    def read(cls, path: Path) -> "Record":
        try:
            return cls(**json.loads(path.read_text(encoding="utf-8")))
        except (ValueError, TypeError):
            raise FlowcarveError(f"{path} is not a record that this release reads.") from None


def folder(outdir: str | Path, state: str) -> Path:
    return Path(outdir) / "records" / state


def listed(outdir: str | Path, *states: str) -> list[Path]:
    return [path for state in states for path in sorted(folder(outdir, state).glob("[!.]*.json"))]


def digest(path: Path) -> str:
    """SHA-256 of a file, or of the digests of a folder's files."""
    if path.is_dir():
        return hashlib.sha256("".join(map(digest, sorted(path.iterdir()))).encode()).hexdigest()
    with open(path, "rb") as handle:
        return hashlib.file_digest(handle, "sha256").hexdigest()


@contextmanager
def recording(outdir: str | Path, record: Record) -> Iterator[Record]:
    """Run a block as a tracked job, whether it finishes, fails or is killed."""
    with _best_effort():
        record.write(folder(outdir, "running"))
    try:
        yield record
        record.status = "FINISHED"
    except BaseException as error:
        record.status, record.tags["error"] = "FAILED", str(error) or type(error).__name__
        raise
    finally:
        record.ended = time.time()
        record.log({"duration_seconds": record.ended - record.started})
        with _best_effort():
            # Copies, because a later job may replace an output before this record is delivered.
            kept = folder(outdir, "pending") / record.id
            for artifact in record.artifacts:
                kept.mkdir(parents=True, exist_ok=True)
                shutil.copy(artifact, kept)
        with _best_effort():
            record.write(folder(outdir, "pending"))
            (folder(outdir, "running") / f"{record.id}.json").unlink(missing_ok=True)


def close_abandoned(outdir: str | Path) -> None:
    """Mark as killed the jobs that never ended. Call only while no job of `outdir` is running."""
    ended = {path.name for path in listed(outdir, "pending", "delivered")}
    for path in listed(outdir, "running"):
        if path.name not in ended:
            record = Record.read(path)
            record.status, record.ended = "KILLED", record.started
            record.write(folder(outdir, "pending"))
        path.unlink()


@contextmanager
def _best_effort() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        print(f"flowcarve: this job's record could not be written: {error}", file=sys.stderr)


def log_curves(record: Record, histories: Sequence[History], prefix: str = "") -> None:
    """The mean curves and checkpoint of flows that share a schedule."""
    for name in ("train_loss", "val_loss"):
        curve = np.mean([getattr(history, name) for history in histories], axis=0)
        for step, loss in zip(histories[0].steps, curve, strict=True):
            if step or name == "val_loss":  # nothing has been trained on at step 0
                record.log({prefix + name: loss}, step)
    record.log({prefix + "best_step": np.mean([each.best_step for each in histories])})
    record.log({prefix + "best_val_loss": np.mean([np.nanmin(h.val_loss) for h in histories])})
    record.log({prefix + "divergences": sum(len(each.divergences) for each in histories)})
