"""The job that copies a run's figures and tables to the folder that is committed.

Beside them goes their provenance: a JSON file with the commit, the machine, the versions of the
packages, the config, each file's hash, and each job's time and memory.
"""

import json
import os
import shutil
import subprocess
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from platform import python_version, system

from flowcarve import __version__
from flowcarve.core import storage
from flowcarve.paper.jobs.job import Job
from flowcarve.paper.jobs.settings import Publication
from flowcarve.tracking.records import Record, digest, read_all

# The packages whose versions the provenance lists.
PACKAGES = "numpy scipy numba scikit-learn torch pytorch-lightning scanpy snakemake mlflow"


def run(job: Job[Publication]) -> None:
    """Publish the job's input files, under the paths that they have within the output folder."""
    outdir = Path(job.settings.config["outdir"])
    publish(job, {str(path.relative_to(outdir)): path for path in job.inputs["files"]})


def publish(job: Job[Publication], files: dict[str, Path]) -> None:
    """Copy `files` to the published folder, each under its key, and write their provenance.

    The provenance is published under the name of the rule's output `receipt`. It is written there
    too, which tells Snakemake that the job is done.
    """
    config = job.settings.config
    outdir = Path(config["outdir"])
    published = Path(config["published"])
    oldest_first = sorted(read_all(outdir), key=lambda record: record.ended)
    jobs = (record for record in oldest_first if "code" in record.tags)  # not flows, or whole runs
    latest = {record.name: record for record in jobs if record.status == "FINISHED"}
    machine = {"system": system(), "cores": os.cpu_count(), "python": python_version()}
    provenance = {
        "format_version": storage.FORMAT_VERSION,
        "flowcarve": __version__,
        "commit": current_commit(),
        "published": datetime.now(UTC).date().isoformat(),
        "machine": machine,
        "packages": {name: metadata.version(name) for name in PACKAGES.split()},
        "config": config,
        "sha256": {name: digest(path) for name, path in files.items()},
        "jobs": {name: _describe_job(record) for name, record in sorted(latest.items())},
    }
    for name, path in files.items():
        with storage.atomic(published / name) as scratch:
            shutil.copyfile(path, scratch)
    for path in (published / job.outputs["receipt"].name, job.outputs["receipt"]):
        storage.write_text(path, json.dumps(provenance, indent=1) + "\n")
    job.show_outputs()


def current_commit(short: bool = False) -> str | None:
    """Return the commit that this code is from, with "-edited" after it if the code has changed.

    The result is None outside a checkout, or without git.
    """
    root = Path(__file__).parents[4]
    if not (root / ".git").exists() or not shutil.which("git"):
        return None

    def git(*arguments: str) -> str:
        process = subprocess.run(["git", *arguments], cwd=root, capture_output=True, text=True)
        return process.stdout.strip()

    edits = git("status", "--porcelain", "src", "workflow", "Snakefile")
    commit = git("rev-parse", "HEAD")
    if short:
        commit = commit[:7]
    return f"{commit}-edited" if edits else commit


def _describe_job(record: Record) -> dict[str, str | float]:
    """Return a job's entry in the provenance: the hash of its code, its time and its memory."""
    entry: dict[str, str | float] = {
        "code": record.tags["code"],
        "seconds": round(record.ended - record.started, 1),
    }
    for key, value, _ in record.metrics:
        if key == "peak_memory_mb":
            entry[key] = round(value)
    return entry
