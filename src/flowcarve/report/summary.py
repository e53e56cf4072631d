"""A result in plain words."""

import textwrap

import pandas as pd

from flowcarve.analysis.findings import Findings
from flowcarve.models import families
from flowcarve.report.facts import counted, facts, has_groups
from flowcarve.report.layout import ratio_name, ratio_table
from flowcarve.report.phrases import BY_EYE, KINDS, assumption, event, guarantee, meaning, methods
from flowcarve.report.text_tables import interval_text, number_text, p_text, readable

GROUPS = {"": "Selective", "naive_": "Naive"}
NOTHING = "Nothing was selected, so there is nothing to test."


def heading(result: Findings) -> str:
    details = result.details
    intervals = f"{100 * details.level:g}% intervals"
    if details.kind in KINDS:
        start = KINDS[details.kind].heading.format(details.rows)
        return f"{start}, {len(result.table)} reported, {intervals}"
    kind = families.named(details.family).words.regression
    terms = counted(len(result.terms) or len(result.table), "selected term")
    if has_groups(result):
        terms += f" in {len(result.table)} columns"
    rows = f"{details.rows:,} rows" + (f", {details.events:,} events" if details.events else "")
    rows += f", {details.trials:,} trials" if details.trials else ""
    return f"{kind} regression, {rows}, {terms}, {intervals}"


def flags(table: pd.DataFrame) -> list[str]:
    flagged = table[table.warning != ""].groupby("warning")
    return [f"Check {', '.join(rows.term)}: {text}." for text, rows in flagged]


def warnings(result: Findings) -> list[str]:
    return [*flags(result.table), *result.details.notes]


def paragraph(result: Findings) -> str:
    details = result.details
    data = KINDS[details.kind].chosen_from if details.kind in KINDS else "response"
    if result.table.empty:
        return NOTHING
    if details.simultaneous:
        return (
            f"{BY_EYE}. Each coefficient is {meaning(details)}. {guarantee(details)}. This assumes "
            f"{assumption(details)}."
        )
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
    shown = pd.DataFrame({"Term": terms.term, "Columns": terms.df})
    for prefix, name in GROUPS.items():
        shown[f"{name} p"] = list(map(p_text, terms[f"{prefix}p_value"]))
    return shown.assign(Status=terms.status)


def mle_table(mle: pd.DataFrame) -> pd.DataFrame:
    shown = pd.DataFrame({"Term": mle.term})
    shown["Selective MLE"] = list(map(number_text, mle.estimate, mle.std_error))
    shown["Wald interval"] = list(map(interval_text, mle.ci_low, mle.ci_high))
    if mle.numerical_error.notna().any():
        shown["Numerical error"] = mle.numerical_error.map("{:.2g}".format)
    return shown


def summary(result: Findings) -> str:
    table = NOTHING if result.table.empty else readable(result.table, GROUPS).to_string(index=False)
    parts = [heading(result), table]
    if ratio_name(result):
        parts.append(ratio_table(result).to_string(index=False))
    if has_groups(result):
        parts.append("One test for each term:\n" + terms_table(result.terms).to_string(index=False))
    if result.mle is not None:
        parts.append(mle_table(result.mle).to_string(index=False))
    paragraph = "" if result.table.empty else methods(result.details)
    return assembled(parts, facts(result), warnings(result), paragraph)


def assembled(parts: list[str], facts: dict[str, str], notes: list[str], methods: str) -> str:
    lines = [f"{name}: {text}." for name, text in facts.items()] + notes
    wrapper = textwrap.TextWrapper(100, subsequent_indent="  ", break_on_hyphens=False)
    last = methods and textwrap.fill(
        f"For a methods section: {methods}", 100, break_on_hyphens=False
    )
    return "\n\n".join(filter(None, [*parts, "\n".join(map(wrapper.fill, lines)), last]))
