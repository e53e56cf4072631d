"""A table of text for Excel or Word. No cell is ever a formula."""

import re
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path

import docx
import openpyxl
import pandas as pd
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Pt
from openpyxl.styles import Alignment, Border, Font, Side

from flowcarve.core.storage import atomic

NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
PAGE = 6.9  # inches across, within the margins


def _storable(cell: object) -> str:
    return NOT_IN_XML.sub("\N{REPLACEMENT CHARACTER}", str(cell))


def write_xlsx(
    path: Path, table: pd.DataFrame, notes: Sequence[str], indented: Sequence[bool]
) -> None:
    """A Decimal is stored as a number, and shown with its own digits."""
    book = openpyxl.Workbook()
    sheet, rows = book.active, [list(table.columns), *table.to_numpy().tolist()]
    for i, row in enumerate([*rows, [], *([note] for note in notes)], start=1):
        for j, value in enumerate(row, start=1):
            cell = sheet.cell(i, j)
            if isinstance(value, Decimal):
                decimals = len(str(value).partition(".")[2])
                cell.value, cell.number_format = float(value), f"0.{'0' * decimals}".rstrip(".")
            elif value != "":
                cell.value, cell.data_type = _storable(value), "s"
            is_level = j == 1 and 1 < i <= len(rows) and indented[i - 2]
            cell.alignment = Alignment(
                "left" if j == 1 else "right", "top", indent=int(is_level), wrap_text=i > len(rows)
            )
            if i in (1, len(rows)):
                cell.border, cell.font = Border(bottom=Side("thin")), Font(bold=i == 1)
    widths = [
        min(3 + max(len(str(value)) for value in column), 50) for column in zip(*rows, strict=True)
    ]
    for letter, width in zip("ABCDEFGH", widths, strict=False):
        sheet.column_dimensions[letter].width = width
    for i, note in enumerate(notes, start=len(rows) + 2):
        sheet.merge_cells(start_row=i, end_row=i, start_column=1, end_column=len(widths))
        sheet.row_dimensions[i].height = 15 * (1 + len(note) // sum(widths))
    sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0
    with atomic(path) as scratch:
        book.save(scratch)


def write_docx(
    path: Path, table: pd.DataFrame, notes: Sequence[str], indented: Sequence[bool]
) -> None:
    document, rows = docx.Document(), [list(table.columns), *table.to_numpy().tolist()]
    document.core_properties.author = document.core_properties.comments = ""
    section, style = document.sections[0], document.styles["Normal"]
    section.left_margin = section.right_margin = Inches((8.5 - PAGE) / 2)
    style.font.size, style.paragraph_format.space_after = Pt(9), Pt(2)
    grid = document.add_table(len(rows), table.shape[1])
    grid.autofit = False
    sizes = [
        3 + min(max([7, *(len(str(value)) for value in column[1:])]), 30)
        for column in zip(*rows, strict=True)
    ]
    widths = [Inches(PAGE * size / sum(sizes)) for size in sizes]
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = width
    for i, (values, row) in enumerate(zip(rows, grid.rows, strict=True)):
        for j, (value, cell) in enumerate(zip(values, row.cells, strict=True)):
            cell.width, paragraph = widths[j], cell.paragraphs[0]
            paragraph.add_run(_storable(value)).bold = i == 0
            paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT if j else WD_ALIGN_PARAGRAPH.LEFT
            paragraph.paragraph_format.left_indent = Pt(9 * (j == 0 < i and indented[i - 1]))
            borders = OxmlElement("w:tcBorders")
            for side in ["top"] * (i == 0) + ["bottom"] * (i in (0, len(rows) - 1)):
                borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"}))
            cell._tc.get_or_add_tcPr().append(borders)
    for note in notes:
        document.add_paragraph(_storable(note)).paragraph_format.space_before = Pt(4)
    with atomic(path) as scratch:
        document.save(str(scratch))
