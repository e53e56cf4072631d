"""What is wrong in a part of a file that is not used does no harm. A file that is cut off does."""

import gzip

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pyarrow.parquet
import pyreadstat
import pytest
from helpers import from_file, infer, infer_file, infer_formula

from flowcarve import FlowcarveError
from flowcarve.cli.main import app
from flowcarve.data.files.decoding import decode
from flowcarve.data.files.tables import read_table

TABLE = pd.DataFrame({"y": np.sin(np.arange(30)), "town": ["Bern", "Genève", "≥ 60"] * 10})
TABLE["remark"] = ["own#s", *["fine"] * 29]
WRITERS = {
    "csv": lambda path, **labels: TABLE.to_csv(path, index=False),
    "sav": lambda path, **labels: pyreadstat.write_sav(TABLE, path, **labels),
    "dta": lambda path, **labels: pyreadstat.write_dta(TABLE, path, **labels),
    "xpt": lambda path, **labels: pyreadstat.write_xport(TABLE, path, **labels),
}


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("byte", [b"\x92", b"\x81"])
def test_a_bad_byte_in_an_unused_cell_or_in_a_label_does_no_harm(tmp_path, kind, byte):
    WRITERS[kind](path := tmp_path / f"t.{kind}", column_labels={"y": "own#s"})
    path.write_bytes(path.read_bytes().replace(b"own#s", b"own" + byte + b"s"))
    assert list(from_file(path, formula="y ~ town").X) == ["town[Genève]", "town[≥ 60]"]


def test_nor_does_a_date_that_pandas_cannot_hold(tmp_path):
    days = pyarrow.array(np.full(30, 5_000_000, np.int32)).cast(pyarrow.date32())
    table = pyarrow.Table.from_pandas(TABLE).append_column("seen", days)
    table = table.append_column("tags", pyarrow.array([[1, 2]] * 30))
    pyarrow.parquet.write_table(table, tmp_path / "t.parquet")
    assert len(from_file(tmp_path / "t.parquet", formula="y ~ town").y) == 30


@pytest.mark.parametrize("text", ["≥60", "IL-1β", "€5 ½", "à", "北京", "✓ 😀"])
def test_a_few_symbols_are_decoded_as_they_were_written(text):
    content = f"y,a\n1,{text}\n"
    for encoding in ("utf-8", "utf-8-sig", "utf-16", *["cp1252"] * (text in ("€5 ½", "à"))):
        assert decode(content.encode(encoding))[0] == content, encoding


@pytest.mark.parametrize("lost", [1, 333, 320])
def test_a_transport_file_that_ends_within_a_row_is_refused(tmp_path, lost):
    pyreadstat.write_xport(
        pd.DataFrame(np.eye(50, 3), columns=[*"yab"]), path := tmp_path / "t.xpt"
    )
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(FlowcarveError, match="cut short"):
        read_table(path)


@pytest.mark.parametrize("kind", ["xlsx", "parquet", "csv.gz"])
def test_so_is_any_other_file_that_shows_it(tmp_path, kind):
    path = tmp_path / f"t.{kind}"
    getattr(TABLE, {"xlsx": "to_excel", "parquet": "to_parquet"}.get(kind, "to_csv"))(path)
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(FlowcarveError, match=r"cannot be read|cut-off"):
        read_table(path)


@pytest.mark.parametrize("header", ["town", "home town"])
def test_one_column_of_names_with_spaces_is_not_split(tmp_path, header):
    (tmp_path / "t.gz").write_bytes(gzip.compress(f"{header}\nNew York\nSan Jose\n".encode()))
    assert list(read_table(tmp_path / "t.gz", [header]).cells[header]) == ["New York", "San Jose"]


def test_a_sheet_too_large_to_hold_is_not_opened(tmp_path):
    book = openpyxl.Workbook()
    for row in [["y", "a"], [1, 2], [2, 5], [3, 4]]:
        book.active.append(row)
    other = book.create_sheet("far", 0)
    other["A1"] = other["A2"] = other["XFD900000"] = "y"
    book.save(tmp_path / "t.xlsx")
    assert list(from_file(tmp_path / "t.xlsx", "y").X.a) == [2, 5, 4]
    with pytest.raises(FlowcarveError, match="the limit is 100,000,000 values"):
        read_table(tmp_path / "t.xlsx", ["absent"])


@pytest.mark.parametrize("arms", [2, 4])
def test_a_table_with_one_row_for_each_arm_is_taken(tmp_path, arms):
    table = pd.DataFrame({"arm": [*"ABCD"], "s": [30, 55, 35, 28], "f": [170, 145, 165, 172]})[
        :arms
    ]
    table.assign(n=200).to_csv(path := tmp_path / "t.csv", index=False)
    for result in (
        infer(table.arm, table[["s", "f"]], "winner", "binomial"),
        infer_formula("cbind(s, f) ~ arm", table, "winner"),
        infer_file(path, "winner", response="s", trials="n", predictors=["arm"]),
    ):
        assert result.table.term[0] == "arm[B]"
        assert result.table.estimate[0] == pytest.approx(np.log(55 / 145))
        assert result.table.std_error[0] == pytest.approx(np.sqrt(1 / 55 + 1 / 145))


def test_so_is_one_of_counts_and_their_exposure():
    table = pd.DataFrame({"arm": [*"ABCD"], "events": [30, 55, 35, 28], "years": [90, 110, 95, 99]})
    row = infer_formula(
        "events ~ arm + offset(log(years))", table, "winner", family="poisson"
    ).table
    assert row.estimate[0] == pytest.approx(np.log(55 / 110))
    assert row.std_error[0] == pytest.approx(55**-0.5)


@pytest.mark.parametrize(
    ("flags", "name"),
    [
        ("--clusters a --clusters=b", "--clusters"),
        ("--select lasso-cv", "--select"),
        ("--robust --no-robust", "--robust or --no-robust"),
    ],
)
def test_a_flag_of_one_value_is_refused_if_it_is_given_twice(flags, name):
    command = f"infer t.csv --response y --keep a --keep b --select stepwise {flags}"
    with pytest.raises(FlowcarveError, match=f"{name} is given 2 times"):
        app(command.split(), standalone_mode=False)
