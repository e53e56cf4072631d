"""Tests between clusters, in plain words."""

from typing import Any

import pandas as pd

from flowcarve.analysis.findings import ClusterDetails, ClusterFindings, strongest
from flowcarve.report.facts import counted
from flowcarve.report.phrases import Citations
from flowcarve.report.summary import GROUPS, assembled
from flowcarve.report.text_tables import p_text, readable

SHOWN = 10  # features of each pair
ONE_CLUSTER = "There are fewer than two clusters, so there is nothing to test."
PARAGRAPH = (
    "These clusters were found in the same data, so their means differ even if nothing but noise "
    "separates them, and the usual (naive) p-values are far too small. The selective ones compare "
    "each difference only with data in which the same two clusters come out."
)


def heading(result: ClusterFindings) -> str:
    details = result.details
    clusters = counted(len(result.names), "cluster")
    return f"{clusters} of {details.rows:,} rows, {counted(details.columns, 'feature')}"


def pairs_table(pairs: pd.DataFrame) -> pd.DataFrame:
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
    counts = (features[["p_value", "naive_p_value", "fdr"]] < 0.05).sum()
    return (
        f"Cluster {pair[0]} less cluster {pair[1]}: of {len(features):,} features, "
        f"p < 0.05 for {counts.p_value:,} (naive, {counts.naive_p_value:,}), "
        f"and FDR < 0.05 for {counts.fdr:,}"
    )


def features_table(features: pd.DataFrame, count: int) -> pd.DataFrame:
    top = strongest(features, count)
    shown = readable(top, GROUPS).rename(columns={"Term": "Feature", "Estimate": "Difference"})
    shown.insert(3, "FDR", list(map(p_text, top.fdr)))
    return shown


def clustered(details: ClusterDetails) -> str:
    on = f"{details.components} principal components" if details.components else "the features"
    return f"{details.clusterer}, on {on}"


def facts(details: ClusterDetails) -> dict[str, str]:
    held = ", with the components' loadings held fixed" * bool(details.components)
    found = {
        "Clustered by": clustered(details),
        "Conditioned on": f"both clusters' coming out again{held}",
        "Covariance": details.sigma_source,
    }
    if details.randomize:
        found["Randomisation"] = (
            f"the clusterer saw noise of {details.randomize:g} times that covariance too"
        )
    return found


def caption(details: ClusterDetails) -> str:
    """Return the facts that a figure must carry: any added noise, and the notes."""
    noise = facts(details).get("Randomisation")
    return " ".join([*([f"Randomisation: {noise}."] if noise else []), *details.notes])


def warnings(result: ClusterFindings) -> list[str]:
    found = [
        f"Check {', '.join(f'the pair {row.a} and {row.b}' for row in rows.itertuples())}: {text}."
        for text, rows in result.pairs[result.pairs.warning != ""].groupby("warning")
    ]
    for (a, b), features in result.features.items():
        for text, count in features.warning[features.warning != ""].value_counts().items():
            found.append(f"Check {counted(count, 'feature')} of {a} and {b}: {text}.")
    return [*found, *result.details.notes]


def methods(details: ClusterDetails) -> str:
    cite = Citations()
    sentences = [f"We clustered {details.rows:,} observations by {clustered(details)}"]
    if share := details.randomize:
        sentences[0] += f", plus noise of {share:g} times their covariance{cite('carving')}"
    return cite.paragraph(
        *sentences,
        f"Tests of each pair of clusters{cite('pairs')}, and each feature's test and "
        f"{100 * details.level:g}% confidence interval{cite('features')}, allow for the "
        f"clustering, by conditioning on {facts(details)['Conditioned on']}",
        "They assume independent, normal observations with a common covariance, which was "
        f"{details.sigma_source}",
        "False discovery rates are Benjamini and Hochberg's, within each pair",
        f"They were found with seed {details.seed} in flowcarve {details.version}",
    )


def summary(result: ClusterFindings) -> str:
    if result.pairs.empty:
        return assembled([heading(result), ONE_CLUSTER], {}, warnings(result), "")
    parts = [heading(result), pairs_table(result.pairs).to_string(index=False)]
    for pair, features in result.features.items():
        table = features_table(features, SHOWN).to_string(index=False)
        parts.append(f"{features_heading(pair, features)}\n{table}")
    return assembled(parts, facts(result.details), warnings(result), methods(result.details))
