"""A folder holds one run's answers, a saved result holds no rows, and text stays text."""

import io
import pickle
import shutil
import subprocess
import zipfile

import numpy as np
import pandas as pd
import pytest
from helpers import infer
from markdown_it import MarkdownIt

import flowcarve
from flowcarve import FlowcarveError
from flowcarve.cli.main import app
from flowcarve.cli.outputs import ALWAYS, LIST
from flowcarve.report import text_tables

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.normal(size=(40, 3)), columns=[*"yab"])
NAMES = [
    "~~old~~", "**a**", "x^2^", "[a](b)", "<b>", "a|b", "www.a.org", "$1 and $2", "\\(a\\)",
    "&amp;", "IL-1β ≥ 60 µg", "Łódź «ą»", "北京", "Москва", "--", '"a"', "100%", "CO₂ ✓",
]  # fmt: skip


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(flowcarve.Result, "report", lambda self, path: path.write_text("page"))
    TABLE.to_csv("t.csv", index=False)

    def run(flags=""):
        command = f"infer t.csv --response y --select screen(2) --jobs 1 --out out {flags}"
        app(command.split(), standalone_mode=False)
        return {path.name for path in (tmp_path / "out").iterdir()} - {*ALWAYS, LIST}

    return run


def test_a_second_run_deletes_the_firsts_answers_and_nothing_else(run, tmp_path):
    first = run("--contrast a --curve a --predict t.csv --export out/t.md --export t.tex")
    assert first == {"contrasts.csv", "curve-a.csv", "curve-a.png", "predictions.csv", "t.md"}
    shutil.copy("out/curve-a.csv", "out/curve-mine.csv")
    (tmp_path / "out/t.md").write_text("edited")
    assert run() == {"curve-mine.csv", "t.md"}
    assert (tmp_path / "t.tex").exists()


def test_a_run_that_fails_leaves_the_last_one_whole(run, tmp_path):
    run("--contrast a")
    with pytest.raises(FlowcarveError, match="not a column"):
        run("--keep c")
    assert (tmp_path / "out/contrasts.csv").exists()


def test_a_file_of_the_users_is_never_replaced(run, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/table.csv").write_text("mine")
    with pytest.raises(FlowcarveError, match=r"table\.csv, which flowcarve did not write"):
        run()
    assert (tmp_path / "out/table.csv").read_text() == "mine"


def test_a_list_that_leads_out_of_the_folder_deletes_nothing_there(run, tmp_path):
    run("--export out/t.md")
    shutil.copy("out/t.md", "t.md")
    listed = tmp_path / "out" / LIST
    listed.write_text(listed.read_text().replace('"t.md"', '"../t.md"'))
    run()
    assert (tmp_path / "t.md").exists()


def test_a_folder_of_an_earlier_release_is_reused_unless_it_has_other_answers(run, tmp_path):
    run("--contrast a")
    (tmp_path / "out" / LIST).unlink()
    with pytest.raises(FlowcarveError, match=r"contrasts\.csv seems to answer an earlier run"):
        run()
    assert run("--contrast b") == {"contrasts.csv"}


@pytest.mark.parametrize("columns", [1, 2, 3])
def test_a_saved_or_pickled_clustering_holds_no_rows_and_still_plots(tmp_path, columns):
    result = flowcarve.infer_clusters(TABLE.iloc[:, :columns], "ward(k=2)", progress=False)
    result.save(tmp_path / "r.zip")
    with zipfile.ZipFile(tmp_path / "r.zip") as saved:
        content = b"".join(map(saved.read, saved.namelist())) + pickle.dumps(result)
    assert not [value for value in result._findings.coordinates[:, 0] if value.tobytes() in content]
    bars = flowcarve.load(tmp_path / "r.zip").plot().axes[0].patches
    assert [bar.get_width() for bar in bars] == list(result.labels.value_counts(sort=False))


def test_names_stay_text_in_markdown():
    text = text_tables.markdown(pd.DataFrame({"Term": NAMES, "p": "0.010"}), NAMES)
    tokens = MarkdownIt().enable(["table", "strikethrough"]).parse(text)
    cells = [token.children for token in tokens if token.type == "inline"]
    assert {part.type for cell in cells for part in cell} == {"text"}
    shown = ["".join(part.content for part in cell) for cell in cells]
    assert shown == ["Term", "p", *(cell for name in NAMES for cell in (name, "0.010")), *NAMES]


def test_latex_spells_out_signs_and_greek():
    assert text_tables.latex_text("β ≥ 5") == r"\ensuremath{\beta} \ensuremath{\geq} 5"


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles_whatever_the_names(tmp_path):
    letters = ["".join(map(chr, range(start, start + 32))) for start in range(32, 0x2800, 32)]
    table = text_tables.latex(pd.DataFrame({"Term": NAMES + letters, "p": "0.01"}), NAMES)
    preamble = r"\documentclass{article}\usepackage{booktabs,adjustbox}\begin{document}"
    (tmp_path / "t.tex").write_text(f"{preamble}\n{table}\\end{{document}}", encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
    assert done.returncode == 0, done.stdout[-800:]


def test_no_plot_reads_a_name_as_mathematics():
    X = TABLE[["a", "b"]].set_axis([r"$\no_$", "cost_$"], axis=1)
    X["$_$ site"] = np.resize([r"$\a$", r"$\b$", r"$\c$"], 40)
    result = infer(X, TABLE.y.rename(r"$\y$"), "screen(k=3)")
    clusters = flowcarve.infer_clusters(X.iloc[:, :2], "ward(k=2)", progress=False)
    for figure in (
        result.plot(),
        result.plot_term("$_$ site"),
        result.plot_curve(r"$\no_$", at={"$_$ site": [r"$\a$"]}, points=2),
        clusters.plot(),
        clusters.plot_features(),
    ):
        figure.savefig(picture := io.BytesIO(), dpi=20)
        assert picture.getvalue().startswith(b"\x89PNG")


def test_an_export_may_be_the_figure(run, tmp_path):
    run("--export f.png --export f.pdf")
    assert (tmp_path / "f.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "f.pdf").read_bytes().startswith(b"%PDF")


def test_a_pipe_that_is_closed_early_costs_no_file(run, tmp_path, monkeypatch):
    class Closed(io.StringIO):
        def write(self, text):
            raise BrokenPipeError

    monkeypatch.setattr("sys.stdout", Closed())
    with pytest.raises(BrokenPipeError):
        run("--export t.md")
    assert {path.name for path in (tmp_path / "out").iterdir()} == {*ALWAYS, LIST}
    assert (tmp_path / "t.md").is_file()
