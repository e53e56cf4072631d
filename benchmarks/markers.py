"""`make bench-markers`: the level, the power, the time and the memory of `infer_markers`.

The real cells are in the folder that FLOWCARVE_TEST_DATA names.
"""

import os
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from scipy import sparse

import flowcarve
from flowcarve.core.arrays import stream

CELLS, GENES, CHANGED = 400, 4_000, 400
DATA_SETS = 10
SETTINGS = "one population", "correlated genes", "two batches", "unequal dispersions"


def simulated(setting: str, index: int) -> AnnData:
    """Return negative binomial counts. Only the first CHANGED genes can differ between cells."""
    rng = stream("markers", setting, index)
    means = np.outer(rng.lognormal(0, 0.35, CELLS), rng.lognormal(-0.7, 1.3, GENES))
    sizes = rng.lognormal(0.7, 0.7, GENES) * np.ones((CELLS, 1))
    half = np.arange(CELLS) % 2
    if setting == "correlated genes":
        factors = rng.standard_normal((CELLS, 2)) @ rng.normal(0, 0.4, (2, CHANGED))
        means[:, :CHANGED] *= np.exp(factors)
    if setting == "two batches":
        means *= np.exp(np.outer(half, rng.normal(0.3, 0.4, GENES)))
    if setting == "unequal dispersions":  # two real clusters, and one is 16 times as dispersed
        means[:, :CHANGED] *= np.exp(np.outer(half, rng.normal(0.5, 1.5, CHANGED)))
        sizes *= np.where(half, 0.25, 4)[:, None]
    cells = AnnData(sparse.csr_matrix(rng.poisson(means * rng.gamma(sizes, 1 / sizes)), dtype="f"))
    cells.obs["batch"] = half if setting == "two batches" else 0
    return cells


def by_scanpy(cells: AnnData, labels: pd.Series | None = None) -> pd.DataFrame:
    """Return Wilcoxon's tests after scanpy's usual steps, or for the labels that are given."""
    sc.pp.normalize_total(cells)
    sc.pp.log1p(cells)
    if labels is None:
        sc.pp.highly_variable_genes(cells, n_top_genes=2_000)
        sc.pp.pca(cells)
        sc.pp.neighbors(cells, transformer="sklearn")  # see `analysis.leiden`
        sc.tl.leiden(cells, flavor="igraph", n_iterations=2)
    else:
        cells.obs["leiden"] = labels
    sc.tl.rank_genes_groups(cells, "leiden", method="wilcoxon")
    return sc.get.rank_genes_groups_df(cells, None)


def level(name: str, data_sets: list[AnnData], first_null: int) -> dict[str, object]:
    """Return the shares of null genes with p < 0.05, of all and of those with a mean over 1."""
    rows = []
    for seed, cells in enumerate(data_sets):
        nulls = cells.var_names[first_null:][cells.X[:, first_null:].getnnz(axis=0) > 0]
        expressed = nulls.intersection(cells.var_names[np.ravel(cells.X.mean(axis=0)) > 1])
        flowcarve.infer_markers(cells, batch="batch", seed=seed, progress=False)
        ours = flowcarve.Markers(cells).table
        usual = by_scanpy(cells.copy())
        rows.append(
            {
                "ours": (ours.p_value[ours.gene.isin(nulls)] < 0.05).mean(),
                "ours, expressed": (ours.p_value[ours.gene.isin(expressed)] < 0.05).mean(),
                "Wilcoxon": (usual.pvals[usual.names.isin(nulls)] < 0.05).mean(),
                "Wilcoxon, expressed": (usual.pvals[usual.names.isin(expressed)] < 0.05).mean(),
            }
        )
    return {"setting": name, **(100 * pd.DataFrame(rows).mean()).round(1)}


def cell_lines(name: str) -> AnnData:
    folder = Path(os.environ["FLOWCARVE_TEST_DATA"], "cell_lines")
    counts = pd.read_csv(folder / f"{name}_celseq2.count.csv.gz", index_col=0).T
    obs = pd.read_csv(folder / f"{name}_celseq2.metadata.csv.gz", index_col=0).assign(batch=0)
    return AnnData(sparse.csr_matrix(counts, dtype="f"), obs, pd.DataFrame(index=counts.columns))


def levels() -> None:
    rows = [
        level(setting, [simulated(setting, k) for k in range(DATA_SETS)], CHANGED)
        for setting in SETTINGS
    ]
    wells = cell_lines("RNAmix")
    for shares, mixture in wells.obs.groupby(["H2228_prop", "H1975_prop", "HCC827_prop"]):
        name = "mixture " + "/".join(f"{share:g}" for share in shares)
        rows.append(level(name, [wells[mixture.index].copy() for _ in range(3)], 0))
    print(pd.DataFrame(rows).to_string(index=False))


def power() -> None:
    """Print the genes that are found between the three lines, by each of our two clusterings."""
    cells = cell_lines("sc")
    cells = cells[cells.obs.demuxlet_cls == "SNG"].copy()

    def own(half: AnnData) -> pd.Series:
        sc.pp.normalize_total(half)
        sc.pp.log1p(half)
        sc.pp.pca(half)
        sc.pp.neighbors(half)
        sc.tl.leiden(half, 0.3, flavor="igraph", n_iterations=2)
        return half.obs["leiden"]

    for name, options in (
        ("default", {}),
        ("0.3", {"resolution": 0.3}),
        ("own", {"clusterer": own}),
    ):
        flowcarve.infer_markers(cells, compare_to="cell_line_demuxlet", progress=False, **options)
        markers = flowcarve.Markers(cells)
        usual = (by_scanpy(cells.copy(), markers.labels).pvals_adj < 0.05).sum()
        print(name, markers.labels.nunique(), "clusters:", (markers.table.fdr < 0.05).sum(), usual)


def large(count: int) -> AnnData:
    """Return cells of 12 kinds and 20,000 genes, of which about 1,500 are seen in each."""
    rng = stream("large")
    rates = rng.lognormal(-3.6, 1.9, 20_000) * rng.lognormal(0, 0.4, (12, 20_000))
    blocks = []
    for k in range(count // 250):
        means = rng.lognormal(0, 0.3, (250, 1)) * rates[k % 12]
        blocks.append(sparse.csr_matrix(rng.poisson(means), dtype="f"))
    return AnnData(sparse.vstack(blocks, format="csr"))


def timed(method: str, size: str) -> None:
    """Print the CPU seconds of one run in this new process, and the peak memory."""
    if size == "pbmc3k":
        cells = sc.read_10x_h5(Path(os.environ["FLOWCARVE_TEST_DATA"], "pbmc3k/counts.h5"))
        cells.var_names_make_unique()
    else:
        cells = large(int(size))
    start = time.process_time()
    if method == "ours":
        flowcarve.infer_markers(cells, progress=False)
    else:
        by_scanpy(cells)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1_024
    print(size, method, f"{time.process_time() - start:.1f} s, {peak:,} MB", flush=True)


def main() -> None:
    warnings.simplefilter("ignore")
    if sys.argv[1:]:
        timed(*sys.argv[1:])
        return
    levels()
    power()
    for size in ("pbmc3k", "12500", "50000"):
        for method in ("ours", "scanpy"):
            subprocess.run([sys.executable, "-m", "benchmarks.markers", method, size], check=True)


if __name__ == "__main__":
    main()
