"""A user's analysis as an MLflow run."""

import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from flowcarve import __version__
from flowcarve.analysis import summary
from flowcarve.analysis.result import Result
from flowcarve.io.storage import PathLike
from flowcarve.io.text_tables import write_csv
from flowcarve.tracking.courier import deliver
from flowcarve.tracking.curves import log_curves
from flowcarve.tracking.records import Record, recording


def log_result(record: Record, result: Result) -> None:
    details, table = result.details, result.table
    record.params |= {
        name: getattr(details, name)
        for name in ("method", "event", "sigma", "randomize", "rows", "columns", "robust")
    }
    record.tags |= {
        "sha256 data": details.data_sha256,
        "warning": " ".join(summary.warnings(result)) or "none",
    }
    record.log({"terms": len(table), "flagged": (table.status != "ok").sum()})
    for row in table.head(100).itertuples():
        record.log(
            {
                f"{row.term} {name}": getattr(row, name)
                for name in ("estimate", "p_value", "p_error")
            }
        )
    if details.training:
        log_curves(record, [details.training])
    if details.method == "flow" and len(table):
        record.log(table.iloc[0][["calibration", "normality", "acceptance_rate"]].to_dict())


def tracked(folder: PathLike, params: dict[str, Any], run: Callable[[], Result]) -> Result:
    record = Record("analyses", "infer", params, {"version": __version__})
    try:
        with tempfile.TemporaryDirectory() as scratch, recording(Path(folder), record):
            result = run()
            log_result(record, result)
            table, page = Path(scratch, "table.csv"), Path(scratch, "report.html")
            write_csv(table, result.table)
            result.report(page)
            record.artifacts += [str(table), str(page)]
    finally:
        if problem := deliver(Path(folder)):
            warnings.warn(problem, stacklevel=3)
    return result
