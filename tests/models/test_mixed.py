"""Mixed models, against R's lmerTest."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import ROOT, infer_file, infer_formula, rows_of

import flowcarve
from flowcarve import FlowcarveError

# Simulated: 24 patients at 8 sites, with up to 4 visits each, seen by 6 raters.
VISITS_FILE = ROOT / "tests/stored/visits.csv"
VISITS = pd.read_csv(VISITS_FILE)
# By lmerTest 3.1.3. The estimate, error and degrees of freedom of time, x and arm[b]; the variance
# components; and the p-value of arm.
BY_LMER = {
    "(1 | id)": (
        [[0.490762, 0.127065, 64.194], [0.276543, 0.165181, 71.325], [1.10602, 0.690832, 20.827]],
        [1.740509, 1.410682],
        0.295496,
    ),
    "(1 + time | id)": (
        [[0.461063, 0.174281, 24.492], [0.391194, 0.127541, 53.92], [0.73478, 0.667412, 20.78]],
        [2.1827139, 0.5178475, -0.4646021, 0.5971704],
        0.515534,
    ),
    "(1 + time || id)": (
        [[0.487137, 0.162862, 27.248], [0.389538, 0.129143, 52.816], [0.355413, 0.696807, 19.522]],
        [1.7279814, 0.4195262, 0.6522637],
        0.788662,
    ),
    "(1 | site/id)": (
        [[0.480061, 0.12671, 64.742], [0.257432, 0.163162, 72.622], [1.07484, 0.625056, 16.897]],
        [0.7825461, 1.0958868, 1.4096817],
        0.211079,
    ),
    "(1 | id) + (1 | rater)": (
        [[0.55459, 0.111466, 61.429], [0.388613, 0.146186, 67.866], [1.16472, 0.644406, 20.717]],
        [1.5596547, 0.3745668, 1.0354039],
        0.2154,
    ),
}
NAIVE = ["estimate", "std_error", "degrees_of_freedom"]


def fitted(random, data=VISITS, **options):
    return infer_formula(f"y ~ time + x + arm + {random}", data, "screen(k=3)", **options)


@pytest.mark.parametrize("random", BY_LMER)
def test_the_naive_columns_and_the_variances_are_those_of_lmer(random):
    coefficients, variances, p_value = BY_LMER[random]
    result = fitted(random)
    assert result.table[NAIVE][:3].to_numpy() == pytest.approx(np.array(coefficients), rel=3e-4)
    assert list(result.variance_components.variance) == pytest.approx(variances, rel=3e-4)
    assert result.terms.naive_p_value[2] == pytest.approx(p_value, rel=3e-4)
    assert result.details.notes == ()


def test_a_statsmodels_fit_gets_the_same_degrees_of_freedom():
    fit = smf.mixedlm("y ~ time + x + arm", VISITS, groups="id", re_formula="~time").fit()
    table = rows_of(flowcarve.infer_estimates(fit, selector="screen(k=3)"))
    expected = np.array(BY_LMER["(1 + time | id)"][0])
    assert table.loc[["time", "x", "arm[T.b]"], NAIVE].to_numpy() == pytest.approx(expected, 2e-3)


@pytest.mark.parametrize(
    ("written", "same"),
    [
        ("(time|id)", "(1 + time | id)"),
        ("(1 | id) + (0 + time | id)", "(1 + time || id)"),
        ("(1 | id) + (1 | site)", "(1 | site/id)"),
        ("(1 | site) + (1 | site:id)", "(1 | site/id)"),
    ],
)
def test_other_spellings_give_the_same_model(written, same):
    expected = np.array(BY_LMER[same][0])
    assert fitted(written).table[NAIVE][:3].to_numpy() == pytest.approx(expected, rel=3e-4)


def test_units_and_the_order_of_rows_change_nothing():
    data = VISITS.assign(y=1e6 * VISITS.y + 1e9, time=2_000 + VISITS.time).sample(
        frac=1, random_state=0
    )
    expected = fitted("(time | id)").table.p_value
    assert fitted("(time | id)", data).table.p_value.to_numpy() == pytest.approx(expected, rel=1e-3)


def test_a_dot_leaves_out_the_groups_and_a_file_gives_the_same():
    result = infer_file(VISITS_FILE, "screen(k=3)", formula="y ~ (1 | site/id) + . - rater")
    pd.testing.assert_frame_equal(result.table, fitted("(1 | site/id)").table, rtol=1e-5)


def test_a_singular_fit_says_so_and_is_that_of_least_squares(rng):
    noise = rng.standard_normal((20, 4))
    data = pd.DataFrame({"g": np.arange(80) // 4, "a": rng.random(80), "b": rng.random(80)})
    data["y"] = (noise - noise.mean(axis=1, keepdims=True)).ravel()
    result = infer_formula("y ~ a + b + (1 | g)", data, "screen(k=2)")
    assert "singular" in result.details.notes[0]
    expected = smf.ols("y ~ a + b", data).fit().pvalues[1:].to_numpy()
    assert result.table.naive_p_value.to_numpy() == pytest.approx(expected, rel=1e-3)


def test_a_fit_that_does_not_converge_is_refused(monkeypatch):
    monkeypatch.setattr("flowcarve.models.reml.STEEPEST", 0)
    with pytest.raises(FlowcarveError, match=r"did not converge.*fewer random effects"):
        fitted("(1 | id)")


def test_a_result_keeps_its_variances_and_answers_questions(tmp_path):
    result = fitted("(1 + time | id)")
    result.save(tmp_path / "result.zip")
    result.export(tmp_path / "table.md")
    assert flowcarve.load(tmp_path / "result.zip").variance_components.equals(
        result.variance_components
    )
    assert "24 groups of id" in (tmp_path / "table.md").read_text()
    assert result.compare("arm").std_error[0] == pytest.approx(0.667412, rel=3e-4)
    predictions = result.predict({"time": [0, 1], "x": [0, 0], "arm": ["a", "a"]})
    assert predictions.estimate.diff()[1] == pytest.approx(0.461063, rel=3e-4)


@pytest.mark.parametrize(
    ("random", "options", "message"),
    [
        ("(1 | id)", {"family": "poisson"}, "give the groups as clusters"),
        ("(1 | id)", {"clusters": "site"}, "random term cannot be combined with clusters"),
        ("(1 | id)", {"target": "marginal"}, "random term cannot be combined with target"),
        ("(1 | id) | site", {}, "random term cannot be combined with absorb"),
        ("(1 | site) + (time | id)", {}, r"\(... \|\| id\)"),
        ("(1 | id) + (time | id)", {}, "two random effects"),
        ("(1 | id:time)", {}, "cannot be told from the noise"),
        ("(1 | nobody)", {}, "'nobody', which is not a column"),
        ("x:(1 | id)", {}, "must stand alone"),
        ("(x > 0 | time > 1)", {}, r"within I\(\)"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(random, options, message):
    with pytest.raises(FlowcarveError, match=message):
        fitted(random, **options)
