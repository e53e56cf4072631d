"""The table's estimates and statuses, and the facts that exports and figures carry."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import infer, infer_formula, over_naive
from matplotlib.text import Text
from scipy import stats

import flowcarve


def top(estimates, **options):
    return flowcarve.infer_estimates(estimates, np.ones(len(estimates)), "top", **options)


@pytest.mark.parametrize("lead", [0.0, 0.01, 0.5, 6.0])
def test_a_winners_interval_is_short_and_holds_the_naive_one(lead):
    result = top([0, 2.0 + lead, 2.0])
    row = result.table.iloc[0]
    assert row.ci_low <= row.naive_ci_low
    assert row.ci_high >= row.naive_ci_high
    reach = stats.norm.isf((1 - 0.995 ** (1 / 3)) / 2)  # Sidak's, for a tenth of the 5%
    assert over_naive(result)[0] <= reach / stats.norm.isf(0.025) + 1e-6
    assert row.p_value >= row.naive_p_value


def test_a_widened_p_value_is_the_level_at_which_the_interval_reaches_zero():
    p_value = top([0, 2.6, 2.3]).table.p_value[0]
    assert top([0, 2.6, 2.3], level=1 - p_value).table.ci_low[0] == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("lead", [0.0, 0.2, 8.0])
def test_the_corrected_estimate_takes_off_a_truncated_normals_bias_twice_over(lead):
    def bias(mean):
        return stats.truncnorm.mean(2 - mean, np.inf)

    estimate = 2 + lead
    right = estimate - bias(estimate - bias(estimate))
    assert top([0, estimate, 2]).table.corrected_estimate[0] == pytest.approx(right, abs=1e-6)


def test_the_corrected_estimate_of_a_null_winner_is_nearer_the_truth(rng):
    rows = pd.concat([top(rng.normal(size=20), hybrid=False).table for _ in range(40)])
    assert (rows.corrected_estimate**2).mean() < 0.6 * (rows.estimate**2).mean()


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_with_nothing_to_correct_the_estimate_stays(family, rng):
    X = rng.normal(size=(60, 1))
    row = infer(X, X[:, 0] + rng.normal(size=60) > 0, "screen(k=1)", family).table.iloc[0]
    assert row.corrected_estimate == pytest.approx(row.estimate, abs=1e-6)


@pytest.mark.parametrize(("lead", "status"), [(0.3, "ok"), (0.2, "uninformative")])
def test_an_interval_over_four_times_the_naive_one_is_uninformative(lead, status):
    result = top([0, 2 + lead, 2], hybrid=False)
    assert (over_naive(result)[0] > 4) == (status == "uninformative")
    assert result.table.status[0] == status


def exported(result, folder, *table):
    result.export(folder / "table.md", *table)
    return (folder / "table.md").read_text()


def words_in(figure):
    return " ".join(" ".join(text.get_text() for text in figure.findobj(Text)).split())


@pytest.fixture
def with_gaps(rng):
    data = pd.DataFrame(rng.normal(size=(80, 2)), columns=["x", "z"])
    return data.assign(y=2 * data.x + rng.normal(size=80), z=data.z.mask(data.index < 9))


def test_every_export_and_figure_says_what_changes_its_meaning(with_gaps, tmp_path):
    result = infer_formula("y ~ x + z", with_gaps, "stepwise", drop_missing=True, randomize=0.5)
    figures = result.plot(), result.plot_term("x"), result.plot_curve("x", points=2)
    tables = exported(result, tmp_path), exported(result, tmp_path, result.contrast("x"))
    for text in (*map(words_in, figures), *tables):
        assert "9 of 80 rows had missing values and were dropped" in text
        assert "plus noise" in text
        assert "adjusted for every candidate" in text


def test_an_export_counts_the_outliers_that_were_dropped(with_gaps, tmp_path):
    result = infer_formula("y ~ x", with_gaps, "outliers")
    assert f"Dropped: {len(result.details.dropped_rows)} row" in exported(result, tmp_path)


def test_an_export_and_a_figure_explain_an_uninformative_row(tmp_path):
    result = top([0, 2.01, 2], hybrid=False)
    assert "no evidence against an effect" in exported(result, tmp_path)
    assert "‡ Uninformative" in words_in(result.plot())


def test_a_contrast_carries_its_null_value_in_any_part_of_its_table(with_gaps, tmp_path):
    result = infer_formula("y ~ x", with_gaps, "screen(k=1)")
    table = result.contrast({"first": "x", "second": "x = 1.75"})
    assert list(table["null"]) == [0, 1.75]
    assert "second = 1.75" in exported(result, tmp_path, table.tail(1))


def test_the_summary_and_the_page_name_what_each_term_is_adjusted_for(rng, tmp_path):
    X = rng.normal(size=(40, 50))
    result = infer(X, 3 * X[:, 0] + 3 * X[:, 1] + rng.normal(size=40), "screen(k=2)")
    result.report(tmp_path / "page.html")
    for text in (result.summary(), (tmp_path / "page.html").read_text()):
        assert "the columns that predict its own term" in " ".join(text.split())
        assert re.search("x[01], x[01] in every model", text)


@pytest.mark.parametrize("options", [{"sigma": 1.0}, {"robust": False}])
def test_no_note_advises_an_option_that_outliers_or_a_known_sigma_refuse(options, rng):
    X = rng.normal(size=(200, 2))
    result = infer(X, np.exp(X[:, 0] / 2) * rng.normal(size=200), "outliers", **options)
    said = " ".join([*result.details.notes, *result.table.warning])
    assert said.strip()
    assert "hybrid" not in said
    assert "robust=True" not in said
