"""The jobs that find marker genes by a scan, when the config names a clusterer for `markers`.

A marker gene is one whose mean differs between two clusters of cells. The jobs run in this order:
`clusters` clusters the cells, `tests` tests each gene given that clustering, and `table` presents
the tests.

The cells come from the job in `marker_cells.py`. In every table, `a` and `b` are the labels of a
pair of clusters, and `fdr` is a gene's p-value, adjusted for the false discovery rate.
"""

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
    """Cluster the cells. Write the result, the labels, and the test of each pair of clusters."""
    result = _cluster_cells(job)
    result.save(job.outputs["result"])
    write_csv(job.outputs["labels"], result.labels.rename_axis("cell").reset_index())
    write_csv(job.outputs["pairs"], result.pairs)
    log_clusters(job.record, result)
    job.show_outputs()


def tests(job: Job[MarkerTests]) -> None:
    """Test every gene in every pair of clusters, and save the result with those tables.

    A stored result does not hold the clusterer, so the cells are clustered again.
    """
    result = _cluster_cells(job)
    if not result.labels.equals(load(job.input("clusters")).labels):
        raise FlowcarveError("The clusterer gave other clusters in a second run. Fix its seed.")
    for pair in result.pairs.itertuples():
        # The result keeps each table that `features` computes, so they are all saved below.
        genes = result.features(pair.a, pair.b)
        counts = (genes[["p_value", "naive_p_value", "fdr"]] < 0.05).sum()
        job.record.log(
            {f"{pair.a} and {pair.b} {name} under 0.05": n for name, n in counts.items()}
        )
    result.save(job.outputs["result"])


def table(job: Job[NoSettings]) -> None:
    """Write the tests of the genes as CSV and Markdown, with a figure and an HTML page."""
    result = load(job.input("result"))
    findings = result._findings
    tables = [genes.assign(a=a, b=b) for (a, b), genes in findings.features.items()]
    all_tests = pd.concat(tables) if tables else pd.DataFrame()
    all_tests = all_tests.reindex(columns=["a", "b", *FEATURE_COLUMNS])
    all_tests = all_tests.rename(columns={"term": "gene"})
    write_csv(job.outputs["csv"], all_tests)

    notes = [*summary.warnings(findings), summary.methods(result.details)]
    parts = [markdown(summary.pairs_table(result.pairs), notes)]
    for pair, genes in findings.features.items():
        shown = summary.features_table(genes, summary.SHOWN)
        heading = markdown_text(summary.features_heading(pair, genes))
        parts += [heading + "\n", markdown(shown, [])]
    storage.write_text(job.outputs["markdown"], "\n".join(parts))

    figure = clusters_plot(findings)
    figures.save(figure, job.outputs["png"], job.outputs["pdf"])
    result.report(job.outputs["report"])
    job.record.log({"tests": len(all_tests), "discoveries": (all_tests.fdr < 0.05).sum()})
    job.show_outputs()


def _cluster_cells(job: Job[MarkerTests]) -> ClusterResult:
    """Return the clustering of the job's cells, on all their stored principal components."""
    settings = job.settings
    cells = storage.load(job.input("data"), "marker cells")
    # The expression is what is tested. The scores, which are the cells' coordinates on the
    # principal components, are what is clustered.
    genes = Measurements(
        cells["values"].astype(float),
        tuple(cells["genes"]),
        pd.Index(cells["cells"]),
        scores=cells["scores"],
        notes=tuple(cells["notes"]),
    )
    # No sigma is given, so the covariance is estimated from the cells.
    points = Points.of(genes, None, cells["scores"].shape[1])
    options = Options(
        level=settings.level,
        randomize=settings.randomize,
        seed=settings.seed,
        jobs=job.threads,
        progress=False,
    )
    return run_clustering(points, find_selector(settings.clusterer), options)
