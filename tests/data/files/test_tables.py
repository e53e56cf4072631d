import numpy as np
import pandas as pd
import pytest
from helpers import read_x_y

from flowcarve.core.errors import FlowcarveError

FRAME = pd.DataFrame(
    {
        "y": [1.5, 2.25, -3.0, 4.125],
        "größe": [0.5, 1200.75, 3.0, 4.0],
        "town": ["Bern", "Genève", "Bern", "Zug"],
    }
)
CLEAN = FRAME.to_csv(index=False)
SAVED = {
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "tabs": FRAME.to_csv(index=False, sep="\t").encode(),
    "semicolons": FRAME.to_csv(index=False, sep=";", decimal=",").encode(),
    "grouped": FRAME.to_csv(index=False, sep=";", decimal=",").replace("1200,", "1.200,").encode(),
    "title": f"Survey, wave 2\n\n{CLEAN}".encode(),
    "padded title": f"Survey,,\n,,\n{CLEAN}".encode(),
    "empty rows": CLEAN.replace("\n", "\n,,\n\n").encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "case": CLEAN.replace("y,", "Y,", 1).replace("3.0,Bern", "3.0,BERN").encode(),
    "write.csv": FRAME.to_csv().encode(),
    "write.table": FRAME.to_csv(index_label=False).encode(),
    "spaces between": FRAME.to_csv(index=False, sep=" ").encode(),
    "aligned": FRAME.to_string(index=False).encode(),
    "aligned, under a title": f"Survey, wave 2\n\n{FRAME.to_string(index=False)}".encode(),
    "write.table's defaults": FRAME.to_csv(sep=" ", index_label=False, quoting=2).encode(),
    "utf-16, big end first": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "trailing commas": CLEAN.replace("\n", ",\n").encode(),
}


def assert_clean(path):
    X, y, _ = read_x_y(path, "y")
    assert list(X.columns) == ["größe", "town[Genève]", "town[Zug]"]
    assert np.array_equal(X, [[0.5, 0, 0], [1200.75, 1, 0], [3, 0, 0], [4, 0, 1]])
    assert list(y) == list(FRAME.y)


@pytest.mark.parametrize("name", SAVED)
def test_text_files_as_people_save_them(tmp_path, name):
    (tmp_path / "t.csv").write_bytes(SAVED[name])
    assert_clean(tmp_path / "t.csv")


def test_a_guessed_code_page_is_reported(tmp_path):
    (tmp_path / "t.csv").write_bytes(SAVED["windows"])
    assert "Windows-1252" in read_x_y(tmp_path / "t.csv", "y")[2][0]


def test_workbooks_and_parquet(tmp_path):
    FRAME.to_excel(tmp_path / "t.xlsx", index=False, startrow=2, startcol=1)
    FRAME.astype({"town": "category"}).to_parquet(tmp_path / "t.parquet")
    assert_clean(tmp_path / "t.xlsx")
    assert_clean(tmp_path / "t.parquet")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows"),
        ("a,b\n1,2\n", "'y', which is not a column .* There are: 'a', 'b'"),
        ("y,a\n1,2\n2,NA\n3,4\n", "'a' is missing .* line 3.*--drop-missing"),
        ("y,a\n1,2\n2,<5\n3,4\n", "line 3 holds '<5'"),
        ('y,a\n1,"1,234"\n2,5\n', "decimal mark or a thousands"),
        ("y;a\n1,5;1.234\n2,5;5\n", "decimal mark or a thousands"),
        ("y,a\n1,2\n2,3,4\n3,4\n", "line 3, has 3 fields"),
        ("y\n1,5\n2,25\n", "line 2: '1,5' could be a number with a decimal comma"),
        ("y,a,a\n1,2,3\n", "more than one column named 'a'"),
        ("y,id\n1,p\n2,q\n3,r\n", "identifier"),
    ],
)
def test_ambiguous_files_name_the_cause(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(FlowcarveError, match=message):
        read_x_y(tmp_path / "t.csv", "y")


def test_dropped_rows_are_reported_and_unused_columns_ignored(tmp_path):
    (tmp_path / "t.csv").write_text("y,a,b\n1,2,\n2,,\n3,4,5\n4,4,5\n")
    _, y, notes = read_x_y(tmp_path / "t.csv", "y", ["A"], drop_missing=True)
    assert list(y) == [1, 3, 4]
    assert notes == ["1 of 4 rows had missing values and was dropped.", "The gaps were in 'a' (1)."]
