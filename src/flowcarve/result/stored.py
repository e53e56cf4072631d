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

# The dataclasses that a result's file may hold.
STORED = (ClusterDetails, Details, GlobalTest, History, JointSet, NullLaw, TextColumn, Widening)

# The known faults of earlier releases.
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
        "table": _table_arguments(findings.table),
        "details": findings.details,
        "global_test": findings.global_test,
        "mle": None if findings.mle is None else _table_arguments(findings.mle),
        "joint": findings.joint,
        "terms": _table_arguments(findings.terms),
        "null_laws": findings.null_laws,
    }
    storage.save(path, "result", parts)


def save_clusters(path: PathLike, findings: ClusterFindings) -> None:
    """Write the findings of a clustering, without the coordinates of its rows."""
    index = findings.labels.index
    if index.dtype.kind not in "iuf":  # row names that are not numbers are saved as text
        index = index.map(str)
    parts = {
        "details": findings.details,
        "pairs": _table_arguments(findings.pairs),
        "names": findings.names,
        "codes": findings.labels.cat.codes.to_numpy(),
        "index": index.tolist(),
        "axes": findings.axes,
        "asked": [(pair, _table_arguments(table)) for pair, table in findings.features.items()],
    }
    storage.save(path, "result", parts)


def load_findings(path: PathLike) -> Findings | ClusterFindings:
    """Return the findings in a file of any format so far, in the current form."""
    parts = storage.load(path, "result", *STORED)
    if isinstance(parts["details"], ClusterDetails):
        return _clusters_of(parts)
    findings = _migrate(_findings_of(parts))
    for fault in known_faults(findings):
        warnings.warn(f"{path}: {fault}", stacklevel=3)
        if fault not in findings.details.notes:
            findings = findings.with_notes(fault)
    return findings


def _table_arguments(table: pd.DataFrame) -> dict[str, Any]:
    """Return a table as the arguments of `table_of`."""
    return {"columns": list(table.columns), "data": table.to_numpy(object).tolist()}


def _findings_of(parts: dict[str, Any]) -> Findings:
    """Return the findings that `save_findings` wrote as these parts."""
    mle = None if parts["mle"] is None else table_of(**parts["mle"])
    table = table_of(**parts["table"])
    findings = Findings(table, parts["details"], parts["global_test"], mle, parts.get("joint"))
    if "terms" not in parts:  # formats 1 and 2 have no tests of terms
        return findings
    return replace(findings, terms=table_of(**parts["terms"]), null_laws=parts["null_laws"])


def _clusters_of(parts: dict[str, Any]) -> ClusterFindings:
    """Return the findings that `save_clusters` wrote as these parts."""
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
    """Return the findings with the fields that earlier formats lack. An unknown error is NaN."""
    table = findings.table
    if "ci_low_error" not in table:  # formats 1 and 2
        table = table.assign(ci_low_error=np.nan, ci_high_error=np.nan)
    mle = findings.mle
    if mle is not None and "numerical_error" not in mle:  # the same formats
        mle = mle.assign(numerical_error=np.nan)
    details = findings.details
    if not details.owners:  # formats 1 to 5, in which a column's name shows its term
        owners = tuple(name.rpartition("[")[0] or name for name in table.term)
        column_counts = Counter(owners)
        # A factor is compared with its reference level only if every other level has a column.
        references: dict[str, tuple[str, ...]] = {
            factor.name: (factor.reference,)
            for factor in details.text_columns
            if factor.levels > 1 and column_counts[factor.name] == factor.levels - 1
        }
        details = replace(details, owners=owners, references=references)
    return replace(findings, table=table, mle=mle, details=details)


def known_faults(result: Findings) -> Iterator[str]:
    """Yield a warning for each fault of the result's release that may have affected it."""
    details = result.details
    joint = result.joint
    is_logistic_or_randomised = details.family == "binomial" or details.randomize
    if details.version == "0.1.0" and is_logistic_or_randomised and not result.table.empty:
        yield COARSE_CELLS
    if joint and joint.widening is None and len(joint.terms) > MOST_SAFE_TERMS:
        yield UNCHECKED_SET
    has_rank_test = (
        details.family == "binomial" and details.method == "probes" and (result.terms.df > 1).any()
    )
    if details.version == "0.8.0" and has_rank_test and details.target != "selected":
        yield LONE_FACTOR
    release = tuple(map(int, re.findall(r"\d+", details.version)))
    if release < (0, 5):
        reasons = list(_faults_before_0_5(result))
        if reasons:
            yield BEFORE_0_5.format("; and ".join(reasons))


def _faults_before_0_5(result: Findings) -> Iterator[str]:
    """Yield a clause for each fault before release 0.5.0 that may have affected the result.

    The file holds neither the data nor the selector, so some faults are recognised by the wording
    of its notes, or by the names of its columns.
    """
    details = result.details
    names = list(result.table.term)
    notes = " ".join(details.notes)
    has_groups = (result.terms.df > 1).any()  # a group is a term with several columns

    if names and details.family == "cox":
        yield "effects that were left out were ignored, and rounding could split tied times"
    elif names and details.family != "gaussian":
        yield "a predictor far from 0, or an effect that was left out, could undo the correction"

    if details.robust and has_groups:
        yield "the robust test of a term with several columns rejected too often"

    is_estimated = details.sigma_source.startswith("estimated") or details.dispersion is not None
    if names and details.event.startswith("your selector") and (is_estimated or "Built" in notes):
        yield "a selector that builds its own features could shrink the noise, or hide its use of y"

    # A name shows a formula if it is a call of anything but ns(), or is an interaction.
    if any(re.search(r"^(?!ns\()[\w.]+\(|:", name) for name in names):
        yield "a formula could overflow, misread a power, or code a term wrongly"

    references = [column.reference for column in details.text_columns]
    if " we read " in notes or any(
        MISSING.fullmatch(level) or NO_VALUE.fullmatch(level) for level in references
    ):
        yield "different levels could be merged, and a missing value taken as a level"

    column_counts = Counter(name.rpartition("[")[0] for name in names)
    has_partial_factor = any(
        0 < column_counts[factor.name] < factor.levels - 1 for factor in details.text_columns
    )
    if has_partial_factor or (has_groups and "Left out, as constant or collinear" in notes):
        yield "a factor that had lost a level was still said to be compared with its reference"
