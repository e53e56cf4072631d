"""For the target `markers`: the clusters, the tests of their genes, and the table and figure."""

import pandas as pd

from flowcarve.analysis.clusters import FEATURE_COLUMNS
from flowcarve.analysis.options import Options
from flowcarve.api.files import find_selector
from flowcarve.api.functions import run_clustering
from flowcarve.core import storage
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.points import Measurements, Points
from flowcarve.paper.jobs.job import Job
from flowcarve.paper.jobs.settings import MarkerTests, NoSettings
from flowcarve.report import cluster_summary as summary
from flowcarve.report import figures
from flowcarve.report.cluster_plots import clusters_plot
from flowcarve.report.text_tables import markdown, markdown_text, write_csv
from flowcarve.result.clusters import ClusterResult
from flowcarve.result.regression import load
from flowcarve.tracking.analyses import log_clusters


def clusters(job: Job[MarkerTests]) -> None:
    result = _clustered(job)
    result.save(job.outputs["result"])
    write_csv(job.outputs["labels"], result.labels.rename_axis("cell").reset_index())
    write_csv(job.outputs["pairs"], result.pairs)
    log_clusters(job.record, result)
    job.show_outputs()


def tests(job: Job[MarkerTests]) -> None:
    """A stored result holds no code, so the cells are clustered again."""
    result = _clustered(job)
    if not result.labels.equals(load(job.input("clusters")).labels):
        raise FlowcarveError("The clusterer gave other clusters in a second run. Fix its seed.")
    for pair in result.pairs.itertuples():
        found = result.features(pair.a, pair.b)
        counts = (found[["p_value", "naive_p_value", "fdr"]] < 0.05).sum()
        job.record.log(
            {f"{pair.a} and {pair.b} {name} under 0.05": n for name, n in counts.items()}
        )
    result.save(job.outputs["result"])


def table(job: Job[NoSettings]) -> None:
    result = load(job.input("result"))
    findings = result._findings
    tables = [each.assign(a=a, b=b) for (a, b), each in findings.features.items()]
    every = pd.concat(tables) if tables else pd.DataFrame()
    every = every.reindex(columns=["a", "b", *FEATURE_COLUMNS]).rename(columns={"term": "gene"})
    write_csv(job.outputs["csv"], every)
    notes = [*summary.warnings(findings), summary.methods(result.details)]
    parts = [markdown(summary.pairs_table(result.pairs), notes)]
    for pair, each in findings.features.items():
        shown = summary.features_table(each, summary.SHOWN)
        parts += [markdown_text(summary.features_heading(pair, each)) + "\n", markdown(shown, [])]
    storage.write_text(job.outputs["markdown"], "\n".join(parts))
    figure = clusters_plot(findings)
    figures.save(figure, job.outputs["png"], job.outputs["pdf"])
    result.report(job.outputs["report"])
    job.record.log({"tests": len(every), "discoveries": (every.fdr < 0.05).sum()})
    job.show_outputs()


def _clustered(job: Job[MarkerTests]) -> ClusterResult:
    own, cells = job.settings, storage.load(job.input("data"), "marker cells")
    genes = Measurements(
        cells["values"].astype(float),
        tuple(cells["genes"]),
        pd.Index(cells["cells"]),
        scores=cells["scores"],
        notes=tuple(cells["notes"]),
    )
    points = Points.of(genes, None, cells["scores"].shape[1])
    options = Options(
        level=own.level, randomize=own.randomize, seed=own.seed, jobs=job.threads, progress=False
    )
    return run_clustering(points, find_selector(own.clusterer), options)
