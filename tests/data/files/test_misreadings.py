"""Cells that only look like categories, categories that must stay so, and files too large."""

import bz2
import calendar
import gzip
import unicodedata

import numpy as np
import pandas as pd
import pytest
from helpers import EVERY, infer, read_x_y

from flowcarve.api.files import analyse_file
from flowcarve.core.errors import FlowcarveError
from flowcarve.data import limits
from flowcarve.data.files.tables import read_table

ROWS = np.arange(24)
TOWNS = ["Genève", "Medium", "Zug"] * 8
DAYS = pd.date_range("2020-01-01", periods=12, freq="35D").repeat(2)


def saved(tmp_path, column):
    pd.DataFrame({"y": np.sin(ROWS), "a": column}).to_csv(tmp_path / "t.csv", index=False)
    return tmp_path / "t.csv"


def with_stray(spelling):
    return [*TOWNS[:-2], spelling, TOWNS[-1]]


@pytest.mark.parametrize("form", ["${}", "{} €", "£ {}", "USD {}", "{}%", "{} %"])
def test_amounts_and_percentages_are_numbers(tmp_path, form):
    X, _, notes = read_x_y(saved(tmp_path, [form.format(n // 2 + 0.5) for n in ROWS]), "y")
    assert list(X.a) == list(ROWS // 2 + 0.5)
    assert "was read as numbers in" in notes[0]


@pytest.mark.parametrize(
    ("column", "message"),
    [
        *(
            (DAYS.strftime(form), "dates or times")
            for form in ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d %b %Y", "%B %d, %Y", "%Y-%m", "%c")
        ),
        (DAYS.strftime("%Y-%m-%dT%H:%M:%SZ"), "dates or times"),
        (DAYS.date, "dates or times"),
        (DAYS.to_period("M"), "dates or times"),
        *(
            ([form.format(n // 2) for n in ROWS], "numbers with a unit")
            for form in ("{} kg", "{}.5cm", "{} °C", "{} mg/dL", "{} m²", "{} years old")
        ),
        ([f"{'$€'[n % 2]}{n % 12}" for n in ROWS], "numbers with a unit"),
    ],
)
def test_dates_and_units_are_refused_in_files_and_in_frames(tmp_path, column, message):
    with pytest.raises(FlowcarveError, match=f"'a' holds {message}"):
        read_x_y(saved(tmp_path, column), "y")
    with pytest.raises(FlowcarveError, match=f"'a' holds {message}"):
        infer(pd.DataFrame({"a": column}), np.sin(ROWS), EVERY)


def test_numbered_labels_are_plain_levels(tmp_path):
    labels = [f"{n + 1}. {name}" for n, name in enumerate(calendar.day_name[:] + TOWNS[:3])]
    X, _, notes = read_x_y(saved(tmp_path, [*labels, "11. North", "12. South"] * 2), "y")
    assert X.shape[1] == 11
    assert notes == []
    wells = [f"{n % 2 + 1}{'ABCDEF'[n // 4]}" for n in ROWS]
    assert read_x_y(saved(tmp_path, wells), "y")[2] == []


def test_a_few_doses_are_levels_and_the_summary_says_so():
    X = pd.DataFrame({"dose": ["10 mg", "20 mg", "5 mg"] * 8, "stage": ["T1", "T2"] * 12})
    summary = " ".join(infer(X, np.sin(ROWS), EVERY).summary().split())
    assert "dose has 3 levels, with reference '10 mg'; stage has 2 levels" in summary
    assert "'dose' seems to hold numbers with a unit" in summary
    assert "'stage' seems" not in summary


@pytest.mark.parametrize(
    "spelling", ["\uff2d\uff45dium", "MEDIUM", "Med\u200bium", "Medium\u00a0", "Medi\u00adum"]
)
def test_other_codes_for_one_spelling_are_one_level(tmp_path, spelling):
    towns = with_stray(spelling)
    towns[0] = unicodedata.normalize("NFD", towns[0])
    X = read_x_y(saved(tmp_path, towns), "y")[0]
    assert X.equals(read_x_y(saved(tmp_path, TOWNS), "y")[0])


@pytest.mark.parametrize("spelling", ["Medium.", "'Medium'", "Me-dium", "Geneve"])
def test_a_stray_mark_names_its_line(tmp_path, spelling):
    with pytest.raises(FlowcarveError, match=r"line 24: .* another spelling of"):
        read_x_y(saved(tmp_path, with_stray(spelling)), "y")
    frame = pd.DataFrame({"a": with_stray(spelling)})
    assert "two spellings of one" in " ".join(infer(frame, np.sin(ROWS), EVERY).details.notes)


@pytest.mark.parametrize("spelling", ["Meduim", "Medum", "<b>Medium</b>", "Gen\ufffdve"])
def test_a_possible_typing_error_is_noted(tmp_path, spelling):
    assert spelling in read_x_y(saved(tmp_path, with_stray(spelling)), "y")[2][0]


def test_a_stray_byte_changes_no_other_cell(tmp_path):
    path = saved(tmp_path, TOWNS)
    clean = read_x_y(path, "y")[0]
    path.write_bytes(path.read_bytes().replace("è".encode(), b"\xe8", 1))
    X, _, notes = read_x_y(path, "y")
    pd.testing.assert_frame_equal(X, clean)
    assert "not all UTF-8" in notes[0]


def test_parquet_categories_are_as_in_memory(tmp_path, rng):
    table = pd.DataFrame(
        {
            "y": pd.Categorical(rng.choice(["control", "case"], 150), ["control", "case"]),
            "grade": pd.Categorical(rng.choice(["1", "2", "3"], 150), ["3", "1", "2"]),
            "site": pd.Categorical(rng.integers(2, size=150)),
        }
    )
    table.to_parquet(tmp_path / "t.parquet")
    found = analyse_file(tmp_path / "t.parquet", "y", "helpers:EVERY", progress=False)
    assert list(found.table.term) == ["grade[1]", "grade[2]", "site[1]"]
    assert found.details.classes == ("control", "case")
    assert found.summary() == infer(table[["grade", "site"]], table.y, EVERY, "binomial").summary()


def test_parquet_with_several_levels_of_names(tmp_path):
    columns = pd.MultiIndex.from_tuples([("y", ""), ("dose", "mean")])
    index = pd.MultiIndex.from_product([["u", "v"], [7, 9]], names=["site", "week"])
    pd.DataFrame(np.eye(4, 2), index, columns).to_parquet(tmp_path / "t.parquet")
    X, _, notes = read_x_y(tmp_path / "t.parquet", "y")
    assert list(X) == ["dose_mean"]
    assert notes == ["The index was taken as row names."]
    assert list(read_x_y(tmp_path / "t.parquet", "y", ["week"])[0].week) == [7, 9, 7, 9]


def test_a_files_gaps_reach_a_pipeline_that_fills_them(tmp_path):
    (tmp_path / "filling.py").write_text(
        "from sklearn import impute, linear_model, pipeline\n"
        "bare = linear_model.Ridge()\n"
        "filling = pipeline.make_pipeline(impute.SimpleImputer(), bare)\n"
    )
    path = saved(tmp_path, np.where(ROWS == 2, np.nan, ROWS))
    found = analyse_file(path, "y", f"{tmp_path}/filling.py:filling", jobs=1, progress=False)
    assert "filled in missing values of a" in found.summary()
    with pytest.raises(FlowcarveError, match=r"'a' is missing .* first at line 4"):
        analyse_file(path, "y", f"{tmp_path}/filling.py:bare")


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "xlsx", "parquet"])
def test_every_format_stops_at_the_limit_on_rows(tmp_path, suffix, monkeypatch):
    path, table = tmp_path / f"t.{suffix}", pd.DataFrame({"y": range(300), "a": "two\nlines"})
    writer = {"xlsx": "to_excel", "parquet": "to_parquet"}.get(suffix, "to_csv")
    getattr(table, writer)(path, index=False)
    assert len(read_table(path, ["y"], most_rows=300).cells) == 300
    # It is refused before the step that would hold it in memory.
    for step in ("flowcarve.data.files.delimited._rows", "pandas.read_excel"):
        monkeypatch.setattr(step, None)
    monkeypatch.setattr("pyarrow.parquet.ParquetFile.read", None)
    with pytest.raises(FlowcarveError, match="more than 200 rows"):
        read_table(path, ["y"], most_rows=200)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(b"y,a\n" + b"1" * 20_000), "once unpacked"),
        (gzip.compress(b"y,a\n1,2\n" * 20)[:-12], "cut-off gzip"),
        (bz2.compress(b"y,a\n1,2\n"), "bzip2. Unpack it"),
    ],
    ids=["large", "cut off", "bzip2"],
)
def test_packed_files_that_are_refused(tmp_path, monkeypatch, content, message):
    monkeypatch.setattr(limits, "MOST_BYTES", 10_000)
    (tmp_path / "t").write_bytes(content)
    with pytest.raises(FlowcarveError, match=message):
        read_table(tmp_path / "t")
