"""Write a table in any supported way, and read the same table back."""

import gzip
import re
import zipfile

import pandas as pd
import polars as pl
import pytest
from helpers import read_x_y
from hypothesis import given, settings
from hypothesis import strategies as st

from flowcarve.core.errors import FlowcarveError
from flowcarve.data.files.tables import read_table
from flowcarve.data.table import Roles

NAMES = ["age", "größe", "net pay", "a,b", 'the "best"', "x;y", "2020"]
LEVELS = ["Bern", "Genève", "St. Gallen", "north, upper", 'so-called "new"', "A+", "A-", "<low>"]
NUMBERS = st.integers(-(10**9), 10**9).map(lambda n: n / 100)


@st.composite
def tables(draw):
    rows = draw(st.integers(4, 12))
    columns = {"y": draw(st.lists(NUMBERS, min_size=rows, max_size=rows))}
    for name in draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=4, unique=True)):
        levels = st.lists(st.sampled_from(LEVELS), min_size=2, max_size=3, unique=True)
        values = st.sampled_from(draw(levels)) if draw(st.booleans()) else NUMBERS
        columns[name] = draw(st.lists(values, min_size=rows, max_size=rows))
    return pd.DataFrame(columns)


def as_text(table, path, draw):
    delimiter = draw(st.sampled_from(",;\t|"))
    text = table.to_csv(
        sep=delimiter,
        decimal=draw(st.sampled_from("." if delimiter == "," else ".,")),
        index=draw(st.booleans()),
        quoting=draw(st.sampled_from([0, 1])),
        lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])),
    )
    text = draw(st.sampled_from(["", "Survey\n\n"])) + text
    content = text.encode(draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))
    path.write_bytes(gzip.compress(content) if draw(st.booleans()) else content)


def as_workbook(table, path, draw):
    table.to_excel(path.with_suffix(".xlsx"), index=False, startrow=draw(st.integers(0, 3)))
    tag = draw(
        st.sampled_from([b"", b'<dimension ref="A1"/>', b'<dimension ref="A1:B3"/>', rb"\g<0>"])
    )
    with zipfile.ZipFile(path.with_suffix(".xlsx")) as source, zipfile.ZipFile(path, "w") as copy:
        for name in source.namelist():
            copy.writestr(name, re.sub(rb"<dimension [^>]*>", tag, source.read(name)))


def as_parquet(table, path, draw):
    if draw(st.booleans()):
        frame = pl.from_pandas(table).with_columns(pl.col(pl.String).cast(pl.Categorical))
        return frame.write_parquet(path)
    ids = [f"r{i}" for i in table.index]
    indexes = [table.index, pd.Index(ids), pd.MultiIndex.from_arrays([ids, ids], names=["i", None])]
    return table.set_axis(indexes[draw(st.integers(0, 2))]).to_parquet(path)


@pytest.mark.parametrize("write", [as_text, as_workbook, as_parquet])
@settings(max_examples=60)
@given(table=tables(), data=st.data())
def test_the_same_table_comes_back(tmp_path_factory, write, table, data):
    path = tmp_path_factory.getbasetemp() / "table"
    write(table, path, data.draw)
    found = read_table(path, ["y"]).read(list(table), Roles()).frame
    assert found.to_numpy().tolist() == table.to_numpy().tolist()


def test_a_workbook_without_a_dimension_may_end_a_row_with_an_empty_cell(tmp_path):
    table = pd.DataFrame({"y": [1.0, 2, 3], "a": [4.0, 5, 6], "remark": ["x", None, None]})
    choices = iter([0, b""])
    as_workbook(table, tmp_path / "t", lambda strategy: next(choices))
    assert list(read_x_y(tmp_path / "t", "y", ["a"])[0].a) == [4, 5, 6]
    with pytest.raises(FlowcarveError, match="in 2 rows, first at line 3"):
        read_x_y(tmp_path / "t", "y")
