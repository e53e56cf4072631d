"""Exported tables, the methods paragraph and the forest plot."""

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import infer
from responses import draw
from statsmodels.datasets import grunfeld

import flowcarve
from flowcarve import FlowcarveError

NASTY = "=SUM(A1)|<b>_$%&\x01"


@pytest.fixture(scope="module")
def result():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({NASTY: rng.standard_normal(300), "site": list("abc") * 100})
    X["grams"] = rng.normal(3_000, 500, 300)
    y = draw("binomial", 1.5 * X[NASTY] + (X.site == "c") + (X.grams - 3_000) / 1_000, rng)
    return infer(X, y, "stepwise", "binomial")


def exported(result, folder, ending, **options):
    result.export(path := folder / f"table.{ending}", **options)
    if ending == "docx":
        document = docx.Document(path)
        rows = [[cell.text for cell in row.cells] for row in document.tables[0].rows]
        return [*rows, *([paragraph.text] for paragraph in document.paragraphs)]
    if ending == "xlsx":
        sheet = openpyxl.load_workbook(path).active
        assert not any(cell.data_type == "f" for row in sheet for cell in row)
        return [["" if value is None else value for value in row] for row in sheet.values]
    return path.read_text()


@pytest.mark.parametrize("ending", ["docx", "xlsx"])
def test_a_table_has_ratios_reference_levels_and_a_footnote(result, tmp_path, ending):
    rows, first = exported(result, tmp_path, ending), result.table.iloc[0]
    assert rows[0][:3] == ["Term", "Corrected odds ratio", "Selective 95% CI"]
    assert rows[0][4:6] == ["Naive odds ratio", "Naive 95% CI"]
    assert rows[1][0] == NASTY.replace("\x01", "\ufffd")
    assert float(rows[1][1]) == round(np.exp(first.corrected_estimate), 2)
    assert float(rows[1][4]) == round(np.exp(first.estimate), 2)
    assert rows[1][2:4] == [f"({np.exp(first.ci_low):.2f}, {np.exp(first.ci_high):.2f})", "< 0.001"]
    assert [row[:2] for row in rows[2:4]] == [["site", ""], ["a", "Reference"]]
    assert float(rows[6][1]) == pytest.approx(1.001, abs=5e-4)
    assert float(rows[6][1]) != 1
    assert "stepwise selection by AIC" in rows[-1][0]


def test_an_export_and_the_methods_name_the_candidates_and_count_the_dropped_rows(rng, tmp_path):
    data = pd.DataFrame(rng.standard_normal((60, 3)), columns=["a", "b", "c"])
    data["y"] = data.a + rng.standard_normal(60)
    data.loc[:3, "b"] = np.nan
    result = flowcarve.infer_formula("y ~ .", data, "stepwise", drop_missing=True)
    for text in (exported(result, tmp_path, "md"), " ".join(result.summary().split())):
        assert "regression of y to 56 observations, after dropping 4 with missing values" in text
        assert "The candidate terms were a, b and c." in text


def test_users_text_stays_text(result, tmp_path):
    assert "\n'=SUM(A1)|" in exported(result, tmp_path, "csv")
    assert "\nsite: a,Reference" in exported(result, tmp_path, "csv")
    assert r"| =SUM(A1)\|\<b>\_\$%\&" in exported(result, tmp_path, "md")
    assert r"=SUM(A1)\textbar{}$<$b$>$\_\$\%\&" in exported(result, tmp_path, "tex")


def test_a_questions_table_is_exported_on_its_own_scale(result, tmp_path):
    pairs = result.compare("site", adjust="holm")
    rows = exported(result, tmp_path, "docx", table=pairs)
    assert rows[0][1] == "Corrected odds ratio"
    assert rows[1][:2] == ["b - a", f"{np.exp(pairs.corrected_estimate[0]):.2f}"]
    assert "Holm" in rows[-1][0]
    mean = result.predict({NASTY: 0, "site": "a", "grams": 3_000})
    rows = exported(result, tmp_path, "docx", table=mean)
    assert rows[0][1] == "Corrected probability"
    assert float(rows[1][1]) == pytest.approx(mean.corrected_estimate[0], abs=1e-3)


def test_a_loaded_result_exports_and_plots_but_answers_no_question(result, tmp_path):
    result.save(tmp_path / "result.zip")
    loaded = flowcarve.load(tmp_path / "result.zip")
    assert exported(loaded, tmp_path, "md") == exported(result, tmp_path, "md")
    with pytest.raises(FlowcarveError, match="saved result holds neither"):
        loaded.compare("site")
    with pytest.raises(FlowcarveError, match="must end in one of"):
        loaded.export(tmp_path / "table.pdf")


def test_the_summary_and_the_page_end_with_a_methods_paragraph(result, tmp_path):
    paragraph = " ".join(result.summary().split("\n\n")[-1].split())
    for words in (
        "logistic regression",
        "stepwise selection by AIC",
        "adjusted for",
        "95%",
        "arXiv:2506.01150",
    ):
        assert words in paragraph
    result.report(tmp_path / "page.html")
    assert "Taylor and Tibshirani (2018)" in (tmp_path / "page.html").read_text().split("<h2>")[-1]


def test_the_forest_is_in_the_readers_units(result):
    first, second = result.plot().axes
    assert [label.get_text().strip() for label in first.get_yticklabels()][1:] == [
        "site",
        "a",
        "b",
        "c",
    ]
    assert first.get_xscale() == "log"
    assert second.get_xlabel() == "Odds ratio (log scale)"
    drawn = second.collections[0].get_segments()[0][:, 0]
    assert drawn == pytest.approx(
        np.exp(result.table.iloc[-1][["ci_low", "ci_high"]].astype(float))
    )


def test_an_interval_that_runs_off_gets_an_arrow():
    X, y = pd.DataFrame({"arm": np.repeat(list("ab"), 4)}), np.repeat([2.5, 2.4], 4)
    (axes,) = infer(X, y, "winner", sigma=2, hybrid=False).plot().axes
    assert [len(line.get_xdata()) for line in axes.lines if line.get_marker() in "<>"] == [
        1,
        0,
        0,
        0,
    ]


@pytest.mark.parametrize("ending", ["md", "tex", "docx", "xlsx", "csv"])
def test_an_empty_table_says_so(tmp_path, ending):
    result = infer(np.arange(20.0), np.arange(20) % 3, "lasso(1e6)")
    assert "Nothing was selected" in str(exported(result, tmp_path, ending))


def test_an_export_names_the_design_and_explains_an_estimate_outside_its_interval(tmp_path):
    firms = grunfeld.load_pandas().data.assign(decade=lambda data: (data.year - 1945) / 10)
    fixed = "log(invest) ~ log(value) + log(capital) + decade + I(decade**2)"
    result = flowcarve.infer_formula(f"{fixed} + (1 + decade | firm)", firms, "stepwise")
    result.export(tmp_path / "table.md")
    text = (tmp_path / "table.md").read_text()
    assert "220 observations" in text
    assert "random effects for each firm (Intercept, decade)" in text
    assert "can lie outside its selective interval" in text
