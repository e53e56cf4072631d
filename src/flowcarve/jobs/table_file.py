"""The analysis of a table file, as the command line and the workflow both run it."""

import importlib
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pandas.api import types

from flowcarve.analysis.result import Result
from flowcarve.api import infer
from flowcarve.errors import FlowcarveError
from flowcarve.io.columns import read_analysis
from flowcarve.io.text_tables import write_csv


def find_selector(text: str) -> Any:
    """A built-in's name, `module:name` or `path/to/file.py:name`. Importing runs that module."""
    source, _, name = text.rpartition(":")
    if not source:
        return text
    folder, module = (
        (Path(source).parent, Path(source).stem) if source.endswith(".py") else (Path(), source)
    )
    sys.path.insert(0, str(folder.resolve()))  # stays, for the workers import the module too
    try:
        return getattr(importlib.import_module(module), name)
    except Exception as error:
        raise FlowcarveError(
            f"The selector {text} cannot be imported: {type(error).__name__}: {error}"
        ) from error


def analyse_file(
    file: Path | str,
    response: str,
    select: str,
    predictors: Sequence[str] = (),
    family: str | None = None,
    drop_missing: bool = False,
    **options: Any,
) -> Result:
    """Without `family`, a text or categorical response is binomial and a numeric one Gaussian."""
    selector = find_selector(select)
    may_impute = hasattr(selector, "fit")
    X, y, notes = read_analysis(
        Path(file), response, predictors, drop_missing=drop_missing, keep_missing=may_impute
    )
    text_columns = X.attrs.pop("text_columns")
    family = family or ("gaussian" if types.is_numeric_dtype(y) else "binomial")
    result = infer(X, y, selector, family, **options)
    notes += result.details.notes
    return replace(
        result, details=replace(result.details, notes=tuple(notes), text_columns=text_columns)
    )


def write_outputs(result: Result, folder: Path) -> None:
    result.save(folder / "result.zip")
    write_csv(folder / "table.csv", result.table)
    result.report(folder / "report.html")
