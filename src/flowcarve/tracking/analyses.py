"""The tracking of a user's analysis as an MLflow run.

The analysis fills a `Record` with its parameters, tags, metrics and files. The record is written to
a folder, from which the uploader sends it to MLflow.
"""

import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from flowcarve import __version__
from flowcarve.core.storage import PathLike
from flowcarve.report import cluster_summary, summary
from flowcarve.report.text_tables import write_csv
from flowcarve.result.clusters import ClusterResult
from flowcarve.result.markers import Markers
from flowcarve.result.regression import Result
from flowcarve.tracking.records import Record, recording
from flowcarve.tracking.uploader import deliver

AnyResult = TypeVar("AnyResult", Result, ClusterResult, Markers)
# The fields of a result's details that are logged as the run's parameters.
PARAMS = (
    "method", "event", "sigma", "randomize", "rows", "columns", "robust", "target", "hybrid",
    "weights", "strata", "absorbed", "imputations", "imputed", "groups",
)  # fmt: skip
CLUSTER_PARAMS = "clusterer", "components", "sigma", "randomize", "rows", "columns"
MOST_LOGGED_ROWS = 100  # of a table: later rows get no metrics of their own


def log_table(record: Record, table: pd.DataFrame, columns: tuple[str, ...]) -> None:
    """Log the count of flagged rows, these columns of each row, and any flow's diagnostics."""
    record.log({"flagged": (table.status != "ok").sum()})
    for row in table.head(MOST_LOGGED_ROWS).to_dict("records"):
        record.log({f"{row['term']} {name}": row[name] for name in columns})
    if "calibration" in table:  # a flow was trained
        record.log(table.iloc[0][["calibration", "normality", "acceptance_rate"]].to_dict())


def log_result(record: Record, result: Result) -> None:
    """Log a result's settings, its warnings, its table, and any flow's training curves."""
    details = result.details
    warning = " ".join(summary.warnings(result._findings))
    record.params |= {name: getattr(details, name) for name in PARAMS}
    record.tags |= {"sha256 data": details.data_sha256, "warning": warning or "none"}
    record.log({"terms": len(result.table)})
    log_table(record, result.table, ("estimate", "p_value", "p_error"))
    if details.training:
        record.log_training(details.training)


def log_clusters(record: Record, result: ClusterResult) -> None:
    """Log a clustering's settings, its warnings, and the p-values of its pairs of clusters."""
    details = result.details
    warning = " ".join(cluster_summary.warnings(result._findings))
    record.params |= {name: getattr(details, name) for name in CLUSTER_PARAMS}
    record.tags |= {"sha256 data": details.data_sha256, "warning": warning or "none"}
    record.log({"clusters": len(result.names), "flagged": (result.pairs.status != "ok").sum()})
    pairs = result.pairs.head(MOST_LOGGED_ROWS)
    record.log({f"{row.a} and {row.b} p_value": row.p_value for row in pairs.itertuples()})


def log_markers(record: Record, markers: Markers) -> None:
    """Log the settings of a search for marker genes, its notes, and each cluster's markers."""
    findings = markers._findings
    record.params |= dict(findings.params) | record.params
    record.tags["warning"] = " ".join(findings.notes)
    counts = findings.markers.cluster.value_counts().head(MOST_LOGGED_ROWS)
    record.log({"clusters": markers.labels.nunique(), "markers": len(findings.markers)})
    record.log({f"cluster {name} markers": count for name, count in counts.items()})


def tracked(folder: PathLike, params: dict[str, Any], run: Callable[[], AnyResult]) -> AnyResult:
    """Return `run()`, and keep an MLflow run of it in the folder, with its table and its page.

    A call that fails is recorded too. If the record cannot be delivered, a warning says why.
    """
    record = Record("analyses", "infer", params, {"version": __version__})
    try:
        with tempfile.TemporaryDirectory() as scratch, recording(Path(folder), record):
            result = run()
            if isinstance(result, ClusterResult):
                log_clusters(record, result)
            elif isinstance(result, Markers):
                log_markers(record, result)
            else:
                log_result(record, result)
            table_path = Path(scratch, "table.csv")
            page_path = Path(scratch, "report.html")
            write_csv(table_path, result.table)
            result.report(page_path)
            record.artifacts += [str(table_path), str(page_path)]
    finally:
        problem = deliver(Path(folder))
        if problem:
            warnings.warn(problem, stacklevel=3)
    return result
