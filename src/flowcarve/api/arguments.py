"""The translation of the command's flags and a table file into the arguments of `infer`.

The file takes the place of X. A `Specification` takes the place of y: it says which columns are the
response and the predictors, by their names or by a formula. The other flags become options.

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

LISTS_OF_VALUES = "missing_values", "real_values"  # the options that list values by column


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
    """Return the file's table, the specification of its columns, and the options of `infer`.

    If no family is given, it is taken from the flags, the formula or the response's column.
    """
    specification = Specification(
        response=response,
        predictors=predictors,
        event=event,
        entry=entry,
        trials=trials,
        text=text,
        is_exposure=bool(exposure),
    )
    if exposure and options.get("offset"):
        raise FlowcarveError("Give offset or exposure, and not both.")
    options["offset"] = exposure or options.get("offset")
    if formula is None:
        options["family"] = _family_of_flags(specification, options.get("family"))
    else:
        _refuse_flags_beside_formula(specification, options.pop("intercept", True))
        specification = replace(specification, formula=Formula.of(formula, options.get("family")))

    parsed = specification.formula
    response_names = parsed.left_words() if parsed else [str(response)]
    table = read_table(Path(file), response_names)

    specification = replace(
        specification, predictors=_split_names(predictors, table), text=_split_names(text, table)
    )
    for name in ("keep", "strata", "absorb"):
        options[name] = _split_names(options.get(name) or (), table) or None
    for name in LISTS_OF_VALUES:
        options[name] = values_by_column(options.get(name))
    if parsed:
        options = parsed.with_options(options)
    elif options["keep"]:
        options["keep"] = [table.find(name, "keep") for name in options["keep"]]
    if not options.get("family"):
        options["family"] = _family_of_column(table, specification, options)
    return table, specification, options


def _refuse_flags_beside_formula(specification: Specification, intercept: bool) -> None:
    """Refuse a flag for anything that the formula itself should say."""
    flags = ("response", "predictors", "event", "entry", "trials")
    given = [flag for flag in flags if getattr(specification, flag)]
    if not intercept:
        given.append("no intercept")
    if given:
        raise FlowcarveError(f"formula cannot be combined with {given[0]}: say that in it.")


def _family_of_flags(specification: Specification, family: str | None) -> str | None:
    """Return the family that is given or that the flags imply, or None. Refuse any conflict."""
    if specification.response is None:
        raise FlowcarveError("Give the response's column (--response), or a formula (--formula).")
    if specification.trials and (specification.event or specification.entry):
        raise FlowcarveError(
            "trials cannot be combined with event or entry. Give trials for a binomial response, "
            "or event for survival times."
        )
    if specification.entry and not specification.event:
        raise FlowcarveError("entry is for survival times: give event too.")
    for flag, implied in (("event", "cox"), ("trials", "binomial")):
        if not getattr(specification, flag):
            continue
        if family and family != implied:
            raise FlowcarveError(
                f'{flag} is for family="{implied}", and not for "{family}". Leave out {flag} or '
                "family."
            )
        family = implied
    return family


def _family_of_column(
    table: TableFile, specification: Specification, options: dict[str, Any]
) -> str:
    """Return "binomial" if the response is one column of classes, and otherwise "gaussian"."""
    if specification.formula:
        response = specification.formula.left.strip("`")
        if response not in table.names:  # it is an expression, such as log(y)
            return "gaussian"
    else:
        response = table.find(str(specification.response), "response")
    missing = ListedValues.of(options["missing_values"], "missing_values", table.names)
    text_columns = [table.find(name, "text") for name in specification.text]
    roles = Roles(text=text_columns, missing=missing)
    return "binomial" if table.holds_classes(response, roles) else "gaussian"


def _split_names(flag_values: Sequence[str], table: TableFile) -> list[str]:
    """Return the names that a flag's values list.

    A comma separates names, unless it is part of a column's name or is within a term's brackets.
    """
    names: list[str] = []
    for value in flag_values:
        if value in table.cells:
            names.append(value)
        else:
            names.extend(re.split(r",(?![^()]*\))", value))
    return names


def values_by_column(given: Any) -> Any:
    """Return flags such as "-99" and "age=998,999" as a dict of values by column, or None if empty.

    Values for every column have the key None. A dict, as a config may give, is returned unchanged.
    """
    if not given:
        return None
    if isinstance(given, Mapping):
        return given
    by_column: dict[str | None, list[str]] = {}
    for flag in map(str, given):
        name, _, values = flag.rpartition("=")
        column = name.strip() or None
        # A label may have a comma in it, so the whole text is listed beside its parts.
        by_column.setdefault(column, []).extend([values, *values.split(",")])
    return by_column
