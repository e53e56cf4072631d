"""A result's table, or that of a question, as a file for a paper."""

import re
from decimal import Decimal
from pathlib import Path

import pandas as pd

from flowcarve.analysis.findings import Findings
from flowcarve.core import storage
from flowcarve.core.errors import FlowcarveError
from flowcarve.inference.table import COLUMNS
from flowcarve.models import families
from flowcarve.report import phrases, text_tables
from flowcarve.report.facts import caveats
from flowcarve.report.layout import (
    TableLine,
    blocks_of,
    cells,
    plain_blocks,
    ratio_name,
    value_text,
)
from flowcarve.report.summary import NOTHING, flags

ENDINGS = ".md", ".tex", ".docx", ".xlsx", ".csv"
PLAIN_NUMBER = re.compile(r"-?\d+(\.\d+)?")


def check_ending(path: storage.PathLike) -> str:
    if (ending := Path(path).suffix.lower()) not in ENDINGS:
        raise FlowcarveError(
            f"Cannot export to {path}: it must end in one of {', '.join(ENDINGS)}."
        )
    return ending


def export(result: Findings, path: storage.PathLike, table: pd.DataFrame | None) -> None:
    ending, path, details = check_ending(path), Path(path), result.details
    if table is None:
        blocks, name = blocks_of(result), ratio_name(result)
        as_ratio, name = (
            bool(name),
            name or ("mean" if details.are_means and not details.kept else "estimate"),
        )
    elif isinstance(table, pd.DataFrame) and set(COLUMNS[:8]) | {"status", "warning"} <= set(table):
        blocks, name = plain_blocks(table), table.attrs.get("estimate", "estimate")
        ratio = families.named(details.family).words.ratio
        if as_ratio := bool(ratio) and name == f"log {ratio}":
            name = ratio
    else:
        raise FlowcarveError("table must be one that contrast(), compare() or predict() gave.")
    entries, interval = (
        [entry for block in blocks for entry in block],
        f"{100 * details.level:g}% CI",
    )
    heads = [
        "Term",
        name.capitalize(),
        f"Selective {interval}",
        "Selective p",
        f"Naive {interval}",
        "Naive p",
    ]
    rows = [[entry.label + " †" * entry.is_flagged, *cells(entry, as_ratio)] for entry in entries]
    shown, indented = pd.DataFrame(rows, columns=heads, dtype=object), [e.is_level for e in entries]
    table = result.table if table is None else table
    if text_tables.has_corrections(table):
        shown[f"Corrected {name}"] = [
            value_text(e.row, as_ratio, e.row.corrected_estimate) if e.row else "" for e in entries
        ]
    notes = _notes(result, table, entries)
    if ending in (".xlsx", ".csv"):
        numbers = shown.columns[1:]
        shown[numbers] = shown[numbers].map(
            lambda c: Decimal(c) if PLAIN_NUMBER.fullmatch(c) else c
        )
    if ending == ".csv":  # which cannot indent, so each level has its factor's name
        shown["Term"] = [
            f"{b[0].label}: " * e.is_level + e.label + " †" * e.is_flagged
            for b in blocks
            for e in b
        ]
        text_tables.write_csv(path, pd.concat([shown, pd.DataFrame({"Term": ["", *notes]})]))
    elif ending in (".md", ".tex"):
        write = text_tables.markdown if ending == ".md" else text_tables.latex
        storage.write_text(path, write(shown, notes, indented))
    else:
        from flowcarve.report import office  # its libraries are slow to import

        (office.write_xlsx if ending == ".xlsx" else office.write_docx)(
            path, shown, notes, indented
        )


def _notes(result: Findings, table: pd.DataFrame, entries: list[TableLine]) -> list[str]:
    if not entries:
        return [NOTHING, *caveats(result)]
    details = result.details
    how = (
        "Selective p-values and confidence intervals (CI) are conditional on "
        f"{phrases.event(details)}"
    )
    sentences = [
        f"{phrases.BY_EYE if details.simultaneous else how}; naive ones ignore that.",
        table.attrs.get("meaning") or f"Each coefficient is {phrases.meaning(details)}.",
        f"{phrases.guarantee(details)}.",
    ]
    if any(entry.test for entry in entries):
        sentences.append("The p-value beside a factor's name tests all its levels together.")
    if "null" in table:
        tested = (f"{row.term} = {row.null:.10g}" for row in table.itertuples())
        sentences.append(f"The tests are of {', '.join(tested)}.")
    if table.attrs.get("adjusted"):
        sentences.append("The p-values, but not the intervals, have Holm's adjustment.")
    if text_tables.has_corrections(table):
        sentences.append(f"A corrected value is {phrases.CORRECTED}.")
    flagged = flags(table) + [
        f"Check the test of {e.label}." for e in entries if e.test and e.is_flagged
    ]
    notes = [" ".join(sentences), " ".join(caveats(result, of_rows=table is result.table))]
    return [*filter(None, notes), *([f"† {' '.join(flagged)}"] if flagged else [])]
