"""A result is current only if its inputs' content, its settings and its code are."""

import os
import shutil

import pandas as pd
import pytest
import yaml
from helpers import ROOT, snakemake

from flowcarve.core.errors import FlowcarveError
from flowcarve.paper.jobs import fingerprint
from flowcarve.paper.jobs.config import check_config
from flowcarve.paper.jobs.fingerprint import local_sources

ANALYSIS = {"name": "mine", "file": "mine.csv", "response": "y", "select": "mine:first"}


def write_old(path, text):
    path.write_text(text)
    os.utime(path, (0, 0))


def table(slope):
    return "y,a\n" + "".join(f"{slope * i + (i % 4 in (0, 3))},{i}\n" for i in range(12))


@pytest.mark.slow
@pytest.mark.long
def test_dates_and_the_working_folder_do_not_decide(tmp_path, rng):
    first, copy = tmp_path / "first", tmp_path / "copy"
    first.mkdir()
    (first / "mine.csv").write_text(table(1))
    (first / "mine.py").write_text("from helper import first\n")
    (first / "helper.py").write_text("def first(X, y):\n    return ['a']\n")
    config = {"analyses": [ANALYSIS]}
    snakemake(first, config, "analyses")
    shutil.copytree(first, copy, ignore=shutil.ignore_patterns(".snakemake"))

    def would_rerun(config):
        return "rule analyse:" in snakemake(copy, config, "analyses", "--dry-run")

    assert would_rerun({"analyses": [ANALYSIS | {"level": 0.9}]})
    assert not would_rerun(config)
    write_old(copy / "helper.py", "def first(X, y):\n    return [0]\n")
    assert would_rerun(config)
    write_old(first / "mine.csv", table(2))
    snakemake(first, config, "analyses")
    assert pd.read_csv(first / "out/analyses/mine/table.csv").estimate[0] == pytest.approx(2)


def test_a_selectors_own_imports_are_followed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lab").mkdir()
    sources = {
        "lab/__init__.py": "",
        "lab/pick.py": "import numpy, shared\nfrom . import cut\n",
        "lab/cut.py": "from .pick import *\n",
        "shared.py": "",
    }
    for name, text in (sources | {"lab/unused.py": ""}).items():
        (tmp_path / name).write_text(text)
    assert local_sources("lab.pick") == sorted(sources)
    assert local_sources("") == local_sources("absent") == []


def checked(**changes):
    config = yaml.safe_load((ROOT / "config/config.yaml").read_text()) | changes
    check_config(config, ROOT / "workflow/schemas/config.schema.yaml")
    return config


def test_nested_values_from_the_command_line_get_their_types():
    config = checked(
        pbmc={"counts": "7", "authors_way": "True", "labels": "null", "classes": ["01", "2"]},
        studies={"pcr": {"figure": "8", "replicates": "20", "shard": 5}},
        analyses=[ANALYSIS | {"response": "1", "level": "9e-1", "mle": "false"}],
    )
    expected = {"counts": "7", "authors_way": True, "labels": None, "classes": ["01", "2"]}
    assert config["pbmc"] == expected
    assert config["studies"]["pcr"] == {"figure": 8, "replicates": 20, "shard": 5}
    assert config["analyses"] == [ANALYSIS | {"response": "1", "level": 0.9, "mle": False}]
    with pytest.raises(FlowcarveError, match=r"accuracy\.replicates: 'many' is not"):
        checked(accuracy={"replicates": "many"})


@pytest.mark.parametrize(("modules", "later"), [(("moved",), ()), (("api",), ("moved",))])
def test_a_module_that_cannot_be_found_is_refused(modules, later):
    with pytest.raises(ModuleNotFoundError, match="moved"):
        fingerprint.fingerprint(modules, later)


@pytest.mark.slow
def test_every_template_is_in_the_hash_of_an_analysis(tmp_path, monkeypatch):
    package = shutil.copytree(
        fingerprint.PACKAGE, tmp_path / "flowcarve", ignore=shutil.ignore_patterns("__pycache__")
    )
    monkeypatch.setattr(fingerprint, "PACKAGE", package)

    def fresh_hash():
        fingerprint._read.cache_clear()
        return fingerprint.fingerprint.__wrapped__(("paper.jobs.analyse",))

    hashes = [fresh_hash()]
    for template in package.rglob("*.html"):
        template.write_text(template.read_text() + " ")
        hashes.append(fresh_hash())
    fingerprint._read.cache_clear()
    assert len(hashes) > 1
    assert len(set(hashes)) == len(hashes)
