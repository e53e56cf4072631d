"""The printed summary of the findings.

A summary has a heading, the tables, the facts of the analysis, any warnings, and a paragraph for a
paper's methods section. The HTML page uses the same parts.

`findings.table` has a row for each column, and `findings.terms` has a test of each whole term.
`has_groups` says that some term has several columns. `KINDS` has the words for an analysis that is
not a regression, and `details.simultaneous` says that the terms were chosen by eye.
"""

import textwrap

import pandas as pd

from flowcarve.analysis.findings import Findings
from flowcarve.core.number_text import interval_text, number_text, p_text
from flowcarve.models import families
from flowcarve.report.facts import counted, facts, has_groups
from flowcarve.report.layout import ratio_name, ratio_table
from flowcarve.report.phrases import BY_EYE, KINDS, assumption, event, guarantee, meaning, methods
from flowcarve.report.text_tables import readable

# The prefix of each group of p-value and interval columns, and the name that it is shown under.
GROUPS = {"": "Selective", "naive_": "Naive"}
NOTHING = "Nothing was selected, so there is nothing to test."


def heading(findings: Findings) -> str:
    """Return the first line: the kind of analysis, its size, and the confidence level."""
    details = findings.details
    intervals = f"{100 * details.level:g}% intervals"
    if details.kind in KINDS:
        start = KINDS[details.kind].heading.format(details.rows)
        return f"{start}, {len(findings.table)} reported, {intervals}"
    kind = families.named(details.family).words.regression
    terms = counted(len(findings.terms) or len(findings.table), "selected term")
    if has_groups(findings):
        terms += f" in {len(findings.table)} columns"
    rows = f"{details.rows:,} rows"
    if details.events:
        rows += f", {details.events:,} events"
    if details.trials:
        rows += f", {details.trials:,} trials"
    if details.imputations:
        rows += f", {details.imputations} imputations"
    model = "mixed model" if details.groups else "regression"
    return f"{kind} {model}, {rows}, {terms}, {intervals}"


def flags(table: pd.DataFrame) -> list[str]:
    """Return a sentence for each distinct warning in the table, naming the rows that have it."""
    flagged = table[table.warning != ""].groupby("warning")
    return [f"Check {', '.join(rows.term)}: {text}." for text, rows in flagged]


def warnings(findings: Findings) -> list[str]:
    """Return the warnings about the table's rows, and then the notes."""
    return [*flags(findings.table), *findings.details.notes]


def paragraph(findings: Findings) -> str:
    """Return the page's opening paragraph, which explains what the selective columns mean."""
    details = findings.details
    if findings.table.empty:
        return NOTHING
    if details.simultaneous:
        return (
            f"{BY_EYE}. Each coefficient is {meaning(details)}. {guarantee(details)}. This assumes "
            f"{assumption(details)}."
        )
    data = KINDS[details.kind].chosen_from if details.kind in KINDS else "response"
    among = "On average over selections" if details.hybrid else "Among such data sets"
    return (
        f"These terms were chosen by looking at the {data}, so the usual (naive) p-values and "
        "intervals can overstate the evidence. The selective ones compare the estimates only "
        f"with data that lead to the same choice: they condition on {event(details)}. "
        f"{among}, {100 * details.level:g}% of the selective intervals hold their coefficient, "
        f"which is {meaning(details)}. This assumes {assumption(details)}, and that no "
        f"other choice was made from the {data}."
    )


def terms_table(terms: pd.DataFrame) -> pd.DataFrame:
    """Return the test of each term, as a table to print."""
    shown = pd.DataFrame({"Term": terms.term, "Columns": terms.df})
    for prefix, name in GROUPS.items():
        shown[f"{name} p"] = list(map(p_text, terms[f"{prefix}p_value"]))
    return shown.assign(Status=terms.status)


def mle_table(mle: pd.DataFrame) -> pd.DataFrame:
    """Return the selective maximum likelihood estimates and their intervals, as a table of text."""
    shown = pd.DataFrame({"Term": mle.term})
    shown["Selective MLE"] = list(map(number_text, mle.estimate, mle.std_error))
    shown["Wald interval"] = list(map(interval_text, mle.ci_low, mle.ci_high))
    if mle.numerical_error.notna().any():
        shown["Numerical error"] = mle.numerical_error.map("{:.2g}".format)
    return shown


def summary(findings: Findings) -> str:
    """Return the whole printed summary."""
    parts = [heading(findings)]
    if findings.table.empty:
        parts.append(NOTHING)
    else:
        parts.append(readable(findings.table, GROUPS).to_string(index=False))
    if ratio_name(findings):
        parts.append(ratio_table(findings).to_string(index=False))
    if has_groups(findings):
        tests = terms_table(findings.terms).to_string(index=False)
        parts.append(f"One test for each term:\n{tests}")
    if findings.mle is not None:
        parts.append(mle_table(findings.mle).to_string(index=False))
    methods_text = "" if findings.table.empty else methods(findings.details)
    return assembled(parts, facts(findings), warnings(findings), methods_text)


def assembled(parts: list[str], facts: dict[str, str], notes: list[str], methods: str) -> str:
    """Return a summary made of these parts, then the facts and notes, then the methods paragraph.

    The `parts` are printed as they are, and the rest is wrapped. An empty section is left out.
    """
    lines = [f"{name}: {text}." for name, text in facts.items()] + notes
    wrapper = textwrap.TextWrapper(100, subsequent_indent="  ", break_on_hyphens=False)
    sections = [*parts, "\n".join(map(wrapper.fill, lines))]
    if methods:
        introduced = f"For a methods section: {methods}"
        sections.append(textwrap.fill(introduced, 100, break_on_hyphens=False))
    return "\n\n".join(filter(None, sections))
