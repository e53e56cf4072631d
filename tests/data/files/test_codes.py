"""Levels that must stay apart, and cells that hold no value."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import EVERY, infer, read_x_y

import flowcarve
from flowcarve.cli.main import app, spread_lists
from flowcarve.core.errors import FlowcarveError

Y = np.sin(np.arange(36))


def saved(tmp_path, values, name="t.csv"):
    table = pd.DataFrame({"y": Y, "a": np.resize(np.array(values, dtype=object), 36)})
    path = tmp_path / name
    table.to_parquet(path) if name.endswith("parquet") else table.to_csv(path, index=False)
    return path


def levels(X):
    return [name[name.index("[") + 1 : -1] for name in X]


@pytest.mark.parametrize(
    "values",
    [
        ["AA", "Aa", "aa"],
        ["AABBCC", "Aabbcc", "aabbcc"],
        ["AAA", "Aaa", "BBB"],
        ["1 mM", "1 mm", "none"],
        ["1 mW", "1 MW", "none"],
        ["TP53", "Tp53", "wild"],
        ["x102", "x10²", "x103"],
    ],
)
def test_codes_that_may_differ_stay_apart_as_in_a_frame(tmp_path, values):
    X = read_x_y(saved(tmp_path, values), "y")[0]
    assert levels(X) == levels(infer(pd.DataFrame({"a": values * 12}), Y, EVERY).table.term)
    assert X.shape[1] == 2


@pytest.mark.parametrize("word", ["ja", "Oui", "tak", "да"])
def test_a_short_word_of_any_language_in_another_case_is_one_level(tmp_path, word):
    path = saved(tmp_path, [word, word.upper(), word, "#1"])
    assert levels(read_x_y(path, "y")[0]) == [word]


def test_a_word_in_another_case_is_one_level_unless_it_is_taken_as_written(tmp_path):
    path = saved(tmp_path, ["yes", "Yes", "yes", "no", "NO", "no"])
    X, _, notes = read_x_y(path, "y")
    assert levels(X) == ["yes"]
    assert "--text" in notes[0]
    assert levels(read_x_y(path, "y", text=["a"])[0]) == ["no", "Yes", "yes"]


@pytest.mark.parametrize(
    "values",
    [
        ["0117", "117", "250"],
        ["0", "1", "2", "3+"],
        ["10 mg", "20 mg", "5 mg"],
        ["1", "1.0", "2"],
        ["12345678901234567", "12345678901234568", "12345678901234569"],
        ["APAC", "EU", "NA"],
        ["Geneve", "Genève", "Zug"],
        ["2", "5", "10"],
    ],
)
def test_c_and_text_take_a_column_as_written(tmp_path, values):
    path = saved(tmp_path, values[::-1])
    assert levels(read_x_y(path, formula="y ~ C(a)")[0]) == values[1:]
    assert levels(read_x_y(path, "y", text=["a"])[0]) == values[1:]


def test_na_among_numbers_is_still_missing_inside_c(tmp_path):
    with pytest.raises(FlowcarveError, match="'NA' was read as missing"):
        read_x_y(saved(tmp_path, ["1", "2", "NA"]), formula="y ~ C(a)")


def test_the_command_keeps_a_level_spelt_na_when_told_to(tmp_path):
    path, out = saved(tmp_path, ["EU", "NA", "APAC"]), tmp_path / "out"
    flags = ["infer", str(path), "--response", "y", "--select", "screen(1)", "--out", str(out)]
    with pytest.raises(FlowcarveError, match=r"'NA' was read as missing.*--text"):
        app(flags, standalone_mode=False)
    assert "--text" in read_x_y(path, "y", drop_missing=True)[2][-1]
    app(spread_lists([*flags, "--text", "a"]), standalone_mode=False)
    result = flowcarve.load(out / "result.zip")
    assert levels(result.table.term) == ["EU", "NA"]
    assert "'NA' was taken as a level" in result.details.notes[0]


def test_digits_with_a_leading_zero_are_codes_unless_they_are_the_response(tmp_path):
    path = saved(tmp_path, ["02139", "10027", "94305"])
    X, _, notes = read_x_y(path, "y")
    assert levels(X) == ["10027", "94305"]
    assert "'02139'" in notes[0]
    assert read_x_y(path, "a")[1][0] == 2139
    assert list(read_x_y(saved(tmp_path, ["01", "12"]), "y")[0].a[:2]) == [1, 12]


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
@pytest.mark.parametrize("code", ["#REF!", "#DIV/0!", ".a", "", " ", None])
def test_what_says_missing_is_never_the_reference_level(tmp_path, name, code):
    path = saved(tmp_path, ["no", "yes", code], name)
    with pytest.raises(FlowcarveError, match="missing or infinite in 12 rows"):
        read_x_y(path, "y")
    X = read_x_y(path, "y", drop_missing=True)[0]
    assert levels(X) == ["yes"]
    assert len(X) == 24


def test_nor_is_a_workbooks_error_or_a_blank_category(tmp_path):
    book = openpyxl.Workbook()
    for row in [["y", "a"], [1, "p"], [2, "#REF!"], [3, "q"]]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(FlowcarveError, match=r"'a' is missing .* line 3"):
        read_x_y(tmp_path / "t.xlsx", "y", text=["a"])
    frame = pd.DataFrame({"y": Y, "a": pd.Categorical(["", "p", "q"] * 12)})
    frame.to_parquet(tmp_path / "t.parquet")
    assert levels(read_x_y(tmp_path / "t.parquet", "y", drop_missing=True)[0]) == ["q"]
    for column in (frame.a, frame.a.astype(object), frame.a.astype("string")):
        with pytest.raises(FlowcarveError, match=r"'a' is missing .* which holds ''"):
            infer(column, Y, EVERY)
    with pytest.raises(FlowcarveError, match="clusters is missing"):
        infer(np.cos(Y), Y, EVERY, clusters=["", *"abcdefgh"] * 4)


def test_an_empty_column_is_named_before_it_drops_every_row(tmp_path):
    with pytest.raises(FlowcarveError, match=r"Column 'a' .* has no values"):
        read_x_y(saved(tmp_path, [""]), "y", drop_missing=True)
