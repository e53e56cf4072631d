"""The analysis of a table file, as the command line and the workflow both run it."""

import importlib
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from flowcarve.api.arguments import read_arguments
from flowcarve.api.functions import infer
from flowcarve.core.errors import FlowcarveError
from flowcarve.report.text_tables import write_csv
from flowcarve.result.regression import Result
from flowcarve.selection.names import from_text


def find_selector(text: str) -> Any:
    """A built-in's name, `module:name` or `path/to/file.py:name`. Importing runs that module."""
    source, _, name = text.rpartition(":")
    if not source:
        return from_text(text) or text
    folder, module = Path(), source
    if source.endswith(".py"):
        folder, module = Path(source).parent, Path(source).stem
    sys.path.insert(0, str(folder.resolve()))  # stays, for the workers import the module too
    try:
        return getattr(importlib.import_module(module), name)
    except Exception as error:
        raise FlowcarveError(
            f"The selector {text} cannot be imported: {type(error).__name__}: {error}"
        ) from error


def analyse_file(
    file: Path | str,
    response: str | None = None,
    select: str = "",
    predictors: Sequence[str] = (),
    **options: Any,
) -> Result:
    """Analyse a table file. The arguments are the command's flags."""
    selector = find_selector(select)
    table, wanted, options = read_arguments(file, response, predictors, **options)
    return infer(table, wanted, selector, **options)


def write_outputs(result: Result, folder: Path) -> None:
    result.save(folder / "result.zip")
    write_csv(folder / "table.csv", result.table)
    write_csv(folder / "terms.csv", result.terms)
    result.report(folder / "report.html")
