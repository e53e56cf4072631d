"""Small problems with known answers, and a way to run the workflow."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import sklearn
import yaml
from scipy import optimize, special, stats

import flowcarve
from flowcarve.analysis.conflicts import refuse_conflicts
from flowcarve.analysis.options import Options
from flowcarve.analysis.plan import plan
from flowcarve.analysis.prepare import prepare
from flowcarve.analysis.select import bind, select
from flowcarve.api.arguments import read_arguments
from flowcarve.api.files import analyse_file
from flowcarve.data.formula import Formula
from flowcarve.data.table import Specification, Table
from flowcarve.models.gaussian import linear_model
from flowcarve.paper.studies.scoring import method_for
from flowcarve.sampling.proposals import AtNull, Problem
from flowcarve.selection.base import ColumnSelector
from flowcarve.selection.event import Event
from flowcarve.selection.names import as_procedure

ROOT = Path(__file__).parent.parent
# From 1.8, scikit-learn takes the kind of penalty from l1_ratio.
L1 = {"penalty": "l1"} if sklearn.__version__.startswith("1.7.") else {"l1_ratio": 1}
EVERY = flowcarve.Custom(lambda X, Y: np.ones((len(Y), X.shape[1]), bool), batch=True)


def infer(*arguments, **options):
    return flowcarve.infer(*arguments, **{"jobs": 1, "progress": False} | options)


def infer_formula(*arguments, **options):
    return flowcarve.infer_formula(*arguments, **{"jobs": 1, "progress": False} | options)


def infer_file(path, select, **flags):
    """What the command would find."""
    return analyse_file(path, select=select, **{"jobs": 1, "progress": False} | flags)


def rows_of(result):
    """A result's table, or a question's, by the names of its rows."""
    return getattr(result, "table", result).set_index("term")


def over_naive(result):
    table = result.table
    return (table.ci_high - table.ci_low) / (table.naive_ci_high - table.naive_ci_low)


def bound(X, y, procedure, family="gaussian", keep=None, **given):
    """The selector that `infer` would use."""
    options = Options(family=family, jobs=1, keep=keep, **given)
    return procedure._bind(bind(procedure, prepare(X, y, options), options))


def chosen(X, y, selector, family="gaussian", **given):
    """The plan that `infer` would answer."""
    options = Options(family=family, jobs=1, **given)
    procedure = as_procedure(selector)
    refuse_conflicts(procedure, options)
    return plan(select(prepare(X, y, options), procedure, options), options)


def selected(*arguments, **options):
    """The terms that `infer` would report."""
    return list(dict.fromkeys(chosen(*arguments, **options).owners))


def from_file(*arguments, **flags):
    """The dataset that the command would analyse."""
    table, wanted, options = read_arguments(*arguments, **flags)
    return prepare(table, wanted, Options(**options))


def read_x_y(*arguments, **flags):
    """X, y and the notes on a file."""
    dataset = from_file(*arguments, **flags)
    dataset.encoded.clean()
    return dataset.X, dataset.y, list(dataset.notes)


def by_formula(text, data, family=None):
    """What `prepare` takes in place of X and y."""
    return Table.of(data), Specification(Formula.of(text, family))


def from_formula(text, data, **options):
    """The dataset that `infer_formula` would analyse."""
    table, wanted = by_formula(text, data, options.get("family"))
    return prepare(table, wanted, Options(**wanted.formula.with_options(options)))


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


class Above(ColumnSelector):
    """Selects each column whose score is above the cut."""

    def __init__(self, X, cut):
        super().__init__(X)
        self.cut = cut

    def select(self, Y, rng):
        return (self.cut < Y @ self.X).astype(int)


def problem_of(model, selector, seen=None):
    """The problem of a selector that has chosen its one column."""
    return Problem(model, Event(selector, np.array([1])), seen)


def one_number(t, pieces, nu2=0.0):
    y, selector = np.array([t]), Pieces(pieces)
    return problem_of(linear_model(selector.columns, y, 1.0, intercept=False, nu2=nu2), selector, y)


def noisy_threshold():
    """2.3 is observed, and is selected if it is above 2 after noise of 0.7."""
    problem = one_number(2.3, [])
    problem.event.selector.random = True
    problem.event.selector.select = lambda Y, rng: 1 * (Y + 0.7 * rng.standard_normal(Y.shape) > 2)
    return problem


def whole_null(model):
    return model.null(model.targets)


def at_null(problem):
    return AtNull(whole_null(problem.model))


def direct_weight(problem, line, budget, level, rng):
    return method_for(problem, budget).selection_probability(line, level, rng)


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


def job_runs(uri):
    """The runs of the workflow's jobs, without those of flows and of whole runs."""
    return [run for run in runs(uri)[1] if "code" in run.data.tags]
