"""The printed summary of marker genes, whose parts the page and the figures share."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from flowcarve.report.facts import counted
from flowcarve.report.summary import assembled

FDR = 0.05  # a gene with a false discovery rate under this counts as a marker
LEADING = 5  # markers of each cluster, in the summary
DONORS = (
    "The cells count as independent, so the tests are about these donors' cells. Cells from one "
    "donor say nothing about other donors."
)
GRADIENTS = (
    "A small p-value says that a gene's mean differs between the sets of cells. It does not say "
    "that they are separate kinds: the two halves of a gradient differ too."
)


@dataclass(frozen=True)
class MarkerFindings:
    """What `infer_markers` found.

    Attributes:
        table: A row for each cluster and gene, with each cluster's strongest markers first.
        labels: Each cell's cluster.
        params: The settings, and some facts of the analysis.
        notes: Remarks for the user.
        agreement: Each cluster's commonest earlier label and its share, if labels were compared.
    """

    table: pd.DataFrame
    labels: pd.Series
    params: Mapping[str, Any]
    notes: list[str]
    agreement: pd.DataFrame | None

    @property
    def markers(self) -> pd.DataFrame:
        """The rows of the genes that are significantly higher in their cluster."""
        return self.table[(self.table.fdr < FDR) & (self.table.score > 0)]

    @property
    def against(self) -> str:
        """What each cluster is compared with, in words."""
        reference = self.params["reference"]
        return "all other cells" if reference == "rest" else f"cluster {reference}"


def heading(findings: MarkerFindings) -> str:
    """Return the first line."""
    clusters = counted(findings.labels.nunique(), "cluster")
    return f"Marker genes by count splitting, {len(findings.labels):,} cells, {clusters}"


def clusters_table(findings: MarkerFindings) -> pd.DataFrame:
    """Return a row of text for each cluster that was tested."""
    sizes = findings.labels.value_counts()
    markers = findings.markers
    rows = []
    for cluster in findings.table.cluster.unique():
        genes = markers.gene[markers.cluster == cluster]
        row = {"Cluster": cluster, "Cells": f"{sizes.get(cluster, 0):,}"}
        if findings.agreement is not None:
            label, share = findings.agreement.loc[cluster, ["label", "share"]]
            row["Earlier label"] = f"{label} ({share:.0%})" if share else ""
        rows.append(row | {"Markers": f"{len(genes):,}", "Leading": ", ".join(genes[:LEADING])})
    return pd.DataFrame(rows)


def facts(findings: MarkerFindings) -> dict[str, str]:
    """Return the facts of the analysis, each as a phrase under its label."""
    params = findings.params
    by_label = {
        "Clustered by": f"{params['clusterer']}, on half of each count",
        "Markers": (
            f"the genes that are higher than in {findings.against}, at a false discovery rate of "
            f"{FDR:.0%}"
        ),
    }
    if params.get("batch"):
        by_label["Batches"] = f"cells are compared within each {params['batch']}"
    if params.get("compare_to"):
        by_label["Agreement"] = (
            f"the adjusted Rand index with {params['compare_to']} is "
            f"{params['adjusted_rand_index']:.2f}, where 1 is the same clustering and 0 is chance"
        )
    return by_label


def methods(findings: MarkerFindings) -> str:
    """Return a paragraph for a paper's methods section, with its reference."""
    params = findings.params
    batches = f" and within each {params['batch']}" if params.get("batch") else ""
    whole = ""
    if params["clustered_genes"] < params["genes"]:
        whole = ", or on its whole counts if it took no part in the clustering"
    return (
        "We split each count into two independent halves under a negative binomial model (Neufeld "
        f"et al., 2023), and clustered the first halves of {params['clustered_genes']:,} genes by "
        f"{params['clusterer']}. Each gene was then tested on its second halves{whole}. Each "
        f"cluster was compared with {findings.against} by a quasi-likelihood ratio test, allowing "
        f"for sequencing depth{batches}. Fold changes are relative to the median gene's, and false "
        f"discovery rates are Benjamini and Hochberg's within each cluster. We used seed "
        f"{params['seed']} in flowcarve {params['version']}. Reference: Neufeld, Popp, Gao, Battle "
        "and Witten (2023), arXiv:2307.12985."
    )


def summary(findings: MarkerFindings) -> str:
    """Return the whole printed summary."""
    if findings.table.empty:
        return assembled([heading(findings)], {}, findings.notes, "")
    parts = [heading(findings), clusters_table(findings).to_string(index=False)]
    return assembled(parts, facts(findings), findings.notes, methods(findings))
