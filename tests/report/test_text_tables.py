import io

import pandas as pd

import flowcarve
from flowcarve.report import text_tables as text

NAMES = ["=HYPERLINK(1)", "<script>alert(1)</script>", r"a_b & 5% $\bad{x}$|"]


def test_names_stay_text_everywhere(rng, tmp_path):
    X = pd.DataFrame(rng.standard_normal((40, 3)), columns=NAMES)
    result = flowcarve.infer(X, rng.standard_normal(40) - X.iloc[:, 0], lambda X, y: NAMES, jobs=1)
    assert list(result.table.term) == NAMES
    saved = pd.read_csv(io.StringIO(text.csv_text(result.table)))
    assert saved.term[0] == "'=HYPERLINK(1)"
    assert saved.estimate[0] < 0  # a negative number is no formula
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    assert "http" not in page.split("base64")[0]
    shown = text.readable(result.table, {"": "Selective"})
    assert r"a\_b \& 5\% \$\textbackslash{}bad\{x\}\$\textbar{}" in text.latex(shown, [])
    assert r"\<script>" in text.markdown(shown, [])


def test_a_failed_diagnostic_shows_in_summary_plot_and_page(rng, tmp_path):
    result = flowcarve.infer(
        rng.standard_normal((40, 2)), rng.standard_normal(40), lambda X, y: [0], jobs=1
    )
    result.table.loc[0, ["status", "warning"]] = "check", "draw more"
    result.report(tmp_path / "report.html")
    assert "Check x0: draw more." in result.summary()
    assert "Check x0: draw more." in (tmp_path / "report.html").read_text()
    assert result.plot().axes[0].get_yticklabels()[0].get_text() == "x0 †"


def test_narrow_intervals_keep_enough_digits():
    assert text.interval_text(1_000_000.1, 1_000_000.5) == "(1000000.1, 1000000.5)"
    assert text.interval_text(-float("inf"), 0.123456) == "(-inf, 0.1235)"
