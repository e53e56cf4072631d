"""From the command's flags and a file to the arguments of `infer`.

This imports none of the statistics, so a file that is past a limit is refused in little memory.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from flowcarve.core.errors import FlowcarveError
from flowcarve.data.files.cells import TableFile
from flowcarve.data.files.tables import read_table
from flowcarve.data.formula import Formula
from flowcarve.data.listed_values import ListedValues
from flowcarve.data.table import Roles, Specification

LISTS_OF_VALUES = "missing_values", "real_values"


def read_arguments(
    file: Path | str,
    response: str | None = None,
    predictors: Sequence[str] = (),
    *,
    formula: str | None = None,
    text: Sequence[str] = (),
    event: str | None = None,
    entry: str | None = None,
    trials: str | None = None,
    exposure: str | None = None,
    **options: Any,
) -> tuple[TableFile, Specification, dict[str, Any]]:
    """Return what `infer` takes for these flags: the table, its columns' parts, and options."""
    wanted = Specification(None, response, predictors, event, entry, trials, text, bool(exposure))
    if exposure and options.get("offset"):
        raise FlowcarveError("Give offset or exposure, and not both.")
    options["offset"] = exposure or options.get("offset")
    if formula is None:
        options["family"] = _family_of_flags(wanted, options.get("family"))
    else:
        _check_beside_formula(wanted, options.pop("intercept", True))
        wanted = replace(wanted, formula=Formula.of(formula, options.get("family")))
    expected = wanted.formula.left_words() if wanted.formula else [str(response)]
    table = read_table(Path(file), expected)
    wanted = replace(wanted, predictors=_listed(predictors, table), text=_listed(text, table))
    for name in ("keep", "strata", "absorb"):
        options[name] = _listed(options.get(name) or (), table) or None
    for name in LISTS_OF_VALUES:
        options[name] = values_by_column(options.get(name))
    if wanted.formula:
        options = wanted.formula.with_options(options)
    elif options["keep"]:
        options["keep"] = [table.find(name, "keep") for name in options["keep"]]
    options["family"] = options.get("family") or _family_of_column(table, wanted, options)
    return table, wanted, options


def _check_beside_formula(wanted: Specification, intercept: bool) -> None:
    names = ("response", "predictors", "event", "entry", "trials")
    given = [name for name in names if getattr(wanted, name)] + ["no intercept"] * (not intercept)
    for name in given:
        raise FlowcarveError(f"formula cannot be combined with {name}: say that in it.")


def _family_of_flags(wanted: Specification, family: str | None) -> str | None:
    """Return the family, if it is given or the flags imply it."""
    if wanted.response is None:
        raise FlowcarveError("Give the response's column (--response), or a formula (--formula).")
    if wanted.trials and (wanted.event or wanted.entry):
        raise FlowcarveError("trials cannot be combined with event or entry.")
    if wanted.entry and not wanted.event:
        raise FlowcarveError("entry is for survival times: give event too.")
    for name, own in (("event", "cox"), ("trials", "binomial")):
        if getattr(wanted, name) and (family := family or own) != own:
            raise FlowcarveError(f'{name} is for family="{own}", and not for "{family}".')
    return family


def _family_of_column(table: TableFile, wanted: Specification, options: dict[str, Any]) -> str:
    """Return "binomial" if the response is one column of classes, and otherwise "gaussian"."""
    if not wanted.formula:
        name = table.find(str(wanted.response), "response")
    elif (name := wanted.formula.left.strip("`")) not in table.names:
        return "gaussian"
    missing = ListedValues.of(options["missing_values"], "missing_values", table.names)
    roles = Roles(text=[table.find(each, "text") for each in wanted.text], missing=missing)
    return "binomial" if table.holds_classes(name, roles) else "gaussian"


def _listed(names: Sequence[str], table: TableFile) -> list[str]:
    """A comma separates names, unless it is part of a column's, or within a term's brackets."""
    parts = ([name] if name in table.cells else re.split(r",(?![^()]*\))", name) for name in names)
    return [name for part in parts for name in part]


def values_by_column(given: Any) -> Any:
    """Return flags such as "-99" and "age=998,999" as a dict. A config may give one itself."""
    if not given or isinstance(given, Mapping):
        return given or None
    by_column: dict[str | None, list[str]] = {}
    for flag in map(str, given):
        name, _, values = flag.rpartition("=")
        # A label may have a comma in it, so the whole text is listed beside its parts.
        by_column.setdefault(name.strip() or None, []).extend([values, *values.split(",")])
    return by_column
