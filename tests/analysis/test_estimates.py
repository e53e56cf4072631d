"""`infer_estimates`: selection among estimates from any other program."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from common import ENDS
from helpers import infer, runs, solve, truncated_pivot
from scipy import stats
from statsmodels.stats.multitest import multipletests

import flowcarve
from flowcarve import FlowcarveError, Significant, Top
from flowcarve.cli.main import app

FIVE, ONES = np.array([2.5, 2.3, 0, 1, -1]), np.ones(5)
NAMED = pd.Series(FIVE, list("abcde"))
ANSWERS = ["estimate", "p_value", *ENDS, "naive_p_value"]


def inferred(*arguments, **options):
    return flowcarve.infer_estimates(*arguments, jobs=1, progress=False, **options)


def assert_same(found, expected):
    assert found.table[ANSWERS].to_numpy() == pytest.approx(
        expected.table[ANSWERS].to_numpy(), rel=1e-4, abs=1e-9
    )


@pytest.mark.parametrize("covariance", [ONES, np.eye(5)])
@pytest.mark.parametrize(
    "selector", ["top", np.argmax, lambda e: e == e.max(), lambda e: [e.idxmax()]]
)
def test_the_winner(covariance, selector):
    table = inferred(NAMED, covariance, selector, hybrid=False).table
    assert table.term[0] == "a"
    assert list(table[ENDS].iloc[0]) == pytest.approx([-15.9903, 3.9574], abs=1e-4)
    table = inferred(NAMED, covariance, selector, hybrid=True).table
    assert list(table[ENDS].iloc[0]) == pytest.approx([-0.7834, 2.5 + 1.959964], abs=1e-4)


def test_a_significant_estimate_is_a_normal_with_its_middle_cut_out():
    row, cut = inferred([0.5], [0.04], "significant").table.iloc[0], stats.norm.isf(0.025)
    ends = solve(
        lambda theta: truncated_pivot(2.5, [(-np.inf, -cut), (cut, np.inf)], theta), 2.5, reach=30
    )
    assert list(row[ENDS]) == pytest.approx(0.2 * np.array(ends))
    assert row.p_value == pytest.approx(row.naive_p_value / 0.05)


@pytest.mark.parametrize(("adjust", "method"), [("bh", "fdr_bh"), ("bonferroni", "bonferroni")])
def test_adjusted_significance_is_that_of_statsmodels(rng, adjust, method):
    z = rng.standard_normal(60) + 3.5 * (np.arange(60) < 8)

    def theirs(estimates):
        return (
            multipletests(2 * stats.norm.sf(abs(estimates)), 0.1, "fdr_bh")[0]
            if adjust == "bh"
            else abs(estimates) >= stats.norm.isf(0.05 / 60)
        )

    found = inferred(z, np.ones(60), Significant(0.1, adjust))
    assert list(found.table.term.astype(int)) == list(
        np.flatnonzero(multipletests(2 * stats.norm.sf(abs(z)), 0.1, method)[0])
    )
    assert_same(found, inferred(z, np.ones(60), theirs))


@pytest.mark.parametrize(
    "options", [{}, {"randomize": 0.5}, {"hybrid": True}, {"freedom": 20}], ids=str
)
@pytest.mark.parametrize(
    "rule", [Top(3), Top(2, "lowest"), Top(2, "size", True), Significant(0.3, "bh")], ids=str
)
def test_leaving_out_the_independent_estimates_that_cannot_matter_changes_nothing(
    rng, rule, options
):
    variances = rng.uniform(0.5, 2, 30)
    estimates = 1.5 * rng.standard_normal(30) * variances**0.5
    assert_same(
        *(inferred(estimates, each, rule, **options) for each in (variances, np.diag(variances)))
    )


def test_correlated_estimates_give_the_regression_that_they_come_from(rng):
    X = rng.standard_normal((50, 4)) + rng.standard_normal((50, 1))
    data = pd.DataFrame(X, columns=list("abcd")).assign(y=X[:, 0] / 3 + rng.standard_normal(50))
    fit, inverse = smf.ols("y ~ a + b + c + d", data).fit(), np.linalg.pinv(X - X.mean(axis=0))
    expected = infer(X, data.y.values, lambda X, y: np.argsort(inverse @ y)[-2:], robust=False)
    assert_same(found := inferred(fit, selector="top(k=2)", hybrid=False), expected)
    assert list(found.table.naive_p_value) == pytest.approx(list(fit.pvalues[found.table.term]))


def test_a_mixed_model_gives_its_fixed_effects_alone(rng):
    data = pd.DataFrame(rng.standard_normal((120, 3)), columns=list("aby")).assign(
        g=np.arange(120) // 6
    )
    fit = smf.mixedlm(
        "I(y + sin + 50) ~ a + b", data.assign(sin=3 * np.sin(data.g)), groups="g"
    ).fit()
    table = inferred(fit, selector="top(k=2)", hybrid=False).table
    assert list(table.term) == ["a", "b"]
    assert table.estimate.to_numpy() == pytest.approx(fit.params[["a", "b"]])
    # The interval is of t, on about the 120 - 20 - 2 degrees of freedom within the groups.
    quantiles = (table.ci_high - table.estimate) / table.std_error
    assert quantiles.to_numpy() == pytest.approx(stats.t.ppf(0.975, 98), abs=1e-3)


@pytest.mark.parametrize("form", ["dict", "frame", "matrix"])
def test_a_selector_may_return_contrasts(form):
    """The best less the control is selected while it beats the rival, which is twice as far."""

    def best_less_control(estimates):
        best = estimates[["a", "b"]].idxmax()
        weights = pd.Series({best: 1.0, "c": -1.0})
        rows = weights.reindex(NAMED.index, fill_value=0).to_frame(f"{best} - c").T
        return {"dict": {f"{best} - c": dict(weights)}, "frame": rows, "matrix": rows.values}[form]

    row, error = inferred(NAMED, ONES, best_less_control).table.iloc[0], 2**0.5
    assert row.p_left == pytest.approx(truncated_pivot(2.5 / error, [(2.1 / error, np.inf)], 0))


def test_noise_bounds_the_length_with_a_singular_covariance():
    differences = np.array([[1.0, -1, 0], [1, 0, -1], [0, 1, -1]])
    table = inferred(differences @ FIVE[:3], differences @ differences.T, "top", randomize=1).table
    assert (
        1
        < (table.ci_high - table.ci_low)[0] / (table.naive_ci_high - table.naive_ci_low)[0]
        <= 2**0.5
    )


@pytest.mark.parametrize(
    ("estimates", "covariance", "selector", "message"),
    [
        (NAMED.mask(NAMED == 1), ONES, "top", "'d' is missing"),
        (FIVE, ONES - np.eye(5)[2], "top", "estimate 2 has a variance that is not above 0"),
        (FIVE, ONES[1:], "top", "5 variances"),
        (FIVE, None, "top", "5 variances"),
        (FIVE, np.triu(np.ones((5, 5))), "top", "symmetric"),
        (FIVE, 2 - np.eye(5), "top", "negative variance"),
        (NAMED, pd.Series(ONES, list("edcba")), "top", "different indexes"),
        (NAMED.rename({"b": "a"}), ONES, "top", "named 'a'"),
        (list("abcde"), ONES, "top", "real numbers"),
        (FIVE, ONES, "top(k=6)", "from 1 to 5"),
        (FIVE, ONES, "best", "Unknown selector"),
        (FIVE, ONES, lambda e: [7], "does not pick among"),
        (FIVE, ONES, lambda e: {"zero": np.zeros(5)}, "not only 0"),
        (FIVE, ONES, lambda e: {"own": e}, "changes as soon as"),
        (pd.Series(FIVE, [1, 2, 3, 4, 5]), ONES, lambda e: [e.idxmax()], "names or positions"),
    ],
)
def test_bad_input_is_named(estimates, covariance, selector, message):
    with pytest.raises(FlowcarveError, match=message):
        inferred(estimates, covariance, selector)


def test_a_tie_is_flagged_and_an_empty_choice_says_so():
    assert inferred([1.0, 1.0], [1, 1], "top").table.status[0] == "check"
    assert "Nothing was selected" in inferred(FIVE, ONES, "significant(1e-6)").summary()


def test_the_command_reads_standard_errors_and_its_result_loads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame({"snp": [*NAMED.index, "f"], "beta": [*(2 * FIVE), np.nan], "se": 2})
    table.to_csv("scan.csv", index=False)
    flags = "estimates scan.csv --estimate beta --error se --name snp --select top --export t.md"
    with pytest.raises(FlowcarveError, match="line 7"):
        app(flags.split(), standalone_mode=False)
    app([*flags.split(), "--drop-missing"], standalone_mode=False)
    loaded = flowcarve.load("flowcarve-out/result.zip")
    assert_same(loaded, inferred(2 * NAMED, 4 * ONES, "top"))
    assert loaded.summary().startswith("5 estimates, 1 reported")
    assert "regression" not in (tmp_path / "flowcarve-out/report.html").read_text().lower()
    assert "| 5.0 | (" in (tmp_path / "t.md").read_text()


@pytest.mark.slow
def test_it_can_be_tracked(tmp_path):
    inferred(NAMED, ONES, "top", track=tmp_path)
    (run,) = runs(f"sqlite:///{tmp_path}/mlflow.db")[1]
    assert run.data.metrics["a estimate"] == 2.5
