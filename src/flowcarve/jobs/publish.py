"""Copy a run's figures and tables, with their provenance, to the folder that is committed."""

import json
import os
import platform
import shutil
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

from flowcarve import __version__, storage
from flowcarve.jobs.job import Job
from flowcarve.tracking.records import Record, digest, listed

PACKAGES = (
    "numpy",
    "scipy",
    "numba",
    "scikit-learn",
    "torch",
    "pytorch-lightning",
    "scanpy",
    "snakemake",
    "mlflow",
)


def run(job: Job) -> None:
    """The accuracy benchmark's outputs are copied too, if the run has them."""
    config = job.settings["config"]
    outdir, published = Path(config["outdir"]), Path(config["published"])
    files = {
        str(path.relative_to(outdir)): path
        for path in [*job.inputs["files"], *sorted(outdir.glob("*/accuracy.*"))]
        if path.parent.name != "logs"
    }
    records = [
        Record.read(path) for state in ("pending", "delivered") for path in listed(outdir, state)
    ]
    latest = {r.name: r for r in sorted(records, key=lambda r: r.ended) if r.status == "FINISHED"}
    provenance = {
        "format_version": storage.FORMAT_VERSION,
        "flowcarve": __version__,
        "published": datetime.now(UTC).date().isoformat(),
        "machine": {
            "system": platform.system(),
            "cores": os.cpu_count(),
            "python": platform.python_version(),
        },
        "packages": {name: metadata.version(name) for name in PACKAGES},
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
    for path in (published / "provenance.json", job.outputs["receipt"]):
        storage.write_text(path, json.dumps(provenance, indent=1) + "\n")
    job.show_outputs()
