"""Tables as CSV, Markdown and LaTeX."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from pylatexenc.latexencode import unicode_to_latex

from flowcarve.core.number_text import interval_text, number_text, p_text
from flowcarve.core.storage import write_text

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
IN_T1_FONTS = "«»ÐÞðþĄąĐđĘęĮįŊŋŲų\u201a\u201e\u2039\u203a"
# Latin and Greek letters, punctuation, raised and lowered digits, and the common signs.
IN_PLAIN_LATEX = re.compile(
    "[\u00a1-\u0148\u014a-\u017f\u0386-\u038f\u0391-\u03ce\u2012-\u2030\u2032\u2033\u2070-\u208e"
    "€℃№™\u2126←↑→↓↔∆∑\u2212√≈≠≡≤≥]"
)
# What Markdown, with GitHub's and pandoc's additions, could take for markup or for a link.
MARKDOWN = re.compile(
    r"[\\`*\[\]|$&~^@]|<(?! )|(?<!\w)_|_(?!\w)|:(?=//|[\w+-]+:)|(?<=www)\.|^[#>]|^[-+](?= )"
)


def has_corrections(table: pd.DataFrame) -> bool:
    """A choice by eye has no corrected estimates, and nor has a result of format 6 or earlier."""
    return "corrected_estimate" in table and bool(table.corrected_estimate.notna().any())


def readable(table: pd.DataFrame, groups: dict[str, str]) -> pd.DataFrame:
    """Term and estimates, then a p-value and an interval for each column prefix in `groups`."""
    spans = table.naive_ci_high - table.naive_ci_low
    shown = {"Term": list(table.term), "Estimate": list(map(number_text, table.estimate, spans))}
    if has_corrections(table):
        shown["Corrected"] = list(map(number_text, table.corrected_estimate, spans))
    for prefix, name in groups.items():
        shown[f"{name} p"] = list(map(p_text, table[f"{prefix}p_value"]))
        ends = table[f"{prefix}ci_low"], table[f"{prefix}ci_high"]
        shown[f"{name} interval"] = list(map(interval_text, *ends))
    return pd.DataFrame(shown | {"Status": list(table.status)})


def csv_text(table: pd.DataFrame, header: bool = True) -> str:
    """A spreadsheet would run text that starts like a formula, so it gets a leading apostrophe."""

    def inert(cell: object) -> object:
        is_formula = isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell)
        return f"'{cell}" if is_formula else cell

    safe = table.assign(**{name: c.map(inert) for name, c in table.items() if c.dtype.kind == "O"})
    return str(safe.to_csv(index=False, header=header, lineterminator="\n"))


def write_csv(path: Path, table: pd.DataFrame) -> None:
    write_text(path, csv_text(table))


def markdown_text(text: object) -> str:
    return MARKDOWN.sub(r"\\\g<0>", " ".join(str(text).split()))


def markdown(table: pd.DataFrame, notes: list[str], indented: Sequence[bool] = ()) -> str:
    cells = _escaped(table, markdown_text, indented, "&emsp;")
    lines = cells.to_markdown(index=False, tablefmt="github", stralign=None, disable_numparse=True)
    return "\n\n".join([lines, *map(markdown_text, notes)]) + "\n"


def latex_text(text: object) -> str:
    """Return text that pdfLaTeX takes with no package for fonts or encodings."""
    plain = " ".join(unicodedata.normalize("NFC", str(text)).split())
    escaped = "".join(map(_latex_letter, filter(str.isprintable, plain)))
    return re.sub(r"(?<![^( ])-(?=\d|\$)", "$-$", re.sub("-(?=-)", "-{}", escaped))


def _latex_letter(letter: str) -> str:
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
