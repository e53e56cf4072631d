"""The uploader, which delivers the jobs' records to MLflow, each exactly once.

The uploader is a process of its own, and MLflow is imported only there, so that its settings and
its logging never touch the caller's. `python -m flowcarve.tracking.uploader OUTDIR` delivers until
its standard input closes, and then prints why any records are still pending.

The public functions here are for the caller. The private ones run in the uploader.
"""

import logging
import os
import shutil
import sqlite3
import subprocess
import sys
import threading
from contextlib import redirect_stdout
from pathlib import Path

from filelock import FileLock

from flowcarve.core.errors import FlowcarveError
from flowcarve.tracking import stores
from flowcarve.tracking.records import Record, folder, listed

PAUSE = 15  # seconds between deliveries


def has_work(outdir: str | Path) -> bool:
    """Return whether records are pending, or the database needs updating after a move."""
    return bool(listed(outdir, "pending") or stores.old_artifact_roots(outdir))


def start(outdir: str | Path) -> "subprocess.Popen[str]":
    """Start the uploader for an output folder, and return its process."""
    command = [sys.executable, "-m", "flowcarve.tracking.uploader", str(outdir)]
    environment = stores.QUIET | dict(os.environ) | {"PYTHONIOENCODING": "utf-8"}
    pipe = subprocess.PIPE
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment, encoding="utf-8")


def finish(uploader: "subprocess.Popen[str]") -> str | None:
    """Wait for the last deliveries, and return why some records are still pending, or None."""
    problem = uploader.communicate()[0].strip()
    if uploader.returncode and not problem:
        return f"The records were not sent to MLflow (exit status {uploader.returncode})."
    return problem or None


def deliver(outdir: str | Path) -> str | None:
    """Send the pending records, and return why some are still pending, or None."""
    return finish(start(outdir)) if has_work(outdir) else None


def _deliver_once(outdir: Path, uri: str) -> str | None:
    """Follow any move of the folder and send its pending records. Return any problem, or None."""
    if not has_work(outdir):
        return None
    with FileLock(folder(outdir, "courier.lock")):
        try:
            stores.follow_move(outdir)
        except sqlite3.Error as error:
            return f"{outdir} has moved, and its MLflow database cannot be updated: {error}."
        reason = _send_pending(outdir, uri) if listed(outdir, "pending") else None
    if reason is None:
        return None
    reason = stores.without_secrets(reason, uri)
    reason = " ".join(reason.split())[:500]
    return (
        f"MLflow did not take {len(listed(outdir, 'pending'))} records ({reason}). They are kept; "
        f"the next run, or `flowcarve track {outdir}`, sends them."
    )


def _send_pending(outdir: Path, uri: str) -> str | None:
    """Send each pending record, and return the first failure, or None.

    A record that is refused does not hold up the others.
    """
    from mlflow import MlflowClient

    from flowcarve.tracking.delivery import Delivery

    logging.getLogger("mlflow").setLevel(logging.ERROR)
    artifact_root = stores.artifact_root(outdir) if uri.startswith("sqlite:") else None
    first_failure = None
    delivery = None
    for path in _in_order_of_ending(listed(outdir, "pending")):
        try:
            delivery = delivery or Delivery(MlflowClient(uri), outdir, artifact_root)
            files = path.with_suffix("")  # the folder of this record's artifacts
            delivery.send(Record.read(path), files)
            folder(outdir, "delivered").mkdir(exist_ok=True)
            path.replace(folder(outdir, "delivered") / path.name)
            shutil.rmtree(files, ignore_errors=True)
        except Exception as error:  # whatever the store's trouble, the record must stay
            if first_failure is None:
                first_failure = f"{type(error).__name__}: {error}"
            try:
                MlflowClient(uri).get_experiment_by_name("Default")
            except Exception:  # the store itself is the trouble, and each try could take long
                break
    return first_failure


def _in_order_of_ending(paths: list[Path]) -> list[Path]:
    """Return the records' files so that each job comes after those that made its inputs."""

    def ended(path: Path) -> float:
        try:
            return Record.read(path).ended
        except FlowcarveError:  # which is reported when the record is sent
            return 0.0

    return sorted(paths, key=ended)


def _deliver_until_closed(outdir: Path) -> None:
    """Deliver every `PAUSE` seconds, and a last time when standard input closes."""
    uri, working_folder = stores.store(outdir)
    os.chdir(working_folder)
    closed = threading.Event()

    def wait_for_close() -> None:
        sys.stdin.read()
        closed.set()

    threading.Thread(target=wait_for_close, daemon=True).start()
    # The caller takes anything on standard output for a problem.
    with redirect_stdout(sys.stderr):
        while not closed.wait(PAUSE):
            _deliver_once(outdir, uri)
        problem = _deliver_once(outdir, uri)
    if problem:
        print(problem)


if __name__ == "__main__":
    _deliver_until_closed(Path(sys.argv[1]).resolve())
