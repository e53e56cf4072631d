"""A cell with no data has no answer, and new rows are encoded as the fitted ones were."""

import numpy as np
import pandas as pd
import pytest
from helpers import infer_formula, rows_of

from flowcarve import FlowcarveError

RNG = np.random.default_rng(0)
TRIAL = pd.DataFrame(
    {"arm": [*"ABC"] * 60, "sex": np.repeat([*"FM"], 90), "x": RNG.normal(size=180)}
)
TRIAL["y"] = 3.0 * (TRIAL.arm == "C") * (1 + (TRIAL.sex == "M")) + RNG.normal(size=180)


@pytest.mark.parametrize("empty", ["AF", "AM", "BF", "BM"])
@pytest.mark.parametrize(
    ("selector", "target"),
    [("stepwise", "auto"), ("stepwise", "selected"), ("lasso(0.02)", "auto")],
)
def test_an_empty_cell_has_no_prediction_and_the_others_have_their_means(empty, selector, target):
    data = TRIAL[TRIAL.arm + TRIAL.sex != empty]
    result = infer_formula("y ~ arm * sex", data, selector, target=target)
    cells = TRIAL[["arm", "sex"]].drop_duplicates()
    found = result.predict(cells.set_axis(cells.arm + cells.sex))
    means = data.groupby(data.arm + data.sex).y.mean()
    assert rows_of(found).estimate.dropna().to_dict() == pytest.approx(means.to_dict())
    assert rows_of(found).status[empty] == "check"
    assert "a cell with no rows" in rows_of(found).warning[empty]
    compared = rows_of(result.compare("arm", at={"sex": [*"FM"]}, adjust="holm"))
    is_empty = [empty[0] in name[:5] and name.endswith(empty[1]) for name in compared.index]
    assert list(compared.p_value.isna()) == is_empty


def test_so_too_if_the_empty_cell_costs_the_whole_interaction(tmp_path):
    data = TRIAL[(TRIAL.arm != "B") & (TRIAL.arm + TRIAL.sex != "CM")]
    result = infer_formula("y ~ arm * sex + x", data, "stepwise", keep=["arm", "sex"])
    found = result.predict({"arm": ["C", "C"], "sex": ["F", "M"], "x": [0, 0]})
    assert list(found.estimate.isna()) == [False, True]
    result.export(tmp_path / "t.md", found)
    assert "nan" not in (tmp_path / "t.md").read_text()


def test_a_model_without_the_interaction_still_predicts_there():
    data = TRIAL[TRIAL.arm + TRIAL.sex != "BM"]
    result = infer_formula("y ~ arm + sex", data, "stepwise")
    assert np.isfinite(result.predict({"arm": "B", "sex": "M"}).estimate[0])


@pytest.mark.parametrize(
    "term",
    [
        "I(x > x.median())",
        "I((x - mean(x)) / sd(x))",
        "C(np.digitize(x, np.quantile(x, [0.3, 0.6])))",
        "I(x / x.abs().max())",
        "C(x > 0)",
        "scale(x)",
    ],
)
def test_a_new_row_has_the_same_prediction_alone_as_among_the_fitted_rows(term):
    result = infer_formula(f"y ~ {term}", TRIAL, "screen(1)")
    X = np.column_stack([np.ones(180), result._plan.selection.setting.dataset.X])
    fitted = X @ np.linalg.lstsq(X, TRIAL.y)[0]
    for rows in (TRIAL.nlargest(3, "x"), TRIAL.nsmallest(1, "x")):
        assert list(result.predict(rows).estimate) == pytest.approx(list(fitted[rows.index]))


@pytest.mark.parametrize(
    "term", ["I(x.rank())", "I(x.cumsum())", "I(x.groupby(arm).transform('mean'))"]
)
def test_a_term_that_depends_on_the_other_rows_is_refused(term):
    result = infer_formula(f"y ~ {term}", TRIAL, "screen(1)")
    with pytest.raises(FlowcarveError, match="depends on all the rows together"):
        result.predict(TRIAL.nlargest(1, "x"))
