"""The pages with worked examples run, and print what they show."""

import re
import shlex
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
import scanpy as sc
from helpers import ROOT

pytestmark = pytest.mark.slow
LONG = "cells", "markers"
PAGES = [
    pytest.param(page, marks=[pytest.mark.long] * (page.stem in LONG))
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if "```text" in page.read_text() and "```python" in page.read_text() and page.stem != "workflow"
]


def are_pinned(*packages):
    pins = (ROOT / "constraints.txt").read_text().split()
    return all(f"{name}=={version(name)}" in pins for name in packages)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_runs_and_prints_what_it_shows(page, tmp_path, monkeypatch, capsys, request):
    monkeypatch.chdir(tmp_path)
    if "pbmc3k" in page.read_text():  # the page downloads these cells, and a test must not
        cells = sc.read_10x_h5(request.getfixturevalue("real_data") / "pbmc3k/counts.h5")
        cells.var_names_make_unique()
        monkeypatch.setattr(sc.datasets, "pbmc3k", cells.copy)
    blocks, names = re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.S), {}
    for kind, block in blocks:
        if kind == "python":
            exec(block, names)
        elif kind == "text":
            assert block.strip()
            printed = capsys.readouterr().out
            # Which clusters are found depends on the versions of the libraries that find them.
            if page.stem == "markers" and not are_pinned("scanpy", "scikit-learn", "igraph"):
                assert printed
            else:
                assert block.strip() in printed
        elif kind == "yaml":
            Path(f"{page.stem}.yaml").write_text(block)
        elif block.startswith("flowcarve reproduce"):
            subprocess.run([sys.executable, "-m", *shlex.split(block)], check=True)
    assert "text" in dict(blocks)
