"""Tables as CSV, Markdown and LaTeX."""

import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from flowcarve.io.storage import write_text

LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "∞": r"$\infty$",
    "†": r"\dag{}",
} | {letter: f"\\{letter}" for letter in "&%$#_{}"}


def p_text(p: float, equals: str = "") -> str:
    if pd.isna(p):
        return ""
    return "< 0.001" if p < 0.001 else f"{equals}{p:.3f}"


def interval_text(low: float, high: float) -> str:
    return f"({number_text(low, high - low)}, {number_text(high, high - low)})"


def number_text(value: float, span: float) -> str:
    """Four significant digits, and more if an interval of length `span` needs them."""
    ratio = abs(value) / span if 0 < span < float("inf") else 0
    return f"{value:.{min(15, max(4, len(str(int(ratio))) + 2))}g}" if ratio == ratio else "nan"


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
    return re.sub(r"([\\`*\[\]|$&]|<(?! )|(?<!\w)_|_(?!\w))", r"\\\1", " ".join(str(text).split()))


def _indented(lines: list[str], indented: Sequence[bool], start: str, space: str) -> list[str]:
    """The last lines are those that `indented` is about. Each begins with `start`."""
    wanted = [False] * (len(lines) - len(indented)) + list(indented)
    return [
        start + space * each + line[len(start) :] for line, each in zip(lines, wanted, strict=True)
    ]


def markdown(table: pd.DataFrame, notes: list[str], indented: Sequence[bool] = ()) -> str:
    rows = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    lines = ["| " + " | ".join(map(markdown_text, row)) + " |" for row in rows]
    lines = _indented(lines, indented, "| ", "&emsp;")
    return "\n\n".join(["\n".join(lines), *map(markdown_text, notes)]) + "\n"


def latex_text(text: object) -> str:
    escaped = "".join(LATEX.get(letter, letter) for letter in " ".join(str(text).split()))
    return re.sub(r"(?<![^( ])-(?=\d|\$)", "$-$", escaped.replace("--", "-{}-"))


def latex(table: pd.DataFrame, notes: list[str], indented: Sequence[bool] = ()) -> str:
    rows = [list(table.columns), *table.to_numpy().tolist()]
    head, *body = (" & ".join(map(latex_text, row)) + r" \\" for row in rows)
    lines = [
        r"% Needs \usepackage{booktabs,adjustbox}",
        r"\begin{table}",
        r"\centering",
        r"\begin{adjustbox}{max width=\textwidth}",
        rf"\begin{{tabular}}{{l{'r' * (table.shape[1] - 1)}}}",
        r"\toprule",
        head,
        r"\midrule",
        *_indented(body, indented, "", r"\quad "),
        r"\bottomrule",
        r"\end{tabular}",
        r"\end{adjustbox}",
        rf"\caption{{{latex_text(' '.join(notes))}}}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"
