"""A user's analysis as an MLflow run."""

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
from flowcarve.result.regression import Result
from flowcarve.tracking.records import Record, log_curves, recording
from flowcarve.tracking.uploader import deliver

AnyResult = TypeVar("AnyResult", Result, ClusterResult)
PARAMS = (
    "method", "event", "sigma", "randomize", "rows", "columns", "robust", "target", "hybrid",
    "weights", "strata", "absorbed",
)  # fmt: skip
CLUSTER_PARAMS = "clusterer", "components", "sigma", "randomize", "rows", "columns"


def log_table(record: Record, table: pd.DataFrame, columns: tuple[str, ...]) -> None:
    record.log({"flagged": (table.status != "ok").sum()})
    for row in table.head(100).to_dict("records"):
        record.log({f"{row['term']} {name}": row[name] for name in columns})
    if "calibration" in table:  # a flow was trained
        record.log(table.iloc[0][["calibration", "normality", "acceptance_rate"]].to_dict())


def log_result(record: Record, result: Result) -> None:
    details, warning = result.details, " ".join(summary.warnings(result._findings))
    record.params |= {name: getattr(details, name) for name in PARAMS}
    record.tags |= {"sha256 data": details.data_sha256, "warning": warning or "none"}
    record.log({"terms": len(result.table)})
    log_table(record, result.table, ("estimate", "p_value", "p_error"))
    if details.training:
        log_curves(record, [details.training])


def log_clusters(record: Record, result: ClusterResult) -> None:
    details, warning = result.details, " ".join(cluster_summary.warnings(result._findings))
    record.params |= {name: getattr(details, name) for name in CLUSTER_PARAMS}
    record.tags |= {"sha256 data": details.data_sha256, "warning": warning or "none"}
    record.log({"clusters": len(result.names), "flagged": (result.pairs.status != "ok").sum()})
    record.log(
        {f"{row.a} and {row.b} p_value": row.p_value for row in result.pairs.head(100).itertuples()}
    )


def tracked(folder: PathLike, params: dict[str, Any], run: Callable[[], AnyResult]) -> AnyResult:
    record = Record("analyses", "infer", params, {"version": __version__})
    try:
        with tempfile.TemporaryDirectory() as scratch, recording(Path(folder), record):
            result = run()
            if isinstance(result, ClusterResult):
                log_clusters(record, result)
            else:
                log_result(record, result)
            table, page = Path(scratch, "table.csv"), Path(scratch, "report.html")
            write_csv(table, result.table)
            result.report(page)
            record.artifacts += [str(table), str(page)]
    finally:
        if problem := deliver(Path(folder)):
            warnings.warn(problem, stacklevel=3)
    return result
