"""A new family, selector or study is one file and one line. Here is one of each, in a copy."""

import json
import shutil
import subprocess
import sys

import pandas as pd
import pytest
from helpers import ROOT, snakemake

pytestmark = pytest.mark.slow
FAMILY = """
from flowcarve.models.families.base import Family, Words
from flowcarve.models.gaussian import linear_model

class UnitNoise(Family):
    words = Words("unit-noise", "Unit-noise", "the residual", " with errors of variance 1")
    is_linear = True

    @staticmethod
    def read(given):
        return given.as_numbers()

    def model(self, design, noise, largest):
        return linear_model(design, self.data.y, 1.0, self.intercept)

FAMILY = UnitNoise
"""
SELECTOR = """
import numpy as np
from flowcarve.selection.base import ColumnSelector, Procedure

class Best(Procedure):
    def _bind(self, setting):
        return Largest(setting.candidates.matrix, setting.candidates.names)

    def _event(self):
        return "this column having the largest score"

class Largest(ColumnSelector):
    def select(self, Y, rng):
        return np.eye(self.X.shape[1], dtype=int)[abs(Y @ self.X).argmax(axis=1)]
"""
STUDY = """
from flowcarve.paper.studies.polynomial import PolynomialStudy

class Brief(PolynomialStudy):
    cells = (("c=0.2", 0.0),)

STUDY = Brief
"""
PROGRAM = """
import json, numpy as np, flowcarve
rng = np.random.default_rng(0)
X, y = rng.standard_normal((50, 4)), rng.standard_normal(50)
new = flowcarve.infer(X, y, "best", "unit")
old = flowcarve.infer(X, y, lambda X, y: [abs(y @ X).argmax()], sigma=1, jobs=1)
try:
    flowcarve.infer(X, y, "lasso-cv", "unit")
except flowcarve.FlowcarveError as error:
    print(json.dumps([new.table.p_value[0], old.table.p_value[0], new.summary(), str(error)]))
assert flowcarve.Best.__name__ in flowcarve.__all__
"""


@pytest.fixture
def package(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(ROOT / "src/flowcarve", tmp_path / "src/flowcarve", ignore=ignored)


def register(path, after, line):
    path.write_text(path.read_text().replace(after, after + line, 1))


def test_a_family_and_a_selector(package):
    (package / "models/families/unit.py").write_text(FAMILY)
    register(package / "models/families/__init__.py", "NAMES = [", '"unit",')
    (package / "selection/best.py").write_text(SELECTOR)
    register(package / "selection/__init__.py", "PROCEDURES = {", '"Best": Entry("best", "best"),')
    said = subprocess.check_output([sys.executable, "-c", PROGRAM], cwd=package.parent)
    new, old, summary, refusal = json.loads(said)
    assert new == pytest.approx(old, abs=1e-7)
    assert summary.startswith("Unit-noise regression")
    assert refusal == "The lasso is not available for a unit-noise response."


@pytest.mark.long
def test_a_study(package, tmp_path):
    (package / "paper/studies/brief.py").write_text(STUDY)
    config = {"studies": {"brief": {"figure": 9, "replicates": 20, "shard": 20}}}
    snakemake(tmp_path, config, "out/figures/figure9.png", env={"PYTHONPATH": str(package.parent)})
    assert {"naive", "flow"} <= set(pd.read_csv(tmp_path / "out/replicates/brief.csv").method)
    assert (tmp_path / "out/figures/figure9.png").read_bytes().startswith(b"\x89PNG")
