"""Faults of earlier releases, and the stored results that each may have spoiled."""

import re
from collections import Counter
from collections.abc import Iterator

from flowcarve.analysis.findings import Findings
from flowcarve.data.text import MISSING, NO_VALUE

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


def known_faults(result: Findings) -> Iterator[str]:
    details, joint = result.details, result.joint and result.joint._set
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
