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
        if not any(isinstance(value, str) for value in values):
            values = pytest.approx(values, rel=1e-5, abs=1e-8, nan_ok=True)
        assert found["table"][column] == values, column
    assert found["summary"] == frozen["summary"]
