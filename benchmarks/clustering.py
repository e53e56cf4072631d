"""Tests after clustering: their level and power, on simulated data and on cell lines, and speed.

    python -m benchmarks.clustering [simulated] [cells] [speed]

`cells` reads cell_lines from the folder that FLOWCARVE_TEST_DATA names.
"""

import os
import random
import sys
import time
from collections.abc import Callable, Iterable
from functools import partial
from itertools import product
from pathlib import Path

import igraph
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.spatial.distance import cdist

import flowcarve
from benchmarks.resumable import run_cases
from flowcarve.analysis.clusters import plan, select
from flowcarve.analysis.options import Options
from flowcarve.core.arrays import Floats, stream
from flowcarve.data.points import Measurements, Points

DATA_SETS, ROWS, NEIGHBOURS = 300, 60, 10
SETTINGS = "known sigma", "no clusters", "counts", "one split", "three clusters"
CLUSTERERS = "ward", "average", "kmeans", "leiden"


def leiden(Z: Floats) -> list[int]:
    nearest = np.argpartition(cdist(Z, Z, "sqeuclidean"), NEIGHBOURS)[:, : NEIGHBOURS + 1]
    linked = np.zeros((len(Z), len(Z)), dtype=bool)
    np.put_along_axis(linked, nearest, True, axis=1)
    random.seed(0)
    graph = igraph.Graph(len(Z), np.argwhere(np.triu(linked | linked.T, 1)).tolist())
    return graph.community_leiden("modularity").membership


def simulated(setting: str, rng: np.random.Generator) -> tuple[Points, Floats]:
    """And the true means. Real clusters are 6 standard deviations apart."""
    if setting == "counts":
        X = np.log1p(rng.negative_binomial(2, 2 / (2 + np.geomspace(0.3, 30, 200)), (ROWS, 200)))
        return Points.of(Measurements.of(X), None, 5), np.zeros(X.shape)
    means, noise = np.zeros((ROWS, 5)), rng.standard_normal((ROWS, 5))
    if setting == "one split":
        means[: ROWS // 3, 0] = 6
    if setting == "three clusters":
        means[np.arange(ROWS), np.arange(ROWS) % 3] = 6 / 2**0.5
    if setting == "no clusters":
        noise += rng.standard_normal((ROWS, 1))
    sigma = 1.0 if setting == "known sigma" else None
    return Points.of(Measurements.of(100 + means + noise), sigma, None), means


def one(setting: str, name: str, randomize: float, index: int) -> dict[str, float]:
    """One pair, and one feature of it. In "one split" it is a pair with equal true means."""
    rng = stream("clustering", setting, index)
    points, means = simulated(setting, rng)
    scan = "coarse" if name == "leiden" else "auto"
    options = Options(randomize=randomize, seed=index, scan=scan, jobs=1, progress=False)
    clustering = select(points, leiden if name == "leiden" else f"{name}(k=3)", options)
    tester = plan(clustering, options)
    centres = [means[clustering.codes == k].mean(axis=0) for k in range(len(clustering.names))]
    pairs = [(a, b) for a in range(len(centres)) for b in range(a)]
    if setting == "one split":
        pairs = [(a, b) for a, b in pairs if (centres[a] == centres[b]).all()]
    if not pairs:
        return {}
    (a, b), feature = pairs[rng.integers(len(pairs))], rng.integers(means.shape[1])
    pair, row = tester.pair((a, b)), tester.features(a, b, np.array([feature])).iloc[0]
    truth = centres[a][feature] - centres[b][feature]
    return {
        "pair": pair["p_value"] < 0.05,
        "naive pair": pair["naive_p_value"] < 0.05,
        "covers": row.ci_low <= truth <= row.ci_high,
        "naive covers": row.naive_ci_low <= truth <= row.naive_ci_high,
        "flagged": pair["status"] != "ok",
        "length": (row.ci_high - row.ci_low) / max(row.naive_ci_high - row.naive_ci_low, 1e-9),
    }


def cell(setting: str, clusterer: str, randomize: float) -> dict[str, float]:
    found = (one(setting, clusterer, randomize, index) for index in range(DATA_SETS))
    rows = pd.DataFrame(filter(None, found), dtype=float)
    return rows.mean().to_dict() | {"length": rows.length.median(), "sets": len(rows)}


def print_grid(name: str, measure: Callable[..., dict], **axes: Iterable) -> None:
    """Every combination of the axes, without noise and with it."""
    axes["randomize"] = 0.0, 0.1
    cases = (dict(zip(axes, values, strict=True)) for values in product(*axes.values()))
    print(run_cases(name, measure, cases).round(3).to_string(index=False))


def levels() -> None:
    print_grid("clustering", cell, setting=SETTINGS, clusterer=CLUSTERERS)


def cell_lines() -> dict[str, pd.DataFrame]:
    """The counts of the three lines together, of each alone, and of each RNA mixture."""
    folder, found = Path(os.environ["FLOWCARVE_TEST_DATA"], "cell_lines"), {}
    for name, key in (("sc", ["cell_line_demuxlet"]), ("RNAmix", ["H2228_prop", "H1975_prop"])):
        counts = pd.read_csv(folder / f"{name}_celseq2.count.csv.gz", index_col=0).T
        wells = pd.read_csv(folder / f"{name}_celseq2.metadata.csv.gz", index_col=0)
        if name == "sc":
            wells = wells[wells.demuxlet_cls == "SNG"]
            found["three lines"] = counts.loc[wells.index]
        found |= {" ".join(map(str, k)): counts.loc[own.index] for k, own in wells.groupby(key)}
    return found


def variable(counts: pd.DataFrame) -> AnnData:
    """The 2,000 genes whose normalised values vary most."""
    values = np.log1p(1e4 * counts.div(counts.sum(axis=1), axis=0))
    return AnnData(values[values.var().nlargest(2_000).index])


def first_pair(tables: dict[str, AnnData], cells: str, clusterer: str, randomize: float) -> dict:
    """The first two clusters' p-value, and the share of genes with p < 0.05.

    The genes are 200 drawn at random, or 30 for Leiden, which is slow.
    """
    X, k = tables[cells], 3 if cells == "three lines" else 2
    genes = stream("genes").choice(X.var_names, 200, replace=False)
    given, scan = (leiden, "coarse") if clusterer == "leiden" else (f"{clusterer}(k={k})", "auto")
    options = {"randomize": randomize, "scan": scan, "jobs": 1, "progress": False}
    result = flowcarve.infer_clusters(X, given, **options)
    pair = result.pairs.iloc[0]
    table = result.features(pair.a, pair.b, genes[:30] if clusterer == "leiden" else genes)
    own, by_t = (table[["p_value", "naive_p_value"]] < 0.05).mean()
    found = {"size a": pair.size_a, "size b": pair.size_b, "p": pair.p_value}
    return found | {"flagged": pair.status != "ok", "genes": own, "by t": by_t}


def cells() -> None:
    tables = {name: variable(counts) for name, counts in cell_lines().items()}
    measure = partial(first_pair, tables)
    print_grid("cell_lines", measure, cells=tables, clusterer=("ward", "kmeans", "leiden"))


def speed() -> None:
    rng = stream("speed")
    rates = rng.lognormal(0.5, 1, 2_000) * rng.lognormal(0, 0.3, (3, 2_000))
    X = AnnData(rng.poisson(rates[np.arange(300) % 3]).astype(np.float32))
    for name, randomize in product(("ward(k=3)", "kmeans(k=3)"), (0.0, 0.1)):
        start = time.perf_counter()
        flowcarve.infer_clusters(X, name, randomize=randomize, progress=False).features(1, 2)
        print(
            f"{name}, randomize={randomize}, 300 x 2,000: {time.perf_counter() - start:.1f} s",
            flush=True,
        )


if __name__ == "__main__":
    parts = {"simulated": levels, "cells": cells, "speed": speed}
    for part in sys.argv[1:] or parts:
        parts[part]()
