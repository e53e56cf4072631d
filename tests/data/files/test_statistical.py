"""Stata, SPSS and SAS files."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import from_file, read_x_y

from flowcarve import FlowcarveError
from flowcarve.data import limits
from flowcarve.data.files.tables import read_table

TABLE = pd.DataFrame({
    "y": np.arange(12.0), "dose": np.arange(12.0) % 3, "age": [29.0, *range(30, 41)],
    "site": list("abc") * 4, "died": np.arange(12.0) % 2,
})  # fmt: skip
LABELS = {
    "dose": {0: "none", 1: "low", 2: "high"},
    "died": {0: "alive", 1: "dead"},
    "age": {40: "40 or over"},
}
WRITERS = {"dta": pyreadstat.write_dta, "sav": pyreadstat.write_sav, "xpt": pyreadstat.write_xport}


def written(folder, kind, table=TABLE, **options):
    WRITERS[kind](table, str(path := folder / f"table.{kind}"), **options)
    return path


@pytest.mark.parametrize("kind", WRITERS)
def test_a_plain_table_reads_as_its_csv(tmp_path, kind):
    TABLE.to_csv(tmp_path / "table.csv", index=False)
    found, expected = (
        from_file(path, "y") for path in (written(tmp_path, kind), tmp_path / "table.csv")
    )
    pd.testing.assert_frame_equal(found.X, expected.X)
    pd.testing.assert_series_equal(found.y, expected.y)


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_labels_are_levels_in_their_codes_order_but_an_event_keeps_its_codes(tmp_path, kind):
    path = written(tmp_path, kind, variable_value_labels=LABELS)
    data = from_file(path, "y", event="died")
    assert list(data.X)[:3] == ["dose[low]", "dose[high]", "age"]
    assert list(data.y.died[:2]) == [0, 1]
    assert "has labels (40 is '40 or over'), and was taken as numbers" in data.notes[0]
    assert list(from_file(path, "died").y[:2]) == ["alive", "dead"]
    assert list(from_file(path, "dose").y[:3]) == [0, 1, 2]


def test_declared_missing_codes_are_missing(tmp_path):
    stata = TABLE.assign(age=["a", *range(30, 41)])
    for path in (
        written(tmp_path, "sav", missing_ranges={"age": [29]}, variable_value_labels=LABELS),
        written(tmp_path, "dta", stata, missing_user_values={"age": ["a"]}),
    ):
        with pytest.raises(FlowcarveError, match=r"'age' is missing .* line 1"):
            read_x_y(path, "y")
        assert from_file(path, "y", drop_missing=True).X.age.max() == 40


@pytest.mark.parametrize("kind", WRITERS)
def test_limits_hold_before_the_whole_file_is_read(tmp_path, kind, monkeypatch):
    from flowcarve.data.files import statistical

    path, (program, read), sizes = written(tmp_path, kind), statistical.READERS[f".{kind}"], []

    def watched(*arguments, **options):
        found = read(*arguments, **options)
        sizes.append(len(found[0]))
        return found

    monkeypatch.setitem(statistical.READERS, f".{kind}", (program, watched))
    with pytest.raises(FlowcarveError, match="more than 5 rows"):
        read_table(path, most_rows=5)
    assert max(sizes) <= 6
    monkeypatch.setattr(limits, "MOST_COLUMNS", 3)
    with pytest.raises(FlowcarveError, match="5 columns"):
        read_table(path)


@pytest.mark.parametrize("kind", [*WRITERS, "sas7bdat"])
def test_a_damaged_file_is_refused(tmp_path, kind):
    path = tmp_path / f"bad.{kind}"
    path.write_text("y,x\n1,2\n")
    with pytest.raises(FlowcarveError, match="cannot be read as a"):
        read_table(path)
    if kind in WRITERS:
        path.write_bytes(written(tmp_path, kind).read_bytes()[:-150])
        with pytest.raises(FlowcarveError, match=r"cannot be read|cut short"):
            read_table(path)
