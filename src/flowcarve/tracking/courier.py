"""Deliver records to MLflow, each exactly once.

`python -m flowcarve.tracking.courier OUTDIR` delivers until its standard input closes.
"""

import logging
import os
import re
import shutil
import sys
import threading
from pathlib import Path
from typing import Any

from filelock import FileLock

from flowcarve.errors import FlowcarveError
from flowcarve.tracking.records import Record, folder, listed

QUIET = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",  # the record stays pending, which is the retry
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "20",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}
PAUSE = 15


def database(outdir: str | Path) -> str:
    return f"sqlite:///{Path(outdir).resolve() / 'mlflow.db'}"


def deliver(outdir: str | Path, uri: str | None = None) -> str | None:
    """Send the pending records. Returns why some are still pending, or None."""
    if not listed(outdir, "pending"):
        return None
    for name, value in QUIET.items():
        os.environ.setdefault(name, value)
    from mlflow import MlflowClient

    logging.getLogger("mlflow").setLevel(logging.ERROR)
    uri = uri or os.environ.get("MLFLOW_TRACKING_URI") or database(outdir)
    artifacts = (
        (Path(outdir).resolve() / "mlartifacts").as_uri() if uri.startswith("sqlite:") else None
    )
    problem = None
    with FileLock(folder(outdir, "courier.lock")):
        for path in listed(outdir, "pending"):
            try:
                record = Record.read(path)
            except FlowcarveError as error:
                problem = str(error)
                continue
            try:
                _send(MlflowClient(uri), record, path.with_suffix(""), artifacts)
                folder(outdir, "delivered").mkdir(exist_ok=True)
                path.replace(folder(outdir, "delivered") / path.name)
            except Exception as error:  # whatever the store's trouble, the record must stay
                return (
                    f"MLflow did not take {len(listed(outdir, 'pending'))} records "
                    f"({type(error).__name__}). They are kept; the next run, or `flowcarve track "
                    f"{outdir}`, sends them."
                )
            shutil.rmtree(path.with_suffix(""), ignore_errors=True)
    return problem


def _send(client: Any, record: Record, files: Path, artifacts: str | None) -> None:
    from mlflow.entities import Metric, Param

    experiment = _experiment(client, record.study, artifacts)
    # A delivery that was cut short left a run behind: finish that one.
    runs = client.search_runs([experiment], f"tags.record = '{record.id}'")
    tags = {_key(name): value[:4_000] for name, value in record.tags.items()} | {
        "record": record.id
    }
    run = (
        runs[0]
        if runs
        else client.create_run(experiment, int(1000 * record.started), tags, record.name)
    )
    ended = int(1000 * record.ended)
    client.log_batch(
        run.info.run_id,
        metrics=[Metric(_key(name), value, ended, step) for name, value, step in record.metrics],
        params=[Param(_key(name), str(value)[:4_000]) for name, value in record.params.items()],
    )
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


def follow(outdir: str) -> None:
    closed = threading.Event()

    def wait() -> None:
        sys.stdin.read()
        closed.set()

    threading.Thread(target=wait, daemon=True).start()
    while not closed.wait(PAUSE):
        deliver(outdir)
    if problem := deliver(outdir):
        print(f"flowcarve: {problem}", file=sys.stderr)


if __name__ == "__main__":
    follow(sys.argv[1])
