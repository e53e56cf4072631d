"""The printed summary of the tests between clusters.

Each pair of clusters has a test of whether their means differ. A pair may also have a table with a
test of each feature. The HTML page uses the same headings, tables and sentences.

In the table `pairs`, the columns `a` and `b` name the two clusters. In a table of features, `fdr`
is the p-value after Benjamini and Hochberg's adjustment for the false discovery rate.
"""

from typing import Any

import pandas as pd

from flowcarve.analysis.findings import ClusterDetails, ClusterFindings, strongest
from flowcarve.core.number_text import p_text
from flowcarve.report.facts import counted
from flowcarve.report.phrases import Citations
from flowcarve.report.summary import GROUPS, assembled
from flowcarve.report.text_tables import readable

SHOWN = 10  # the most features that are printed for one pair
ONE_CLUSTER = "There are fewer than two clusters, so there is nothing to test."
PARAGRAPH = (
    "These clusters were found in the same data, so their means differ even if nothing but noise "
    "separates them, and the usual (naive) p-values are far too small. The selective ones compare "
    "each difference only with data in which the same two clusters come out."
)


def heading(findings: ClusterFindings) -> str:
    """Return the first line: the numbers of clusters, rows and features."""
    details = findings.details
    clusters = counted(len(findings.names), "cluster")
    return f"{clusters} of {details.rows:,} rows, {counted(details.columns, 'feature')}"


def pairs_table(pairs: pd.DataFrame) -> pd.DataFrame:
    """Return the tests of the pairs of clusters as a table of text."""
    return pd.DataFrame(
        {
            "Clusters": [f"{row.a} and {row.b}" for row in pairs.itertuples()],
            "Rows": [f"{row.size_a}, {row.size_b}" for row in pairs.itertuples()],
            "Distance": [f"{distance:.4g}" for distance in pairs.distance],
            "Selective p": list(map(p_text, pairs.p_value)),
            "Naive p": list(map(p_text, pairs.naive_p_value)),
            "Status": list(pairs.status),
        }
    )


def features_heading(pair: tuple[Any, Any], features: pd.DataFrame) -> str:
    """Return a line that counts the features that differ between a pair, at the 5% level."""
    counts = (features[["p_value", "naive_p_value", "fdr"]] < 0.05).sum()
    return (
        f"Cluster {pair[0]} less cluster {pair[1]}: of {len(features):,} features, "
        f"p < 0.05 for {counts.p_value:,} (naive, {counts.naive_p_value:,}), "
        f"and FDR < 0.05 for {counts.fdr:,}"
    )


def features_table(features: pd.DataFrame, count: int) -> pd.DataFrame:
    """Return the `count` features with the smallest p-values, as a table of text."""
    top = strongest(features, count)
    shown = readable(top, GROUPS).rename(columns={"Term": "Feature", "Estimate": "Difference"})
    shown.insert(3, "FDR", list(map(p_text, top.fdr)))
    return shown


def clustered(details: ClusterDetails) -> str:
    """Return a phrase that names the clusterer and what it was applied to."""
    inputs = f"{details.components} principal components" if details.components else "the features"
    return f"{details.clusterer}, on {inputs}"


def facts(details: ClusterDetails) -> dict[str, str]:
    """Return the facts of the analysis as phrases, each under its label."""
    event = "both clusters' coming out again"
    if details.components:
        event += ", with the components' loadings held fixed"
    by_label = {
        "Clustered by": clustered(details),
        "Conditioned on": event,
        "Covariance": details.sigma_source,
    }
    if details.randomize:
        by_label["Randomisation"] = (
            f"the clusterer saw noise of {details.randomize:g} times that covariance too"
        )
    return by_label


def caption(details: ClusterDetails) -> str:
    """Return the facts that a figure must carry: any added noise, and the notes."""
    sentences = list(details.notes)
    noise = facts(details).get("Randomisation")
    if noise:
        sentences.insert(0, f"Randomisation: {noise}.")
    return " ".join(sentences)


def warnings(findings: ClusterFindings) -> list[str]:
    """Return a sentence for each distinct warning about pairs or features, and then the notes."""
    sentences = []
    flagged_pairs = findings.pairs[findings.pairs.warning != ""]
    for text, rows in flagged_pairs.groupby("warning"):
        names = ", ".join(f"the pair {row.a} and {row.b}" for row in rows.itertuples())
        sentences.append(f"Check {names}: {text}.")
    for (a, b), features in findings.features.items():
        counts = features.warning[features.warning != ""].value_counts()
        for text, count in counts.items():
            sentences.append(f"Check {counted(count, 'feature')} of {a} and {b}: {text}.")
    return [*sentences, *findings.details.notes]


def methods(details: ClusterDetails) -> str:
    """Return a paragraph for a paper's methods section, with its references."""
    # `cite(key)` returns the citation of a work, and `cite.paragraph` lists those that were cited.
    cite = Citations()
    opening = f"We clustered {details.rows:,} observations by {clustered(details)}"
    if details.randomize:
        opening += f", plus noise of {details.randomize:g} times their covariance{cite('carving')}"
    return cite.paragraph(
        opening,
        f"Tests of each pair of clusters{cite('pairs')}, and each feature's test and "
        f"{100 * details.level:g}% confidence interval{cite('features')}, allow for the "
        f"clustering, by conditioning on {facts(details)['Conditioned on']}",
        "They assume independent, normal observations with a common covariance, which was "
        f"{details.sigma_source}",
        "False discovery rates are Benjamini and Hochberg's, within each pair",
        f"They were found with seed {details.seed} in flowcarve {details.version}",
    )


def summary(findings: ClusterFindings) -> str:
    """Return the whole printed summary."""
    if findings.pairs.empty:
        return assembled([heading(findings), ONE_CLUSTER], {}, warnings(findings), "")
    parts = [heading(findings), pairs_table(findings.pairs).to_string(index=False)]
    for pair, features in findings.features.items():
        table = features_table(features, SHOWN).to_string(index=False)
        parts.append(f"{features_heading(pair, features)}\n{table}")
    return assembled(parts, facts(findings.details), warnings(findings), methods(findings.details))
