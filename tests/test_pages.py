"""The pages with worked examples run, and print what they show."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT

pytestmark = pytest.mark.slow
PAGES = [ROOT / "README.md"]
TASKS = "idea", "tutorial", "questions", "choices", "estimates", "clusters", "simulated"
PAGES += [ROOT / f"docs/{name}.md" for name in TASKS]
PAGES += [page for page in sorted(ROOT.glob("docs/examples/*.md")) if page.stem != "cells"]
PAGES += [pytest.param(ROOT / "docs/examples/cells.md", marks=pytest.mark.long)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_page_runs_and_prints_what_it_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    blocks, names = re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.S), {}
    for kind, block in blocks:
        if kind == "python":
            exec(block, names)
        elif kind == "text":
            assert block.strip()
            assert block.strip() in capsys.readouterr().out
        elif kind == "yaml":
            Path(f"{page.stem}.yaml").write_text(block)
        elif block.startswith("flowcarve reproduce"):
            subprocess.run([sys.executable, "-m", *shlex.split(block)], check=True)
    assert "text" in dict(blocks)
