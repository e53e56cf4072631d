"""The order of a printed summary, and the sentence under its table."""

from dataclasses import replace

import pandas as pd
import pytest

from flowcarve.analysis.findings import Findings
from flowcarve.report.summary import assembled, verdict, warnings


@pytest.fixture(scope="module")
def details():
    from references import CASES

    return CASES["estimates"]().details


def findings_of(details, p_values, naive_p_values, warning=""):
    terms = list("abcdefghij")[: len(p_values)]
    columns = {"term": terms, "p_value": p_values, "naive_p_value": naive_p_values}
    return Findings(pd.DataFrame(columns).assign(warning=warning), details)


@pytest.mark.parametrize(
    ("p_values", "naive_p_values", "sentence"),
    [
        ([0.2], [0.2], "a is not significant at the 5% level."),
        ([0.01, 0.01], [0.01, 0.01], "every row is significant at the 5% level."),
        ([0.01, 0.01, 0.3], [0, 0, 0.3], "a and b are significant at the 5% level."),
        ([0.3, 0.3], [0.3, 0.01], "no row is significant at the 5% level; the naive test would "),
        ([0.01] * 9 + [0.3], [0] * 10, "9 rows are significant at the 5% level; the naive test "),
    ],
)
def test_the_sentence_names_what_is_significant(details, p_values, naive_p_values, sentence):
    assert sentence in verdict(findings_of(details, p_values, naive_p_values))


def test_warnings_about_rows_come_first_and_plain_notes_last(details):
    noted = replace(details, notes=("A column was renamed.", "Check the joint set."))
    found = warnings(findings_of(noted, [0.2], [0.2], "it is rough"))
    assert found == ["Check a: it is rough.", "Check the joint set.", "A column was renamed."]


def test_notes_come_between_the_table_and_the_facts():
    text = assembled(["table"], {"Method": "direct"}, ["A note."], "")
    assert text == "table\n\nA note.\n\nMethod: direct."
