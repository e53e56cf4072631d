"""The whole DAG on the quick config, run once."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import ROOT, job_runs, runs, snakemake

import flowcarve
from flowcarve.core import storage
from flowcarve.flows.flow import STORED

pytestmark = pytest.mark.slow
COLUMNS = "term estimate p_value ci_low ci_high naive_p_value naive_ci_low naive_ci_high"
WHOLE = "out, seed 0, default recipe"  # the name of the workflow's own run
CONFIG = {
    "published": "published",
    "analyses": [{"name": "mine", "file": "mine.csv", "response": "y", "select": "mine:first"}],
}


@pytest.fixture(scope="module", autouse=True)
def one_instruction_set():
    """Training magnifies rounding, so a seed repeats a flow only with the same instructions."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ATEN_CPU_CAPABILITY", "avx2")
        patch.setenv("MKL_ENABLE_INSTRUCTIONS", "AVX2")
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("quick")
    pd.DataFrame(np.random.default_rng(0).standard_normal((40, 3)), columns=["y", "a", "b"]).to_csv(
        folder / "mine.csv"
    )
    (folder / "mine.py").write_text("def first(X, y):\n    return ['a']\n")
    snakemake(folder, CONFIG, cores=2)
    return folder


def planned(folder, config=None, env=None):
    """The jobs that a dry run would start, as {rule: count}."""
    output = snakemake(folder, CONFIG | (config or {}), "--dry-run", env=env)
    lines = (
        output.split("Job stats:")[-1].split("total")[0].splitlines()[3:]
        if "Job stats" in output
        else []
    )
    return {line.split()[0]: int(line.split()[1]) for line in lines if line.split()[0] != "all"}


def test_pbmc_table(folder):
    table = pd.read_csv(folder / "out/tables/pbmc.csv")
    assert list(table.columns[:8]) == COLUMNS.split()
    data = storage.load(folder / "out/work/pbmc/cells.zip", "cells")
    left = np.linalg.svd(data["expression"].astype(float), full_matrices=False)[0]
    fit = sm.Logit(data["labels"], np.sqrt(len(left)) * left[:, : len(table)]).fit(disp=0)
    assert table.estimate.abs().to_numpy() == pytest.approx(np.abs(fit.params), rel=1e-5)
    assert table.naive_p_value.to_numpy() == pytest.approx(fit.pvalues, abs=1e-6)
    assert table.p_value.to_numpy() == pytest.approx(table.flow_p_value.to_numpy(), abs=0.1)
    assert "Flow alone interval" in (folder / "out/tables/pbmc.md").read_text()
    for suffix in ("csv", "md", "tex"):
        assert "stand-in" in (folder / f"out/tables/pbmc.{suffix}").read_text()


def test_the_pullback_test_has_its_level(folder):
    row = storage.load(folder / "out/work/spline_example/0/rows.zip", "rows")[0]
    assert 0.04 <= row["rejection_rate"] <= 0.06
    assert row["naive_rejection_rate"] > 0.15


def test_figures_and_summary(folder):
    for number in range(1, 9):
        assert (folder / f"out/figures/figure{number}.png").read_bytes().startswith(b"\x89PNG")
        assert (folder / f"out/figures/figure{number}.pdf").read_bytes().startswith(b"%PDF")
    summary = pd.read_csv(folder / "out/summary.csv")
    assert (
        " ".join(summary.columns)
        == "study scenario nu2 method metric value std_error n flow_recipe"
    )
    assert set(summary.study) == {"polynomial", "spline", "lasso", "pcr"}
    assert {"mle", "joint", "adj_polyhedral", "adj_bivnormal", "adj_sov"} <= set(summary.method)
    assert {"plain_rank", "adj_polyhedral_alone", "adj_sov_alone"} <= set(summary.method)

    def pooled(metric, methods):
        cells = summary[(summary.metric == metric) & summary.method.str.fullmatch(methods)]
        return np.average(cells.value, weights=cells.n)

    # In the authors' data a study's cells share their random numbers, so each draw counts once.
    coverages = []
    for path in (folder / "out/replicates").glob("*.csv"):
        rows = pd.read_csv(path).query("kind == 'interval'")
        rows = rows[rows.method.str.fullmatch("flow|adj_.*")]
        coverages += list(
            rows.target.between(rows.ci_low, rows.ci_high).groupby(rows.replicate).mean()
        )
    assert np.mean(coverages) > 0.9
    assert pooled("coverage", "naive") < 0.8
    assert pooled("failed", "flow|adj_.*") < 0.01
    assert set(pd.read_csv(folder / "out/tables/claims.csv").reproduces) == {"too few replicates"}
    assert list(pd.read_csv(folder / "out/analyses/mine/table.csv").term) == ["a"]


@pytest.fixture(scope="module")
def tracked(folder):
    """MLflow's client, and each run by its name."""
    client, found = runs(f"sqlite:///{folder}/out/mlflow.db")
    return client, {run.info.run_name: run for run in found}


def artifacts(client, run):
    return {each.path for each in client.list_artifacts(run.info.run_id)}


def test_every_job_is_one_finished_run_under_that_of_the_workflow(folder, tracked):
    client, named = tracked
    jobs = job_runs(f"sqlite:///{folder}/out/mlflow.db")
    assert len(jobs) == len(list((folder / "out/logs").rglob("*.log")))
    assert {run.info.status for run in named.values()} == {"FINISHED"}
    assert {run.data.tags["mlflow.parentRunId"] for run in jobs} == {named[WHOLE].info.run_id}
    train = named["train pbmc 0"]
    assert train.data.tags["study"] == "pbmc"
    assert train.data.params["seed"] == "0"
    assert "sha256 0 samples.zip" in train.data.tags
    assert 0 < named["sample pbmc 0"].data.metrics["acceptance_rate"] < 1
    assert {"pbmc.csv", "pbmc.png"} <= artifacts(client, named["pbmc_table"])


def test_the_workflows_run_has_the_config_the_headlines_and_the_figures(tracked):
    client, named = tracked
    whole = named[WHOLE]
    assert whole.data.params["studies.pcr.replicates"] == "10"
    assert whole.data.tags["version"] == flowcarve.__version__
    assert whole.data.metrics["claims"] == 25
    assert whole.data.metrics["coverage naive"] < whole.data.metrics["coverage flow alone"]
    assert {"figure1.png", "figure8.png", "claims.md", "pbmc.md"} <= artifacts(client, whole)


def test_a_job_names_the_runs_that_made_its_inputs(tracked):
    named = tracked[1]
    tags = named["infer lasso 0"].data.tags
    inputs = {name: run for name, run in tags.items() if name.startswith("input ")}
    makers = ["select lasso 0", "sample lasso 0", "train lasso 0"]
    assert inputs == {f"input {name}": named[name].info.run_id for name in makers}


def test_a_flow_has_its_own_curves_and_its_checkpoint_loads(folder, tracked, tmp_path):
    client, named = tracked
    trained = storage.load(folder / "out/work/pbmc/0/flows.zip", "flows", *STORED)
    assert {f"flow pbmc {key}" for key in trained} <= set(named)
    run = named["flow pbmc flow 2"]
    assert run.data.tags["mlflow.parentRunId"] == named["train pbmc 0"].info.run_id
    curve = client.get_metric_history(run.info.run_id, "val_loss")
    assert min(curve, key=lambda point: point.value).step == run.data.metrics["best_step"]
    assert len(client.get_metric_history(run.info.run_id, "train_loss")) == len(curve) - 1
    flow = flowcarve.load_flow(client.download_artifacts(run.info.run_id, "flow.zip", tmp_path))
    assert np.array_equal(flow.parameters, trained["flow 2"][0].parameters)


def test_in_figure_4_only_the_unadjusted_test_rejects(folder):
    row = storage.load(folder / "out/work/lasso_example/0/rows.zip", "rows")[0]
    assert row["unadjusted_p_value"] < 0.05
    assert row["adjusted_p_value"] > 0.05


def test_only_what_depends_on_a_change_reruns(folder, tmp_path):
    assert planned(folder) == {}
    one_chain = {"select": 1, "sample": 1, "train": 1, "infer": 1}
    assert planned(folder, {"pbmc": {"classes": ["CD19+ B", "Dendritic"]}}) == one_chain | {
        "preprocess": 1,
        "pbmc_table": 1,
    }
    shutil.copytree(ROOT / "src", tmp_path / "src", ignore=shutil.ignore_patterns("__pycache__"))

    def after_editing(name):
        path = tmp_path / "src/flowcarve" / name
        before = path.read_text()
        path.write_text(before + "\nEDITED = 1\n")
        jobs = planned(folder, env={"PYTHONPATH": str(tmp_path / "src")})
        path.write_text(before)
        return jobs

    assert after_editing("paper/studies/figures/examples.py") == {"draw": 8}
    assert after_editing("paper/studies/pcr.py") == one_chain | {
        "summarise": 1,
        "claims": 1,
        "draw": 1,
    }
    jobs = after_editing("inference/monte_carlo.py")
    assert jobs["train"] == 1  # for Figure 4, whose data set is picked by its p-values
    assert jobs["infer"] == 7
    # Families and selectors are imported by name, and the recipe decides how much is sampled.
    assert after_editing("selection/spline.py")["analyse"] == 1
    assert after_editing("flows/recipes.py")["sample"] == 7


def test_report_and_publish(folder):
    snakemake(folder, CONFIG, "--report", "report.html")
    assert (
        "Coverage and length after the cross-validated lasso"
        in (folder / "report.html").read_text()
    )
    snakemake(folder, CONFIG, "publish")
    provenance = json.loads((folder / "published/provenance.json").read_text())
    assert {"summary.csv", "figures/figure8.pdf", "tables/pbmc.tex"} <= set(provenance["sha256"])
    assert sum(path.stat().st_size for path in (folder / "published").rglob("*")) < 5e6


@pytest.mark.long
def test_the_shard_size_changes_no_number(folder):
    config = {"outdir": "sharded", "studies": {"polynomial": {"shard": 60}}}
    snakemake(folder, config, "sharded/replicates/polynomial.csv")
    tables = (pd.read_csv(folder / out / "replicates/polynomial.csv") for out in ("out", "sharded"))
    whole, parts = (
        table[table.method.isin(["naive", "splitting", "flow"])].iloc[:, :11].reset_index(drop=True)
        for table in tables
    )
    pd.testing.assert_frame_equal(whole, parts, atol=0.01, rtol=0.01)


@pytest.mark.long
def test_the_accuracy_target(folder):
    snakemake(folder, CONFIG | {"accuracy": {"replicates": 1}}, "accuracy")
    found = pd.read_csv(folder / "out/tables/accuracy.csv").query(
        "scenario == 'all' and metric == 'pivot_error'"
    )
    errors = found.set_index("method").value
    assert errors[["default", "default_probes", "auto"]].max() < 0.02
    assert errors.study < 0.05 < errors.naive
