import gzip
import zipfile

import pytest

from flowcarve.core.errors import FlowcarveError
from flowcarve.paper.cells.scaled import read_named, read_scaled

AS_R_WRITES = '"","CD3E","MS4A1"\r\n"AAAC-1",-0.5,12.5\r\n"AAAG-1",1e-2,-1\r\n'


def test_plain_gzipped_and_zipped_tables_are_read_unchanged(tmp_path):
    (tmp_path / "a.csv").write_text(AS_R_WRITES, encoding="utf-8-sig")
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(AS_R_WRITES.encode()))
    (tmp_path / "short_header.csv").write_text(AS_R_WRITES.removeprefix('"",'))
    (tmp_path / "a.tsv").write_text(AS_R_WRITES.replace(",", "\t"))
    (tmp_path / "padded.csv").write_text(AS_R_WRITES.replace('"', " "))
    (tmp_path / "blank_row.csv").write_text(AS_R_WRITES.replace("12.5\r\n", "12.5\r\n,,\r\n"))
    (tmp_path / "last_comma.csv").write_text(AS_R_WRITES.replace("\r\n", ",\r\n"))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("folder/a.csv", AS_R_WRITES)
    for path in tmp_path.iterdir():
        table = read_scaled(path)
        assert list(table.index) == ["AAAC-1", "AAAG-1"]
        assert list(table) == ["CD3E", "MS4A1"]
        assert table.to_numpy().ravel() == pytest.approx([-0.5, 12.5, 0.01, -1])


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", AS_R_WRITES.replace("12.5", "NA"), "AAAC-1 has 'nan' for MS4A1"),
        ("a.csv", AS_R_WRITES.replace("1e-2", "low"), "AAAG-1 has 'low' for CD3E"),
        ("a.csv", ",a,b\nx,0,3\ny,1,0\n", "not scaled"),
        ("a.csv", AS_R_WRITES.replace(",", ";"), "separated by commas"),
        ("a.csv", ",a,b\n", "holds no values"),
        ("a.csv", "", "cannot be read"),
        ("a.zip", AS_R_WRITES, "cannot be read"),
    ],
)
def test_a_bad_table_is_refused_with_the_cause(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(FlowcarveError, match=message):
        read_scaled(tmp_path / name)


@pytest.mark.parametrize(
    ("text", "genes_in", "message"),
    [
        (AS_R_WRITES + "Total,-0.49,11.5\n", "columns", "'Total', which is no cell"),
        (AS_R_WRITES + "__no_feature,3,4\n", "rows", "'__no_feature', which is no gene"),
        (AS_R_WRITES + ",3,4\n", "columns", "a cell with no name"),
        (AS_R_WRITES.replace("MS4A1", "CD3E"), "columns", "two genes named CD3E"),
        (AS_R_WRITES.replace("AAAG", "AAAC"), "rows", "two genes named AAAC-1"),
    ],
)
def test_names_matter_only_where_genes_are_reported(tmp_path, text, genes_in, message):
    (path := tmp_path / "a.csv").write_text(text)
    assert read_scaled(path).shape[1] == 2
    with pytest.raises(FlowcarveError, match=message):
        read_named(path, genes_in)
