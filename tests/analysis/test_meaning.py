"""A coefficient means what its name says, or the result says what it does mean."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import textbook
from helpers import EVERY, infer, infer_formula
from sklearn.compose import make_column_transformer
from sklearn.linear_model import Lasso
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import flowcarve


def choosing(*names):
    """Its choice depends on y, but only far from the data."""
    return lambda X, y: list(names) if abs(y.iloc[0]) < 1e3 else []


@pytest.fixture
def data(rng):
    frame = pd.DataFrame({"site": np.repeat([*"abcd"], 40), "x": rng.standard_normal(160)})
    frame = frame.assign(arm=np.resize([*"pq"], 160), alt=np.repeat([3.0, 1, 2, 6], 40))
    return frame.assign(y=2 * (frame.site == "c") + frame.x + rng.standard_normal(160))


def test_a_lasso_that_drops_levels_says_what_the_others_are_compared_with(data):
    result = textbook.infer(data[["x", "site"]], data.y, flowcarve.Lasso(0.2))
    right = smf.ols("y ~ x + I(site == 'c')", data).fit().params.iloc[1]
    assert result.table.set_index("term").estimate["site[c]"] == pytest.approx(right)
    assert "compared with 'a', 'b' and 'd' together" in result.details.notes[0]
    coded = textbook.infer_formula("y ~ x + C(site)", data, flowcarve.Lasso(0.2))
    assert "the reference level, 'b' and 'd' together" in coded.details.notes[0]
    assert not textbook.infer(data[["x", "site"]], data.y, "stepwise").details.notes


def test_so_does_a_pipeline_with_its_own_indicators(data):
    coder = make_column_transformer((OneHotEncoder(), ["site"]), remainder="passthrough")
    result = textbook.infer(data[["x", "site"]], data.y, make_pipeline(coder, Lasso(0.2)))
    assert "compared with 'a', 'b' and 'd' together" in " ".join(result.details.notes)


@pytest.mark.parametrize("right", ["alt + site + x", "site + x + alt"])
def test_stepwise_keeps_a_factor_whole_and_leaves_out_a_covariate_that_it_spans(data, right):
    result = infer_formula(f"y ~ {right}", data, "stepwise")
    expected = smf.ols("y ~ site + x", data).fit().params.iloc[1:]
    assert list(result.table.estimate) == pytest.approx(list(expected))
    assert "collinear with other columns: alt." in result.details.notes[0]


def test_if_that_covariate_is_kept_both_are_flagged(data):
    result = infer_formula("y ~ alt + site + x", data, "stepwise", keep=["alt"])
    table = result.table.set_index("term")
    assert list(table.index[table.status == "ok"]) == ["x"]
    assert "cannot tell site from alt" in table.warning["site[b]"]
    assert result.terms.status[0] == "check"


@pytest.mark.parametrize(
    ("right", "cure"),
    [("x:site + x:arm", "add the term x"), ("0 + site + arm", "add an intercept")],
)
def test_a_term_whose_coding_rests_on_another_cannot_lose_it(data, right, cure):
    with pytest.raises(flowcarve.FlowcarveError, match=cure):
        textbook.infer_formula(f"y ~ {right}", data, "stepwise")
    first = right.split(" + ")[-2]
    assert (
        textbook.infer_formula(f"y ~ {right}", data, "stepwise", keep=[first]).table.status == "ok"
    ).all()
    lone = textbook.infer_formula(f"y ~ {right}", data, lambda X, y: [X.shape[1] - 1]).table
    assert f"{first} was left out" in lone.warning[0]


def test_an_interaction_without_its_parent_or_a_part_of_a_basis_gets_a_note(data):
    notes = textbook.infer_formula(
        "y ~ x * arm", data, choosing("x:arm[q]", "arm[q]")
    ).details.notes
    assert "x:arm was selected without x." in notes[0]
    notes = textbook.infer_formula("y ~ poly(x, 2)", data, choosing("poly(x, 2)[1]")).details.notes
    assert "poly(x, 2)[2] was left out" in notes[0]


def test_with_no_intercept_the_first_level_is_no_reference(data):
    notes = infer(data[["site"]], data.y, EVERY, intercept=False).details.notes
    assert "level 'a' of site is fixed at 0" in notes[0]
