"""Delivery to MLflow: moved folders, refusals, secrets, and the caller's own settings."""

import http.server
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from helpers import runs

from flowcarve.cli import main
from flowcarve.tracking.records import Record, listed, recording
from flowcarve.tracking.stores import without_secrets
from flowcarve.tracking.uploader import deliver

TRACKED = """
import logging, os, sys, numpy as np, flowcarve
X, y = np.split(np.random.default_rng(0).standard_normal((30, 2)), 2, axis=1)
flowcarve.infer(X, y, "polynomial", track=sys.argv[1])
print([name for name in os.environ if "MLFLOW" in name], "mlflow" in sys.modules)
"""


def finish_job(outdir, name, **fields):
    artifact = outdir.parent / f"{name}.txt"
    artifact.write_text(name)
    with recording(outdir, Record("study", name, artifacts=[str(artifact)], **fields)):
        pass


@pytest.mark.slow
def test_a_refused_record_blocks_no_other_and_a_moved_folder_keeps_its_artifacts(tmp_path):
    old, new = tmp_path / "what? 100%25 #1", tmp_path / "new"
    finish_job(old, "refused", id="0", metrics=[("", 1.0, 0)])
    finish_job(old, "first", id="1")
    problem = deliver(old)
    assert "did not take 1 records" in problem
    assert "metric" in problem.lower()
    assert {path.name for path in tmp_path.iterdir() if path.suffix != ".txt"} == {old.name}
    listed(old, "pending")[0].unlink()
    shutil.move(old, new)
    finish_job(new, "second")
    assert deliver(new) is None
    assert not old.exists()
    shutil.move(new, tmp_path / "again")
    assert deliver(tmp_path / "again") is None  # with nothing to send, as `flowcarve ui` does
    client, found = runs(f"sqlite:///{tmp_path}/again/mlflow.db")
    finished = {r.info.run_name: r.info.run_id for r in found if r.info.status == "FINISHED"}
    assert set(finished) == {"first", "second"}
    for name, run in finished.items():
        assert [each.path for each in client.list_artifacts(run)] == [f"{name}.txt"]


class Unauthorised(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_error(401, "Wrong password hunter2")


@pytest.mark.slow
def test_a_refusal_gives_its_reason_and_no_password(tmp_path, monkeypatch):
    finish_job(tmp_path / "out", "job")
    with http.server.HTTPServer(("127.0.0.1", 0), Unauthorised) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        uri = f"http://me:hunter2@127.0.0.1:{server.server_port}"
        monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
        problem = deliver(tmp_path / "out")
        server.shutdown()
    assert "401" in problem
    assert "hunter2" not in problem
    monkeypatch.setenv("MLFLOW_TRACKING_URI", (tmp_path / "mlruns").as_uri())
    assert "filesystem" in deliver(tmp_path / "out")
    assert len(listed(tmp_path / "out", "pending")) == 1


@pytest.mark.parametrize(
    ("uri", "shown"),
    [
        ("https://me:p@ss%2Fw@host:80/x", "https://me:***@host:80/x"),
        ("https://t0ken@host", "https://***@host"),
        ("mysql://host/db?password=abc&x=1", "mysql://host/db?password=***&x=1"),
        ("http://127.0.0.1:5000", "http://127.0.0.1:5000"),
    ],
)
def test_secrets_are_hidden(uri, shown):
    assert without_secrets(uri, uri) == shown


@pytest.mark.parametrize("scheme", ["https", "postgresql"])
def test_ui_shows_no_password_and_puts_none_on_a_command_line(
    tmp_path, monkeypatch, capsys, scheme
):
    uri, real, commands = f"{scheme}://me:hunter2@127.0.0.1/runs", subprocess.Popen, []

    def echo(command, **options):
        commands.append(command)
        code = "import os; print(os.environ['MLFLOW_BACKEND_STORE_URI'])"
        return real([sys.executable, "-c", code], **options)

    (tmp_path / "records").mkdir()
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    monkeypatch.setattr(subprocess, "Popen", echo)
    main.app(["ui", str(tmp_path)], standalone_mode=False)
    said = "".join(capsys.readouterr())
    assert "me:***@127.0.0.1/runs" in said
    assert "hunter2" not in said + str(commands)


@pytest.mark.slow
def test_tracking_leaves_the_callers_mlflow_alone(tmp_path):
    env = {name: value for name, value in os.environ.items() if "MLFLOW" not in name}
    said = subprocess.check_output([sys.executable, "-c", TRACKED, tmp_path], env=env, text=True)
    assert said.strip() == "[] False"
    assert Path(tmp_path, "mlflow.db").exists()
    assert len(listed(tmp_path, "delivered")) == 1
