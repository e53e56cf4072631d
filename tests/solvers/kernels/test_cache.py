"""Compiled code is cached where it can be, and is never out of date."""

import os
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT

pytestmark = pytest.mark.slow
HEAD = "from flowcarve.solvers.kernels.lanes import kernel\n"
INNER = HEAD + "@kernel\ndef inner():\n    return {}\n"
OUTER = HEAD + "from .inner import inner\n@kernel\ndef outer():\n    return inner()\n"
CALL = (
    "from flowcarve.solvers.kernels.outer import outer; print(outer(), len(outer.stats.cache_hits))"
)


@pytest.fixture
def package(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "src/flowcarve", tmp_path / "flowcarve", ignore=ignored)
    folder = tmp_path / "flowcarve/solvers/kernels"
    (folder / "outer.py").write_text(OUTER)
    (folder / "inner.py").write_text(INNER.format(1))
    return folder


def call(package, **changes):
    env = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"} | changes
    command = [sys.executable, "-B", "-c", CALL]
    return subprocess.check_output(command, cwd=package.parents[2], env=env, text=True).strip()


def test_an_edit_to_one_kernel_reaches_those_that_call_it(package):
    assert call(package) == "1 0"
    assert call(package) == "1 1"
    (package / "inner.py").write_text(INNER.format(2))
    assert call(package) == "2 0"


def test_nowhere_to_write(package):
    blocked = package / "__pycache__"
    blocked.touch()  # a file in the folder's place stops root too
    assert call(package, HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) == "1 0"
