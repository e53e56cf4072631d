"""Read or download the cells, and keep the scaled expression of the two classes."""

import sys
from dataclasses import replace
from pathlib import Path

from flowcarve.errors import FlowcarveError
from flowcarve.io import download, storage
from flowcarve.io.counts import read_counts
from flowcarve.io.labels import read_labels
from flowcarve.io.tables import find_name
from flowcarve.jobs.job import Job
from flowcarve.jobs.settings import Counts
from flowcarve.studies import cells
from flowcarve.tracking.records import digest

STAND_IN = "stand-in: scanpy's pbmc68k_reduced, not the paper's data"


def run(job: Job[Counts]) -> None:
    settings = job.settings
    counts = settings.counts
    labels: str | Path | None = settings.labels
    if counts == "stand-in":
        matrix, source = cells.stand_in(), STAND_IN
    elif counts == "paper":
        where = settings.download
        assert where  # the schema requires it
        path, labels = download.fetch(
            where["url"], Path(where["folder"]), where["counts_sha256"], where["labels_sha256"]
        )
        job.record.tags |= {"sha256 counts": digest(path), "sha256 labels": digest(labels)}
        matrix, source = (
            read_counts(path),
            "the paper's data: 10x Genomics 5k Human Donor1 PBMC",
        )
    else:
        matrix, source = read_counts(Path(counts)), Path(counts).name
    if labels:
        column = read_labels(Path(labels), settings.label_column)
    elif matrix.obs.shape[1]:
        column = matrix.obs[
            find_name(settings.label_column, matrix.obs.columns, "column of the cells' annotations")
        ]
    else:
        raise FlowcarveError(f"{counts} holds no labels: set pbmc.labels to a table of them.")
    first, second = map(str, settings.classes)
    data = cells.prepare(matrix, column, (first, second))
    data = replace(data, source=source, is_papers=counts == "paper")
    storage.save(job.outputs["data"], "cells", vars(data))
    job.record.tags |= {"data": source, "warning": " ".join(data.notes) or "none"}
    for note in data.notes:
        print(f"flowcarve: {note}", file=sys.stderr)
    job.record.log(
        {
            "cells": len(data.labels),
            "genes": data.expression.shape[1],
            "unlabelled": data.unlabelled,
        }
    )
