"""Small problems with known answers, and a way to run the workflow."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import yaml
from scipy import optimize, special, stats

import flowcarve
from flowcarve import families
from flowcarve.analysis.inputs import prepare
from flowcarve.analysis.options import Options, as_procedure
from flowcarve.analysis.run import select
from flowcarve.io.analysis_file import read_analysis
from flowcarve.models.linear import Gaussian
from flowcarve.sampling.problem import Problem
from flowcarve.selection.base import ColumnSelector, Setting
from flowcarve.selection.kept import kept_columns

ROOT = Path(__file__).parent.parent
EVERY = flowcarve.Custom(lambda X, Y: np.ones((len(Y), X.shape[1]), bool), batch=True)


def infer(*arguments, **options):
    return flowcarve.infer(*arguments, **{"jobs": 1, "progress": False} | options)


def bound(X, y, procedure, family="gaussian", keep=None, offset=None):
    """The selector that `infer` would use."""
    inputs = prepare(X, y, family := families.named(family), offset)
    family = family.for_response(inputs.response, True)
    kept = kept_columns(keep, inputs)
    return procedure._bind(
        Setting(inputs=inputs, family=family, intercept=True, jobs=1, is_kept=kept)
    )


def selected(X, y, selector, family, offset=None, **options):
    """The terms that `infer` would report."""
    given = Options(family=families.named(family), jobs=1, **options)
    found = select(as_procedure(selector), prepare(X, y, given.family, offset), given)
    return list(dict.fromkeys(found.owners))


def read_x_y(*arguments, **options):
    """X, y and the notes on a file."""
    data = read_analysis(*arguments, **options)
    return data.X.frame, data.y, list(data.X.notes)


def real_table(folder, name, response):
    """X and y, with the factors that R's examples have."""
    frame = pd.read_csv(folder / f"tables/{name}.csv").dropna()
    y, X = frame.pop(response), frame.drop(columns=["low", "bwt", "Unnamed: 0"], errors="ignore")
    if name == "birthwt":
        X = X.assign(race=X.race.astype("category"), ftv=X.ftv.clip(upper=2).astype("category"))
    return X, y


def write_h5ad(cells, path):
    """The releases of anndata that allow pandas 3 on Python 3.11 cannot write its type of text."""
    with pd.option_context("future.infer_string", False):
        for frame in (cells.obs, cells.var, *([cells.raw.var] if cells.raw else [])):
            frame.index = frame.index.astype(object)
            for name in frame.columns[[kind.kind == "O" for kind in frame.dtypes]]:
                frame[name] = frame[name].astype(object)
        cells.write_h5ad(path)


class Pieces(ColumnSelector):
    """Selects its one column when y lies in one of the pieces."""

    def __init__(self, pieces):
        super().__init__(np.ones((1, 1)))
        self.pieces = pieces

    def select(self, Y, rng):
        return sum(((low < Y) & (high > Y)).astype(int) for low, high in self.pieces)


def one_number(t, pieces, nu2=0.0):
    selector, choice = Pieces(pieces), np.array([1])
    model = Gaussian(selector.design(choice), np.array([t]), 1.0, intercept=False, nu2=nu2)
    return Problem(model, selector, choice)


def truncated_pivot(t, pieces, theta):
    """P(T < t) for N(theta, 1) restricted to the pieces, from SciPy's truncated normal."""
    laws = [stats.truncnorm(low - theta, high - theta) for low, high in pieces]
    inner = [np.clip(0, low - theta, high - theta) for low, high in pieces]
    masses = [stats.norm.logpdf(x) - law.logpdf(x) for x, law in zip(inner, laws, strict=True)]
    return special.softmax(masses) @ [law.cdf(t - theta) for law in laws]


def solve(pivot, t, level=0.95, reach=3_000):
    return [
        optimize.brentq(lambda theta, q=q: pivot(theta) - q, t - reach, t + reach, xtol=1e-10)
        for q in ((1 + level) / 2, (1 - level) / 2)
    ]


def command(folder, config, *arguments, cores=1, root=ROOT):
    """Snakemake's command line for `config`, with its outputs in `folder`/out."""
    path = folder / f"{config.get('outdir', 'out')}.yaml"
    path.write_text(yaml.safe_dump({"outdir": "out"} | config))
    where = ["--snakefile", root / "Snakefile", "--cores", cores, "--configfile", path]
    return [sys.executable, "-m", "snakemake", *map(str, [*arguments, *where])]


def snakemake(folder, config, *arguments, ok=True, env=None, **options):
    done = subprocess.run(
        command(folder, config, *arguments, **options),
        cwd=folder,
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
    )
    output = done.stdout + done.stderr
    assert (done.returncode == 0) == ok, output[-4_000:]
    return output


def runs(uri):
    from mlflow import MlflowClient

    client = MlflowClient(uri)
    return client, client.search_runs([e.experiment_id for e in client.search_experiments()])
