"""The answers of `references.py` have not moved."""

import json

import pytest
from references import CASES, FROZEN, answer_of


@pytest.mark.parametrize("name", CASES)
def test_the_answer_is_the_frozen_one(name):
    frozen = json.loads(FROZEN.read_text())[name]
    found = answer_of(CASES[name]())
    assert list(found["table"]) == list(frozen["table"])
    for column, values in frozen["table"].items():
        assert found["table"][column] == pytest.approx(values, 1e-5, 1e-8, nan_ok=True), column
    assert found["summary"] == frozen["summary"]
