"""Copy a run's figures and tables, with their provenance, to the folder that is committed."""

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
from flowcarve.tracking.records import Record, digest, listed

PACKAGES = "numpy scipy numba scikit-learn torch pytorch-lightning scanpy snakemake mlflow"


def run(job: Job[Publication]) -> None:
    outdir = Path(job.settings.config["outdir"])
    publish(job, {str(path.relative_to(outdir)): path for path in job.inputs["files"]})


def publish(job: Job[Publication], files: dict[str, Path]) -> None:
    """`files` go by their published names. The provenance gets the name of the rule's receipt."""
    config = job.settings.config
    outdir, published = Path(config["outdir"]), Path(config["published"])
    records = map(Record.read, listed(outdir, "pending", "delivered"))
    latest = {r.name: r for r in sorted(records, key=lambda r: r.ended) if r.status == "FINISHED"}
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
        "jobs": {
            name: {"code": r.tags["code"], "seconds": round(r.ended - r.started, 1)}
            | {key: round(value) for key, value, _ in r.metrics if key == "peak_memory_mb"}
            for name, r in sorted(latest.items())
        },
    }
    for name, path in files.items():
        with storage.atomic(published / name) as scratch:
            shutil.copyfile(path, scratch)
    for path in (published / job.outputs["receipt"].name, job.outputs["receipt"]):
        storage.write_text(path, json.dumps(provenance, indent=1) + "\n")
    job.show_outputs()


def current_commit(short: bool = False) -> str | None:
    """The commit that this code is from, marked if it has been edited; None outside a checkout."""
    root = Path(__file__).parents[4]
    if not (root / ".git").exists() or not shutil.which("git"):
        return None

    def git(*arguments: str) -> str:
        done = subprocess.run(["git", *arguments], cwd=root, capture_output=True, text=True)
        return done.stdout.strip()

    edited = git("status", "--porcelain", "src", "workflow", "Snakefile")
    return git("rev-parse", "HEAD")[: 7 if short else None] + ("-edited" if edited else "")
