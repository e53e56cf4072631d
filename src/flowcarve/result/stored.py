"""A result in a file: saving it, loading it, and bringing one of an earlier format up to date.

Each migration happens once, here, so no other code needs to know which release wrote a file. A
result that an earlier release may have got wrong is loaded with a warning and a note.
"""

import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from flowcarve.analysis.findings import (
    ClusterDetails,
    ClusterFindings,
    Details,
    Findings,
    table_of,
)
from flowcarve.core import storage
from flowcarve.core.storage import PathLike
from flowcarve.data.encoding import TextColumn
from flowcarve.data.text import MISSING, NO_VALUE
from flowcarve.flows.history import History
from flowcarve.inference.joint import JointSet, Widening
from flowcarve.inference.null_laws import NullLaw
from flowcarve.inference.pullback import GlobalTest

STORED = (ClusterDetails, Details, GlobalTest, History, JointSet, NullLaw, TextColumn, Widening)
COARSE_CELLS = (
    "This result was made by flowcarve 0.1.0, whose logistic and randomised intervals and p-values "
    "may be wrong for strong effects. Run the analysis again."
)
UNCHECKED_SET = (
    "This joint set was made before flowcarve 0.4.0, and with so many terms it may be much too "
    "small near 0. Run the analysis again."
)
LONE_FACTOR = (
    "This result was made by flowcarve 0.8.0, whose test of a factor, by probes and with this "
    "target, could take in other terms' effects. Run the analysis again."
)
MOST_SAFE_TERMS = 3  # in a joint set that was not checked near 0
BEFORE_0_5 = "This result was made before flowcarve 0.5.0, when {}. Run the analysis again."


def save_findings(path: PathLike, findings: Findings) -> None:
    """Write the findings of a regression, of estimates or of a simulated model."""
    parts = {
        "table": _plain(findings.table),
        "details": findings.details,
        "global_test": findings.global_test,
        "mle": None if findings.mle is None else _plain(findings.mle),
        "joint": findings.joint,
        "terms": _plain(findings.terms),
        "null_laws": findings.null_laws,
    }
    storage.save(path, "result", parts)


def save_clusters(path: PathLike, findings: ClusterFindings) -> None:
    """Write the findings of a clustering, without the coordinates of its rows."""
    index = findings.labels.index
    parts = {
        "details": findings.details,
        "pairs": _plain(findings.pairs),
        "names": findings.names,
        "codes": findings.labels.cat.codes.to_numpy(),
        "index": (index if index.dtype.kind in "iuf" else index.map(str)).tolist(),
        "axes": findings.axes,
        "asked": [(pair, _plain(table)) for pair, table in findings.features.items()],
    }
    storage.save(path, "result", parts)


def load_findings(path: PathLike) -> Findings | ClusterFindings:
    """Return the findings in a file of any format so far, in today's form."""
    parts = storage.load(path, "result", *STORED)
    if isinstance(parts["details"], ClusterDetails):
        return _clusters_of(parts)
    findings = _migrate(_findings_of(parts))
    for fault in known_faults(findings):
        warnings.warn(f"{path}: {fault}", stacklevel=3)
        if fault not in findings.details.notes:
            findings = findings.with_notes(fault)
    return findings


def _plain(table: pd.DataFrame) -> dict[str, Any]:
    """Return a table as the arguments of `table_of`."""
    return {"columns": list(table.columns), "data": table.to_numpy(object).tolist()}


def _findings_of(parts: dict[str, Any]) -> Findings:
    mle = None if parts["mle"] is None else table_of(**parts["mle"])
    table = table_of(**parts["table"])
    findings = Findings(table, parts["details"], parts["global_test"], mle, parts.get("joint"))
    if "terms" not in parts:  # formats 1 and 2 have no tests of terms
        return findings
    return replace(findings, terms=table_of(**parts["terms"]), null_laws=parts["null_laws"])


def _clusters_of(parts: dict[str, Any]) -> ClusterFindings:
    clusters = pd.Categorical.from_codes(parts["codes"], parts["names"])
    return ClusterFindings(
        pairs=table_of(**parts["pairs"]),
        labels=pd.Series(clusters, parts["index"], name="cluster"),
        details=parts["details"],
        coordinates=parts.get("map"),  # only format 6 has them
        axes=parts["axes"],
        features={pair: table_of(**table) for pair, table in parts["asked"]},
    )


def _migrate(findings: Findings) -> Findings:
    """Return the findings with what earlier formats lack. What was not computed is missing."""
    table = findings.table
    if "ci_low_error" not in table:  # formats 1 and 2
        table = table.assign(ci_low_error=np.nan, ci_high_error=np.nan)
    mle = findings.mle
    if mle is not None and "numerical_error" not in mle:  # the same formats
        mle = mle.assign(numerical_error=np.nan)
    details = findings.details
    if not details.owners:  # formats 1 to 5, in which a column's name shows its term
        owners = tuple(name.rpartition("[")[0] or name for name in table.term)
        counts = Counter(owners)
        whole = (text for text in details.text_columns if counts[text.name] == text.levels - 1 > 0)
        references: dict[str, tuple[str, ...]] = {text.name: (text.reference,) for text in whole}
        details = replace(details, owners=owners, references=references)
    return replace(findings, table=table, mle=mle, details=details)


def known_faults(result: Findings) -> Iterator[str]:
    details, joint = result.details, result.joint
    touched = details.family == "binomial" or details.randomize
    if details.version == "0.1.0" and touched and not result.table.empty:
        yield COARSE_CELLS
    if joint and joint.widening is None and len(joint.terms) > MOST_SAFE_TERMS:
        yield UNCHECKED_SET
    by_rank = (
        details.family == "binomial" and details.method == "probes" and (result.terms.df > 1).any()
    )
    if details.version == "0.8.0" and by_rank and details.target != "selected":
        yield LONE_FACTOR
    release = tuple(map(int, re.findall(r"\d+", details.version)))
    if release < (0, 5) and (reasons := list(_before_0_5(result))):
        yield BEFORE_0_5.format("; and ".join(reasons))


def _before_0_5(result: Findings) -> Iterator[str]:
    details, names = result.details, list(result.table.term)
    notes = " ".join(details.notes)
    has_groups = (result.terms.df > 1).any()
    if names and details.family == "cox":
        yield "effects that were left out were ignored, and rounding could split tied times"
    elif names and details.family != "gaussian":
        yield "a predictor far from 0, or an effect that was left out, could undo the correction"
    if details.robust and has_groups:
        yield "the robust test of a term with several columns rejected too often"
    is_estimated = details.sigma_source.startswith("estimated") or details.dispersion is not None
    if names and details.event.startswith("your selector") and (is_estimated or "Built" in notes):
        yield "a selector that builds its own features could shrink the noise, or hide its use of y"
    if any(re.search(r"^(?!ns\()[\w.]+\(|:", name) for name in names):
        yield "a formula could overflow, misread a power, or code a term wrongly"
    references = [column.reference for column in details.text_columns]
    if " we read " in notes or any(
        MISSING.fullmatch(r) or NO_VALUE.fullmatch(r) for r in references
    ):
        yield "different levels could be merged, and a missing value taken as a level"
    counts = Counter(name.rpartition("[")[0] for name in names)
    is_partial = any(0 < counts[column.name] < column.levels - 1 for column in details.text_columns)
    if is_partial or (has_groups and "Left out, as constant or collinear" in notes):
        yield "a factor that had lost a level was still said to be compared with its reference"
