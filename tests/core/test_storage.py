import json
import zipfile
from dataclasses import make_dataclass

import numpy as np
import pytest

from flowcarve.core import storage
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.file_format import stored
from flowcarve.data.encoding import TextColumn
from flowcarve.flows.recipes import Recipe


def test_round_trip(tmp_path):
    content = {
        "a": np.arange(6, dtype=np.int8).reshape(2, 3).T,
        "b": [(1, "x"), np.inf, None],
        "c": Recipe(),
        "d": np.empty((3, 0)),
    }
    storage.save(tmp_path / "f", "thing", content)
    np.testing.assert_equal(storage.load(tmp_path / "f", "thing", Recipe), content)


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b[: len(b) // 2],
        lambda b: b"",
        lambda b: b"a,b\n",
        lambda b: b[:900] + b"!" + b[901:],
    ],
)
def test_damage_is_noticed_and_the_file_named(tmp_path, damage):
    path = tmp_path / "samples.zip"
    storage.save(path, "samples", np.arange(1_000.0))
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(FlowcarveError, match=r"samples\.zip is truncated"):
        storage.load(path, "samples")


def test_other_kinds_classes_and_newer_versions_are_refused(tmp_path):
    path = tmp_path / "f"
    storage.save(path, "flows", Recipe())
    with pytest.raises(FlowcarveError, match="holds flows"):
        storage.load(path, "samples")
    with pytest.raises(FlowcarveError, match="Recipe"):
        storage.load(path, "flows")
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("index.json", json.dumps({"format_version": 99}))
    with pytest.raises(FlowcarveError, match="Upgrade"):
        storage.load(path, "flows")


def test_a_full_disk_leaves_the_old_file_and_no_scraps(tmp_path, monkeypatch):
    storage.write_text(tmp_path / "f", "old")

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        storage.write_text(tmp_path / "f", "new")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("f", "old")]


def test_a_class_and_its_fields_may_be_renamed_but_not_reordered(tmp_path):
    storage.save(tmp_path / "f", "thing", TextColumn("site", 3, "Bern"))
    renamed = stored("TextColumn")(make_dataclass("Factor", ["name", "count", "base"]))
    found = storage.load(tmp_path / "f", "thing", renamed)
    assert vars(found) == {"name": "site", "count": 3, "base": "Bern"}
    with pytest.raises(TypeError, match="in order"):
        stored("TextColumn")(make_dataclass("Factor", ["levels", "name", "reference"]))
    with pytest.raises(TypeError, match="not part of the file format"):
        storage.save(tmp_path / "f", "thing", make_dataclass("New", [])())
