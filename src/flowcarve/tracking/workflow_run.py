"""The record of one whole run of the workflow, under which MLflow nests that run's jobs.

It holds the config, the version of the code, the headline metrics, the figures and the tables. All
such runs are in one experiment, so that MLflow can compare them.
"""

import time
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from flowcarve import __version__
from flowcarve.core.storage import write_text
from flowcarve.tracking.records import Record, close, folder, makers, read_all

EXPERIMENT = "workflow"  # MLflow nests a run only under one of the same experiment
POINTER = "workflow-run"  # the file, among the records, with the id of the run that is under way
HEADLINES = "tables/claims.csv"  # the job that writes this also logs the headline metrics
SHOWN = "figures/*.png", "tables/*.md", "tables/*.csv", "summary.csv"  # attached to the run
OF_ONE_JOB = "duration_seconds", "peak_memory_mb"  # metrics that say nothing of the whole run


def start(outdir: Path, config: Mapping[str, Any], commit: str | None) -> Record:
    """Return the record of a run that begins, and leave its id where its jobs will find it."""
    tags = {"stage": "workflow", "outdir": str(outdir), "version": __version__}
    if commit:
        tags["commit"] = commit
    name = f"{outdir.name}, seed {config['seed']}, {config['recipe']} recipe"
    record = Record(EXPERIMENT, name, dict(_flattened(config)), tags)
    record.write(folder(outdir, "running"))
    write_text(folder(outdir, POINTER), record.id)
    return record


def under_way(outdir: str | Path) -> str:
    """Return the id of the run that is under way in this folder, or "" if there is none."""
    pointer = folder(outdir, POINTER)
    return pointer.read_text(encoding="utf-8") if pointer.exists() else ""


def finish(outdir: Path, record: Record, succeeded: bool, current: Iterable[str]) -> None:
    """End the run's record. A run that started no job leaves none.

    `current` lists the files that the run made or found up to date, as paths within `outdir`. Only
    those are attached, since any other may come from another config.
    """
    folder(outdir, POINTER).unlink(missing_ok=True)
    records = read_all(outdir)
    if not any(each.parent == record.id for each in records):
        (folder(outdir, "running") / f"{record.id}.json").unlink(missing_ok=True)
        return
    shown = sorted(name for name in current if any(map(Path(name).match, SHOWN)))
    record.artifacts = [str(outdir / name) for name in shown if (outdir / name).exists()]
    headlines = makers(records, time.time()).get(HEADLINES)
    if headlines and HEADLINES in shown:
        record.metrics += [each for each in headlines.metrics if each[0] not in OF_ONE_JOB]
    record.status = "FINISHED" if succeeded else "FAILED"
    close(outdir, record)


def _flattened(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each value of a nested config, under a name such as "studies.pcr.replicates"."""
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
