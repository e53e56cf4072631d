"""The analysis of a table file, as the command line and the workflow both run it."""

import importlib
import os
import sys
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from pandas.api import types

from flowcarve.analysis.result import Result
from flowcarve.api import infer, infer_estimates
from flowcarve.data.formula import Formula
from flowcarve.errors import FlowcarveError
from flowcarve.io.analysis_file import Named, read_analysis
from flowcarve.io.estimates_file import read_estimates
from flowcarve.io.text_tables import write_csv
from flowcarve.selection.names import from_text

READING = *(each.name for each in fields(Named)), "drop_missing"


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
    *,
    formula: str | None = None,
    family: str | None = None,
    intercept: bool = True,
    **options: Any,
) -> Result:
    """`options` are those of `infer`, and those of `read_analysis`, which name columns."""
    reading = {name: options.pop(name) for name in READING if name in options}
    wanted: str | Formula | None = response
    if formula is not None:
        others: dict[str, Any] = {"response": response, "predictors": predictors}
        others |= {name: reading.get(name) for name in ("event", "entry", "trials")}
        others["no intercept"] = not intercept
        for other, given in others.items():
            if given:
                raise FlowcarveError(f"formula cannot be combined with {other}: say that in it.")
        wanted = Formula.of(formula).for_family(family)
        family = family or wanted.family
    for name, own in (("event", "cox"), ("trials", "binomial")):
        if reading.get(name) and (family := family or own) != own:
            raise FlowcarveError(f'{name} is for family="{own}", and not for "{family}".')
    if wanted is None:
        raise FlowcarveError("Give the response's column (--response), or a formula (--formula).")
    selector = find_selector(select)
    fills_gaps = hasattr(selector, "fit")
    data = read_analysis(
        Path(file), wanted, predictors, keep_missing=fills_gaps, family=family, **reading
    )
    options |= data.options | {"intercept": intercept and data.intercept}
    family = family or ("gaussian" if types.is_numeric_dtype(data.y) else "binomial")
    return infer(data.X, data.y, selector, family, **options)


def analyse_estimates_file(
    file: Path,
    estimate: str,
    error: str,
    select: str,
    name: str | None,
    drop_missing: bool,
    **options: Any,
) -> Result:
    """`options` are those of `infer_estimates`."""
    selector = find_selector(select) if ":" in select else select
    estimates, variances, notes = read_estimates(file, estimate, error, name, drop_missing)
    result = infer_estimates(estimates, variances, selector, **options)
    return replace(result, details=result.details.with_notes(*notes))


def check_outputs(folder: Path, others: Sequence[Path], inputs: Sequence[Path | None]) -> None:
    """Before any work: each output can be written, and replaces no input and no other output."""
    outputs = [path.resolve() for path in (folder / "table.csv", folder / "terms.csv", *others)]
    for place in (folder, *(path.parent for path in others)):
        nearest = next(each for each in (place, *place.resolve().parents) if each.exists())
        if not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise FlowcarveError(f"Cannot write to {place}: {nearest} is not a writable folder.")
    for given in filter(None, inputs):
        if given.resolve() in outputs:
            raise FlowcarveError(
                f"The output would replace {given}. Choose another --out or --export."
            )
    if len(set(outputs)) < len(outputs):
        raise FlowcarveError("Two outputs would have the same name. Choose another --export.")


def write_outputs(result: Result, folder: Path) -> None:
    result.save(folder / "result.zip")
    write_csv(folder / "table.csv", result.table)
    write_csv(folder / "terms.csv", result.terms)
    result.report(folder / "report.html")
