"""Read or download the cells, and keep the scaled expression of the two classes."""

import sys
from pathlib import Path

from flowcarve import storage
from flowcarve.data import cells, download
from flowcarve.data.labels import read_labels
from flowcarve.data.tables import find_name
from flowcarve.errors import FlowcarveError
from flowcarve.jobs.job import Job
from flowcarve.tracking.records import digest

STAND_IN = "stand-in: scanpy's pbmc68k_reduced, not the paper's data"


def run(job: Job) -> None:
    settings = job.settings
    counts, labels = settings["counts"], settings["labels"]
    if counts == "stand-in":
        matrix, source = cells.stand_in(), STAND_IN
    elif counts == "paper":
        where = settings["download"]
        path, labels = download.fetch(
            where["url"], Path(where["folder"]), where["counts_sha256"], where["labels_sha256"]
        )
        job.record.tags |= {"sha256 counts": digest(path), "sha256 labels": digest(labels)}
        matrix, source = (
            cells.read_counts(path),
            "the paper's data: 10x Genomics 5k Human Donor1 PBMC",
        )
    else:
        matrix, source = cells.read_counts(Path(counts)), Path(counts).name
    if labels:
        column = read_labels(Path(labels), settings["label_column"])
    elif matrix.obs.shape[1]:
        column = matrix.obs[
            find_name(
                settings["label_column"], matrix.obs.columns, "column of the cells' annotations"
            )
        ]
    else:
        raise FlowcarveError(f"{counts} holds no labels: set pbmc.labels to a table of them.")
    first, second = map(str, settings["classes"])
    data = cells.prepare(matrix, column, (first, second))
    storage.save(
        job.outputs["data"], "cells", data | {"source": source, "is_papers": counts == "paper"}
    )
    job.record.tags |= {"data": source, "warning": " ".join(data["notes"]) or "none"}
    for note in data["notes"]:
        print(f"flowcarve: {note}", file=sys.stderr)
    job.record.log(
        {
            "cells": len(data["labels"]),
            "genes": data["expression"].shape[1],
            "unlabelled": data["unlabelled"],
        }
    )
