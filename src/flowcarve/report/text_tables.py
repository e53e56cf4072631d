"""Tables as plain text, CSV, Markdown and LaTeX.

Names in a table come from the user's data and may hold any character. So each file format escapes
what it would otherwise take for markup or for a formula.
"""

import re
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from pylatexenc.latexencode import unicode_to_latex

from flowcarve.core.number_text import interval_text, number_text, p_text
from flowcarve.core.storage import write_text

MISSING_INFORMATION = "Missing information"  # the heading of its fraction, after imputation
# The characters that LaTeX would misread or misprint, and what is written for each.
LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    '"': r'\texttt{"}',
    "`": r"\textasciigrave{}",
    "∞": r"$\infty$",
    "\u2010": "-",
    "\u2011": "-",
    "†": r"\dag{}",
} | {letter: f"\\{letter}" for letter in "&%$#_{}"}
# The characters that need LaTeX's T1 font encoding.
IN_T1_FONTS = "«»ÐÞðþĄąĐđĘęĮįŊŋŲų\u201a\u201e\u2039\u203a"
# What LaTeX can spell with no package: Latin and Greek letters, punctuation, raised and lowered
# digits, and the common signs.
IN_PLAIN_LATEX = re.compile(
    "[\u00a1-\u0148\u014a-\u017f\u0386-\u038f\u0391-\u03ce\u2012-\u2030\u2032\u2033\u2070-\u208e"
    "€℃№™\u2126←↑→↓↔∆∑\u2212√≈≠≡≤≥]"
)
# What Markdown, with GitHub's and pandoc's additions, could take for markup or for a link.
MARKDOWN = re.compile(
    r"[\\`*\[\]|$&~^@]|<(?! )|(?<!\w)_|_(?!\w)|:(?=//|[\w+-]+:)|(?<=www)\.|^[#>]|^[-+](?= )"
)


def has_corrections(table: pd.DataFrame) -> bool:
    """Return whether the table has any estimate that is corrected for selection bias.

    A choice by eye has none, and nor has a result that was stored in format 6 or earlier.
    """
    return "corrected_estimate" in table and bool(table.corrected_estimate.notna().any())


def readable(table: pd.DataFrame, groups: dict[str, str]) -> pd.DataFrame:
    """Return a table of text with each row's term, estimates, p-values, intervals and status.

    `groups` maps the prefix of each group of p-value and interval columns to the name that it is
    shown under, as in {"": "Selective", "naive_": "Naive"}.
    """
    # An estimate gets more digits if its naive interval is short beside it.
    spans = table.naive_ci_high - table.naive_ci_low
    shown = {"Term": list(table.term), "Estimate": list(map(number_text, table.estimate, spans))}
    if has_corrections(table):
        shown["Corrected"] = list(map(number_text, table.corrected_estimate, spans))
    for prefix, name in groups.items():
        shown[f"{name} p"] = list(map(p_text, table[f"{prefix}p_value"]))
        ends = table[f"{prefix}ci_low"], table[f"{prefix}ci_high"]
        shown[f"{name} interval"] = list(map(interval_text, *ends))
    if "missing_information" in table:
        shown[MISSING_INFORMATION] = list(map("{:.0%}".format, table.missing_information))
    return pd.DataFrame(shown | {"Status": list(table.status)})


def csv_text(table: pd.DataFrame, header: bool = True) -> str:
    """Return the table as CSV.

    A spreadsheet would run text that starts like a formula, so such text gets a leading apostrophe.
    """

    def inert(cell: object) -> object:
        is_formula = isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell)
        return f"'{cell}" if is_formula else cell

    text_columns = {
        name: column.map(inert) for name, column in table.items() if column.dtype.kind == "O"
    }
    safe = table.assign(**text_columns)
    return str(safe.to_csv(index=False, header=header, lineterminator="\n"))


def write_csv(path: Path, table: pd.DataFrame) -> None:
    """Write the table to a CSV file, in which no cell can run as a formula."""
    write_text(path, csv_text(table))


def markdown_text(text: object) -> str:
    """Return the text on one line, with a backslash before anything that could be markup."""
    return MARKDOWN.sub(r"\\\g<0>", " ".join(str(text).split()))


def markdown(table: pd.DataFrame, notes: list[str], indented: Sequence[bool] = ()) -> str:
    """Return a Markdown table, followed by a paragraph for each note."""
    cells = _escaped(table, markdown_text, indented, "&emsp;")
    lines = cells.to_markdown(index=False, tablefmt="github", stralign=None, disable_numparse=True)
    return "\n\n".join([lines, *map(markdown_text, notes)]) + "\n"


def latex_text(text: object) -> str:
    """Return text that pdfLaTeX takes with no package for fonts or encodings."""
    plain = " ".join(unicodedata.normalize("NFC", str(text)).split())
    escaped = "".join(map(_latex_letter, filter(str.isprintable, plain)))
    escaped = re.sub("-(?=-)", "-{}", escaped)  # LaTeX would join two hyphens into a dash
    return re.sub(r"(?<![^( ])-(?=\d|\$)", "$-$", escaped)  # a number's leading hyphen is a minus


def _latex_letter(letter: str) -> str:
    """Return the LaTeX that prints one character."""
    if letter in LATEX or letter.isascii():
        return LATEX.get(letter, letter)
    spelt = unicode_to_latex(letter, unknown_char_warning=False)
    if letter in IN_T1_FONTS:
        return rf"{{\fontencoding{{T1}}\selectfont {spelt}}}"
    if IN_PLAIN_LATEX.fullmatch(letter) and spelt.isascii():
        return str(spelt)
    # XeLaTeX and LuaLaTeX take any letter. pdfLaTeX would stop, so it gets the letter's number.
    return rf"{{\ifdefined\Umathcode {letter}\else(U+{ord(letter):04X})\fi}}"


def latex(table: pd.DataFrame, notes: list[str], indented: Sequence[bool] = ()) -> str:
    """Return a LaTeX table no wider than the text, with the notes as its caption."""
    cells = _escaped(table, latex_text, indented, r"\quad ")
    tabular = cells.to_latex(index=False, column_format="l" + "r" * (table.shape[1] - 1))
    lines = [
        r"% Needs \usepackage{booktabs,adjustbox}",
        r"\begin{table}",
        r"\centering",
        r"\begin{adjustbox}{max width=\textwidth}",
        tabular.strip(),
        r"\end{adjustbox}",
        rf"\caption{{{latex_text(' '.join(notes))}}}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _escaped(
    table: pd.DataFrame, escape: Callable[[object], str], indented: Sequence[bool], space: str
) -> pd.DataFrame:
    """Return the table as escaped text, with a `space` before each row that is `indented`."""
    cells = table.astype(object).map(escape).rename(columns=escape).astype(object)
    for row in np.flatnonzero(indented):
        cells.iat[row, 0] = space + cells.iat[row, 0]
    return cells
