"""The printed summary of the findings.

A summary has a heading, the table and a sentence on what it shows, any further tables, any
warnings, the facts of the analysis, and a paragraph for a paper's methods section. The HTML page
uses the same parts.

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
MOST_NAMED = 8  # rows, in the sentence under the table
NOTHING = "Nothing was selected, so there is nothing to test."


def heading(findings: Findings) -> str:
    """Return the first line: the kind of analysis, its size, and the confidence level."""
    details = findings.details
    intervals = f"{100 * details.level:g}% intervals"
    if details.kind in KINDS:
        start = KINDS[details.kind].heading.format(details.rows)
        return f"{start}, {len(findings.table)} reported, {intervals}"
    kind = families.named(details.family).words.regression
    names = findings.terms.term if len(findings.terms) else findings.table.term
    kept = int(names.isin(details.kept).sum())
    terms = counted(len(names) - kept, "selected term") + (f" and {kept} kept" if kept else "")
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
    """Return the warnings about the rows, then any other warnings, and then the plain notes."""
    notes = sorted(findings.details.notes, key=lambda note: not note.startswith("Check "))
    return [*flags(findings.table), *notes]


def verdict(findings: Findings) -> str:
    """Return one sentence on what the table shows."""
    table = findings.table
    alpha = 1 - findings.details.level
    is_found = table.p_value < alpha
    if len(table) == 1:
        found = f"{table.term.iloc[0]} is {'' if is_found.all() else 'not '}significant"
    elif is_found.all() or not is_found.any():
        found = f"{'every' if is_found.all() else 'no'} row is significant"
    else:
        verb = "is" if is_found.sum() == 1 else "are"
        found = f"{_listed(table.term[is_found])} {verb} significant"
    sentence = f"Once the selection is allowed for, {found} at the {100 * alpha:g}% level"
    is_lost = (table.naive_p_value < alpha) & (table.p_value >= alpha)
    if is_lost.any():
        sentence += f"; the naive test would also claim {_listed(table.term[is_lost])}"
    return f"{sentence}."


def _listed(names: pd.Series) -> str:
    """Return the names joined as in a sentence, or their number if they are many."""
    if len(names) > MOST_NAMED:
        return f"{len(names)} rows"
    *firsts, last = map(str, names)
    return f"{', '.join(firsts)} and {last}" if firsts else last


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
        parts.append(textwrap.fill(verdict(findings), 100, break_on_hyphens=False))
    if ratio_name(findings):
        ratios = ratio_table(findings).to_string(index=False)
        parts.append(f"The estimates above are the logarithms of these:\n{ratios}")
    if has_groups(findings):
        tests = terms_table(findings.terms).to_string(index=False)
        parts.append(f"One test for each term:\n{tests}")
    if findings.mle is not None:
        parts.append(mle_table(findings.mle).to_string(index=False))
    methods_text = "" if findings.table.empty else methods(findings.details)
    return assembled(parts, facts(findings), warnings(findings), methods_text)


def assembled(parts: list[str], facts: dict[str, str], notes: list[str], methods: str) -> str:
    """Return a summary made of these parts, then the notes, the facts and the methods paragraph.

    The `parts` are printed as they are, and the rest is wrapped. An empty section is left out.
    """
    lines = [f"{name}: {text}." for name, text in facts.items()]
    wrapper = textwrap.TextWrapper(100, subsequent_indent="  ", break_on_hyphens=False)
    sections = [*parts, *("\n".join(map(wrapper.fill, texts)) for texts in (notes, lines))]
    if methods:
        introduced = f"For a methods section: {methods}"
        sections.append(textwrap.fill(introduced, 100, break_on_hyphens=False))
    return "\n\n".join(filter(None, sections))
