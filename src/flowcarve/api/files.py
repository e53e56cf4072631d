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
    """Return the selector that the text names: a built-in, `module:name` or `path/to/file.py:name`.

    A module is imported, which runs its code. Text that has no module and names no built-in
    procedure is returned unchanged, as the name of a clusterer is.
    """
    source, _, name = text.rpartition(":")
    if not source:
        return from_text(text) or text
    folder = Path()
    module = source
    if source.endswith(".py"):
        folder = Path(source).parent
        module = Path(source).stem
    # The folder stays on the path, because the workers import the module too.
    sys.path.insert(0, str(folder.resolve()))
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
    """Return the result of `infer` on a table file. The arguments are the command's flags."""
    selector = find_selector(select)
    table, specification, options = read_arguments(file, response, predictors, **options)
    return infer(table, specification, selector, **options)


def write_outputs(result: Result, folder: Path) -> None:
    """Write the saved result, its two tables and its HTML page into the folder."""
    result.save(folder / "result.zip")
    write_csv(folder / "table.csv", result.table)
    write_csv(folder / "terms.csv", result.terms)
    result.report(folder / "report.html")
