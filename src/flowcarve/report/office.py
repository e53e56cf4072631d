"""A table of text, with notes under it, as an Excel workbook or a Word document.

Each writer takes `indented`, which says for each row of the table whether to indent its first cell.
Text is always stored as text, so that no cell can run as a formula.
"""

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

# Both formats are XML, which cannot hold these characters.
NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
PAGE = 6.9  # the width of a Word page within its margins, in inches


def _storable(cell: object) -> str:
    """Return a cell as text, with a replacement for each character that XML cannot hold."""
    return NOT_IN_XML.sub("\N{REPLACEMENT CHARACTER}", str(cell))


def write_xlsx(
    path: Path, table: pd.DataFrame, notes: Sequence[str], indented: Sequence[bool]
) -> None:
    """Write an Excel workbook. A Decimal is stored as a number, and shown with its own digits."""
    book = openpyxl.Workbook()
    sheet = book.active
    rows = [list(table.columns), *table.to_numpy().tolist()]
    note_rows = [[note] for note in notes]
    # Excel counts from 1. The headings are in row 1, and a blank row comes before the notes.
    for i, row in enumerate([*rows, [], *note_rows], start=1):
        is_note = i > len(rows)
        is_indented = 1 < i <= len(rows) and indented[i - 2]
        for j, value in enumerate(row, start=1):
            cell = sheet.cell(i, j)
            if isinstance(value, Decimal):
                decimals = len(str(value).partition(".")[2])
                cell.value = float(value)
                cell.number_format = f"0.{'0' * decimals}".rstrip(".")
            elif value != "":
                cell.value = _storable(value)
                cell.data_type = "s"  # a string, even if it starts with "="
            horizontal = "left" if j == 1 else "right"
            indent = 1 if j == 1 and is_indented else 0
            cell.alignment = Alignment(horizontal, "top", indent=indent, wrap_text=is_note)
            if i in (1, len(rows)):
                cell.border = Border(bottom=Side("thin"))
                cell.font = Font(bold=i == 1)

    widths = [
        min(3 + max(len(str(value)) for value in column), 50) for column in zip(*rows, strict=True)
    ]
    for letter, width in zip("ABCDEFGH", widths, strict=False):
        sheet.column_dimensions[letter].width = width
    for i, note in enumerate(notes, start=len(rows) + 2):
        sheet.merge_cells(start_row=i, end_row=i, start_column=1, end_column=len(widths))
        line_count = 1 + len(note) // sum(widths)
        sheet.row_dimensions[i].height = 15 * line_count  # in points
    # The sheet prints one page wide, on as many pages as its length takes.
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.page_setup.fitToHeight = 0
    with atomic(path) as scratch:
        book.save(scratch)


def write_docx(
    path: Path, table: pd.DataFrame, notes: Sequence[str], indented: Sequence[bool]
) -> None:
    """Write a Word document whose table fills the width of the page."""
    document = docx.Document()
    document.core_properties.author = ""
    document.core_properties.comments = ""
    section = document.sections[0]
    # The default paper is 8.5 inches wide.
    section.left_margin = section.right_margin = Inches((8.5 - PAGE) / 2)
    style = document.styles["Normal"]
    style.font.size = Pt(9)
    style.paragraph_format.space_after = Pt(2)

    rows = [list(table.columns), *table.to_numpy().tolist()]
    grid = document.add_table(len(rows), table.shape[1])
    grid.autofit = False
    # A column's share of the width follows its longest cell, other than its heading.
    sizes = []
    for _, *body in zip(*rows, strict=True):
        longest = max((len(str(value)) for value in body), default=0)
        sizes.append(3 + min(max(7, longest), 30))
    widths = [Inches(PAGE * size / sum(sizes)) for size in sizes]
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = width

    for i, (values, row) in enumerate(zip(rows, grid.rows, strict=True)):
        is_heading = i == 0
        is_indented = not is_heading and indented[i - 1]
        ruled_sides = []
        if is_heading:
            ruled_sides.append("top")
        if is_heading or i == len(rows) - 1:
            ruled_sides.append("bottom")
        for j, (value, cell) in enumerate(zip(values, row.cells, strict=True)):
            cell.width = widths[j]
            paragraph = cell.paragraphs[0]
            paragraph.add_run(_storable(value)).bold = is_heading
            paragraph.alignment = WD_ALIGN_PARAGRAPH.LEFT if j == 0 else WD_ALIGN_PARAGRAPH.RIGHT
            paragraph.paragraph_format.left_indent = Pt(9 if j == 0 and is_indented else 0)
            # The borders are written as Word's own XML. Their size is in eighths of a point.
            borders = OxmlElement("w:tcBorders")
            for side in ruled_sides:
                borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"}))
            cell._tc.get_or_add_tcPr().append(borders)
    for note in notes:
        document.add_paragraph(_storable(note)).paragraph_format.space_before = Pt(4)
    with atomic(path) as scratch:
        document.save(str(scratch))
