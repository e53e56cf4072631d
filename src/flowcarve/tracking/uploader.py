"""Deliver records to MLflow, each exactly once.

MLflow is only ever imported in a process of its own, the courier, so that its settings and its
logging never touch the caller's. `python -m flowcarve.tracking.uploader OUTDIR` delivers until its
standard input closes, and then prints why any records are still pending.
"""

import logging
import os
import re
import shutil
import sqlite3
import subprocess
import sys
import threading
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from filelock import FileLock

from flowcarve.tracking import stores
from flowcarve.tracking.records import Record, folder, listed

PAUSE = 15


def has_work(outdir: str | Path) -> bool:
    return bool(listed(outdir, "pending") or stores.old_artifact_roots(outdir))


def start(outdir: str | Path) -> "subprocess.Popen[str]":
    command = [sys.executable, "-m", "flowcarve.tracking.uploader", str(outdir)]
    environment = stores.QUIET | dict(os.environ) | {"PYTHONIOENCODING": "utf-8"}
    pipe = subprocess.PIPE
    return subprocess.Popen(command, stdin=pipe, stdout=pipe, env=environment, encoding="utf-8")


def finish(uploader: "subprocess.Popen[str]") -> str | None:
    """Wait for the last deliveries. Returns why some records are still pending, or None."""
    problem = uploader.communicate()[0].strip()
    if uploader.returncode and not problem:
        return f"The records were not sent to MLflow (exit status {uploader.returncode})."
    return problem or None


def deliver(outdir: str | Path) -> str | None:
    """Send the pending records. Returns why some are still pending, or None."""
    return finish(start(outdir)) if has_work(outdir) else None


def _deliver(outdir: Path, uri: str) -> str | None:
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
    reason = " ".join(stores.without_secrets(reason, uri).split())[:500]
    return (
        f"MLflow did not take {len(listed(outdir, 'pending'))} records ({reason}). They are kept; "
        f"the next run, or `flowcarve track {outdir}`, sends them."
    )


def _send_pending(outdir: Path, uri: str) -> str | None:
    """Returns the first failure. A record that is refused does not hold up the others."""
    from mlflow import MlflowClient

    logging.getLogger("mlflow").setLevel(logging.ERROR)
    artifacts = stores.artifact_root(outdir) if uri.startswith("sqlite:") else None
    reason = None
    for path in listed(outdir, "pending"):
        try:
            _send(MlflowClient(uri), Record.read(path), path.with_suffix(""), artifacts)
            folder(outdir, "delivered").mkdir(exist_ok=True)
            path.replace(folder(outdir, "delivered") / path.name)
            shutil.rmtree(path.with_suffix(""), ignore_errors=True)
        except Exception as error:  # whatever the store's trouble, the record must stay
            reason = reason or f"{type(error).__name__}: {error}"
            try:
                MlflowClient(uri).get_experiment_by_name("Default")
            except Exception:  # the store itself is the trouble, and each try could take long
                break
    return reason


def _send(client: Any, record: Record, files: Path, artifacts: str | None) -> None:
    from mlflow.entities import Metric, Param

    experiment = _experiment(client, record.study, artifacts)
    # A delivery that was cut short left a run behind: finish that one.
    runs = client.search_runs([experiment], f"tags.record = '{record.id}'")
    tags = {_key(name): value[:4_000] for name, value in record.tags.items()}
    tags["record"] = record.id
    started, ended = int(1000 * record.started), int(1000 * record.ended)
    run = runs[0] if runs else client.create_run(experiment, started, tags, record.name)
    metrics = [Metric(_key(name), value, ended, step) for name, value, step in record.metrics]
    params = [Param(_key(name), str(value)[:4_000]) for name, value in record.params.items()]
    client.log_batch(run.info.run_id, metrics=metrics, params=params)
    if files.is_dir():
        client.log_artifacts(run.info.run_id, str(files))
    client.set_terminated(run.info.run_id, record.status, ended)


def _experiment(client: Any, name: str, artifacts: str | None) -> str:
    if not (found := client.get_experiment_by_name(name)):
        return str(client.create_experiment(name, artifacts))
    if found.lifecycle_stage == "deleted":
        client.restore_experiment(found.experiment_id)
    return str(found.experiment_id)


def _key(name: str) -> str:
    """MLflow allows few characters in a name, and treats it as a path."""
    return re.sub(r"[^\w\-. ]|\.(?=\.)|^\.", "_", name)[:240]


def _follow(outdir: Path) -> None:
    uri, working = stores.store(outdir)
    os.chdir(working)
    closed = threading.Event()

    def wait() -> None:
        sys.stdin.read()
        closed.set()

    threading.Thread(target=wait, daemon=True).start()
    with redirect_stdout(sys.stderr):
        while not closed.wait(PAUSE):
            _deliver(outdir, uri)
        problem = _deliver(outdir, uri)
    if problem:
        print(problem)


if __name__ == "__main__":
    _follow(Path(sys.argv[1]).resolve())
