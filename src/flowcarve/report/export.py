"""The export of a table as a file for a paper: Markdown, LaTeX, Word, Excel or CSV.

The table is either the findings' own, or one of hypotheses from `contrast`, `compare` or `predict`.
Every format has the same cells, followed by notes that let the table be read without the summary.

An entry, or `TableLine`, is one printed line: a coefficient, a factor's heading or a reference
level. Only a coefficient has a `row` of numbers, and only a heading can have a `test` of all its
levels. A block is one coefficient, or a heading with its levels. With `as_ratio`, the numbers are
shown as their exponentials, such as odds ratios.
"""

import re
from decimal import Decimal
from math import isnan, nan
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
    """Return the path's ending in lower case, and refuse one that names no known format."""
    ending = Path(path).suffix.lower()
    if ending not in ENDINGS:
        raise FlowcarveError(
            f"Cannot export to {path}: it must end in one of {', '.join(ENDINGS)}."
        )
    return ending


def export(findings: Findings, path: storage.PathLike, table: pd.DataFrame | None) -> None:
    """Write a table of hypotheses, or the findings' own if `table` is None, to a file.

    The path's ending chooses the format.
    """
    ending = check_ending(path)
    path = Path(path)
    details = findings.details
    if table is None:
        table = findings.table
        blocks = blocks_of(findings)
        name = ratio_name(findings)
        as_ratio = bool(name)
        if not as_ratio:
            name = "mean" if details.are_means and not details.kept else "estimate"
    elif _has_needed_columns(table):
        blocks = plain_blocks(table)
        name = table.attrs.get("estimate", "estimate")
        ratio = families.named(details.family).words.ratio
        as_ratio = bool(ratio) and name == f"log {ratio}"
        if as_ratio:
            name = ratio
    else:
        raise FlowcarveError("table must be one that contrast(), compare() or predict() gave.")

    entries = [entry for block in blocks for entry in block]
    shown = _text_table(entries, name, as_ratio, details.level)
    if text_tables.has_corrections(table):
        shown = shown.rename(columns={name.capitalize(): f"Corrected {name}"})
        naive = [value_text(e.row, as_ratio, e.row.estimate) if e.row else "" for e in entries]
        shown.insert(4, f"Naive {name}", naive)  # before the naive interval
    if "missing_information" in table:
        shares = (entry.row.missing_information if entry.row else nan for entry in entries)
        texts = ["" if isnan(share) else f"{share:.0%}" for share in shares]
        shown[text_tables.MISSING_INFORMATION] = texts
    notes = _notes(findings, table, entries)
    indented = [entry.is_level for entry in entries]

    if ending in (".xlsx", ".csv"):
        number_columns = shown.columns[1:]
        shown[number_columns] = shown[number_columns].map(_as_decimal_if_number)
    if ending == ".csv":
        shown["Term"] = _labels_with_factors(blocks)  # a CSV file cannot indent
        note_rows = pd.DataFrame({"Term": ["", *notes]})
        text_tables.write_csv(path, pd.concat([shown, note_rows]))
    elif ending in (".md", ".tex"):
        to_text = text_tables.markdown if ending == ".md" else text_tables.latex
        storage.write_text(path, to_text(shown, notes, indented))
    else:
        from flowcarve.report import office  # its libraries are slow to import

        write = office.write_xlsx if ending == ".xlsx" else office.write_docx
        write(path, shown, notes, indented)


def _has_needed_columns(table: object) -> bool:
    """Return whether this is a data frame with the columns that an export reads."""
    # The first eight are the term, the estimate, and the selective and naive p-values and ends.
    needed = set(COLUMNS[:8]) | {"status", "warning"}
    return isinstance(table, pd.DataFrame) and needed <= set(table)


def _text_table(entries: list[TableLine], name: str, as_ratio: bool, level: float) -> pd.DataFrame:
    """Return the entries as a table of text, in which the estimates are called `name`."""
    interval = f"{100 * level:g}% CI"
    headings = [
        "Term",
        name.capitalize(),
        f"Selective {interval}",
        "Selective p",
        f"Naive {interval}",
        "Naive p",
    ]
    rows = [[_label(entry), *cells(entry, as_ratio)] for entry in entries]
    return pd.DataFrame(rows, columns=headings, dtype=object)


def _label(entry: TableLine) -> str:
    """Return the entry's label, with a dagger if it is flagged."""
    return f"{entry.label} †" if entry.is_flagged else entry.label


def _labels_with_factors(blocks: list[list[TableLine]]) -> list[str]:
    """Return the label of each entry, with its factor's name before it if it is a level."""
    return [
        f"{block[0].label}: {_label(entry)}" if entry.is_level else _label(entry)
        for block in blocks
        for entry in block
    ]


def _as_decimal_if_number(cell: str) -> Decimal | str:
    """Return a plain number as a Decimal, which keeps its digits, and other text as it is."""
    return Decimal(cell) if PLAIN_NUMBER.fullmatch(cell) else cell


def _notes(findings: Findings, table: pd.DataFrame, entries: list[TableLine]) -> list[str]:
    """Return the paragraphs under the table: what it means, any caveats, and any warnings."""
    if not entries:
        return [NOTHING, *caveats(findings)]
    details = findings.details
    if details.simultaneous:
        opening = phrases.BY_EYE
    else:
        opening = (
            "Selective p-values and confidence intervals (CI) are conditional on "
            f"{phrases.event(details)}"
        )
    sentences = [
        f"{phrases.what_was_fitted(details)}.",
        *(f"{sentence}." for sentence in phrases.candidates(details)),
        f"{opening}; naive ones ignore that.",
        *([f"{phrases.RELAXED}."] if details.hybrid and not details.simultaneous else []),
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
    if ((table.estimate < table.ci_low) | (table.estimate > table.ci_high)).any():
        sentences.append(phrases.OUTSIDE)
    notes = [" ".join(sentences)]

    caveat_text = " ".join(caveats(findings, of_rows=table is findings.table))
    if caveat_text:
        notes.append(caveat_text)

    warnings = flags(table)
    for entry in entries:
        if entry.test and entry.is_flagged:
            warnings.append(f"Check the test of {entry.label}.")
    if warnings:
        notes.append(f"† {' '.join(warnings)}")
    return notes
