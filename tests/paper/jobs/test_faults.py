"""Kills, damaged files, a full disk, a lost server, and runs side by side."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
import urllib.request

import pytest
from helpers import command, job_runs, runs, snakemake

from flowcarve.tracking.records import listed

pytestmark = pytest.mark.slow
CONFIG = {"studies": {"polynomial": {"replicates": 12}}}
TARGET = "out/replicates/polynomial.csv"
SHARD = "out/work/polynomial/0"

# Loaded into every process of a run, to strike at an exact moment.
SABOTAGE = """
import os, signal, sys

def kill(*args, **kwargs):
    os.killpg(0, signal.SIGKILL)

if sys.orig_argv[-1].endswith("job.py"):
    fault, replace = os.environ["FAULT"], os.replace
    if fault in ("sampling", "memory"):  # short of memory, the system kills the job alone
        from flowcarve.selection.event import Event
        Event.occurs = kill if fault == "sampling" else lambda *_: signal.raise_signal(9)
    if fault == "interrupt":
        from flowcarve.selection.event import Event
        Event.occurs = lambda *_: signal.raise_signal(signal.SIGINT)
    if fault == "training":
        def hook(event, args):
            if event == "tempfile.mkdtemp" and "flowcarve.flows.module" in sys.modules:
                sys.modules["flowcarve.flows.module"].FlowStack.optimizer_step = kill
        sys.addaudithook(hook)
    if fault == "writing":
        os.replace = lambda a, b: kill() if str(b).endswith("rows.zip") else replace(a, b)
    if fault == "disk":
        def full(descriptor):
            raise OSError(28, "No space left on device")
        os.fsync = full
"""


def start(folder, config, *arguments, **env):
    return subprocess.Popen(
        command(folder, config, *arguments),
        cwd=folder,
        env=os.environ | env,
        start_new_session=True,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def sabotaged(folder, fault, *options):
    (folder / "sitecustomize.py").write_text(SABOTAGE)
    process = start(folder, CONFIG, TARGET, *options, FAULT=fault, PYTHONPATH=str(folder))
    return process.communicate()[0], process.returncode


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    """The numbers of two runs that share a working folder at the same time."""
    folder = tmp_path_factory.mktemp("pair")
    pair = [
        start(folder, CONFIG | {"outdir": out}, f"{out}/replicates/polynomial.csv")
        for out in ("out", "other")
    ]
    for process in pair:
        output = process.communicate()[0]
        assert process.returncode == 0, output
    return folder


@pytest.mark.long
def test_two_outdirs_do_not_disturb_each_other(undisturbed):
    assert (undisturbed / TARGET).read_text() == (
        undisturbed / "other/replicates/polynomial.csv"
    ).read_text()
    assert (undisturbed / TARGET).read_text().count("flow") > 3
    assert [
        len(job_runs(f"sqlite:///{undisturbed}/{out}/mlflow.db")) for out in ("out", "other")
    ] == [5, 5]


@pytest.mark.long
def test_kills_and_a_full_disk_lose_no_finished_work(tmp_path, undisturbed):
    finished = {}
    for fault, last in (("sampling", "selected"), ("training", "samples"), ("writing", "flows")):
        output, code = sabotaged(tmp_path, fault)
        assert code == -signal.SIGKILL, output
        finished[last] = (tmp_path / SHARD / f"{last}.zip").stat().st_mtime_ns
    output, code = sabotaged(tmp_path, "disk")
    assert code == 1
    assert "No space left on device" in output
    assert not (tmp_path / SHARD / "rows.zip").exists()
    snakemake(tmp_path, CONFIG, TARGET)
    assert (tmp_path / TARGET).read_text() == (undisturbed / TARGET).read_text()
    assert finished == {
        name: (tmp_path / SHARD / f"{name}.zip").stat().st_mtime_ns for name in finished
    }
    assert not list(tmp_path.rglob("*.part*"))
    statuses = sorted(run.info.status for run in job_runs(f"sqlite:///{tmp_path}/out/mlflow.db"))
    assert statuses == ["FINISHED"] * 5 + ["KILLED"] * 3


@pytest.fixture(scope="module")
def _selected_once(tmp_path_factory):
    folder = tmp_path_factory.mktemp("selected")
    snakemake(folder, CONFIG, f"{SHARD}/selected.zip")
    return folder


@pytest.fixture
def selected(_selected_once, tmp_path):
    """A copy of a run that has finished its first job."""
    return shutil.copytree(_selected_once, tmp_path / "run")


def test_a_killed_run_resumes_and_repeats_no_finished_job(selected):
    output, code = sabotaged(selected, "writing")
    assert code == -signal.SIGKILL, output
    paths = [selected / SHARD / f"{name}.zip" for name in ("selected", "samples", "flows")]
    finished = [path.stat().st_mtime_ns for path in paths]
    assert not (selected / SHARD / "rows.zip").exists()
    snakemake(selected, CONFIG, TARGET)
    assert (selected / TARGET).read_text().count("flow") > 3
    assert [path.stat().st_mtime_ns for path in paths] == finished
    assert not list(selected.rglob("*.part*"))
    statuses = sorted(run.info.status for run in job_runs(f"sqlite:///{selected}/out/mlflow.db"))
    assert statuses == ["FINISHED"] * 5 + ["KILLED"]
    everything = runs(f"sqlite:///{selected}/out/mlflow.db")[1]
    whole_runs = [run for run in everything if run.data.tags["stage"] == "workflow"]
    assert sorted(run.info.status for run in whole_runs) == ["FINISHED", "FINISHED", "KILLED"]


@pytest.mark.parametrize("fault", ["memory", "interrupt"])
def test_the_progress_display_says_that_a_job_was_stopped(selected, fault):
    output, code = sabotaged(selected, fault, "--logger", "rich")
    assert code == 1
    assert "interrupted or killed" in output
    assert "Traceback" not in output


@pytest.mark.parametrize("foreign", [False, True])
def test_a_damaged_intermediate_file_is_named(selected, foreign):
    path, other = selected / SHARD / "selected.zip", "other/work/polynomial/0/selected.zip"
    if foreign:  # a sound file of the right kind, from a run with another seed
        snakemake(selected, CONFIG | {"outdir": "other", "seed": 1}, other)
    path.write_bytes((selected / other).read_bytes() if foreign else path.read_bytes()[:200])
    output = snakemake(selected, CONFIG, TARGET, ok=False)
    assert f"{SHARD}/selected.zip {'belongs to another' if foreign else 'is truncated'}" in output


@pytest.mark.long
def test_records_wait_for_a_server_that_is_down(tmp_path):
    with socket.socket() as spare:
        spare.bind(("127.0.0.1", 0))
        port = spare.getsockname()[1]
    env = {"MLFLOW_TRACKING_URI": f"http://127.0.0.1:{port}"}
    assert "They are kept" in snakemake(tmp_path, CONFIG, f"{SHARD}/selected.zip", env=env)
    (record,) = (
        path for path in listed(tmp_path / "out", "pending") if '"code"' in path.read_text()
    )
    assert json.loads(record.read_text())["status"] == "FINISHED"
    server = subprocess.Popen(
        [
            sys.executable,
            "-m",
            "mlflow",
            "server",
            "--port",
            str(port),
            "--workers",
            "1",
            "--backend-store-uri",
            "sqlite:///server.db",
        ],
        cwd=tmp_path,
        start_new_session=True,
        env=os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"},
    )
    try:
        for _ in range(240):
            try:
                urllib.request.urlopen(f"http://127.0.0.1:{port}/health").close()
                break
            except OSError:
                time.sleep(0.5)
        saved = record.read_text()
        snakemake(tmp_path, CONFIG, "analyses", env=env)  # nothing to compute
        assert not listed(tmp_path / "out", "pending")
        record.write_text(saved)  # as if the uploader had died before it could move the record
        subprocess.run(
            [sys.executable, "-m", "flowcarve", "track", "out"],
            cwd=tmp_path,
            env=os.environ | env,
            check=True,
        )
        (run,) = job_runs(env["MLFLOW_TRACKING_URI"])
        assert run.info.run_name == "select polynomial 0"
        assert run.info.status == "FINISHED"
    finally:
        os.killpg(server.pid, signal.SIGKILL)
        server.wait()
