"""A note on why some intervals are long.

A coefficient's line holds the responses that differ from the observed one only in its estimate. A
point s on it is in standard errors from that estimate. If the selection changes at a boundary near
s = 0, the interval is long on that side. The note says how far away the boundary is, and which
terms would enter or leave there.
"""

from collections import Counter

import numpy as np
import pandas as pd

from flowcarve.analysis.plan import Plan
from flowcarve.core.arrays import Floats, stream
from flowcarve.core.threads import in_threads
from flowcarve.inference.law import LineLaw
from flowcarve.inference.methods import Scanning
from flowcarve.inference.table import LONG
from flowcarve.models.base import Line

# The selector is run at these multiples of a boundary's distance, to see what changes behind it.
PAST = np.array([1.01, 1.1, 1.5, 3.0])
NEARBY = np.linspace(0.05, 1, 20)  # the distances that are tried if no boundary is known
NOTE = (
    "Some intervals are over {} times the naive ones, since a small change to the estimate would "
    "change the selection. Distances are in standard errors. {}"
)


def why_long(plan: Plan, table: pd.DataFrame, laws: list[LineLaw | None]) -> list[str]:
    """Return a list of one note on the uninformative intervals, or of none if there are none.

    `laws` has the selective law of each of the table's rows.

    A row is uninformative if its interval is over `LONG` times as long as the naive one, which
    ignores the selection. A law is None if a tie decided the selection.
    """
    cases = []
    for line, row, law in zip(plan.lines, table.itertuples(), laws, strict=True):
        if law and row.status == "uninformative":
            side = -1 if row.estimate - row.ci_low > row.ci_high - row.estimate else 1
            cases.append((line, law, side))
    reasons = list(in_threads(lambda case: _reason(plan, *case), cases, plan.threads))
    return [NOTE.format(LONG, " ".join(reasons))] if reasons else []


def _reason(plan: Plan, line: Line, law: LineLaw, side: int) -> str:
    """Return a sentence on what changes in the selection on this side of the estimate.

    `side` is -1 or 1. A long lower end comes from a boundary just below the estimate.
    """
    method = plan.method
    direction = "higher" if side > 0 else "lower"
    # With randomisation, the selector sees the line of y + W, on which the law's pieces do not lie.
    selector_line = method.seen(line) if isinstance(method, Scanning) else line
    # The pieces are the stretches on which the event occurs. Find their nearest end on this side.
    ends = side * np.concatenate(law.pieces)
    distance = ends[ends > 0].min(initial=np.inf)
    if isinstance(method, Scanning) and selector_line is line and np.isfinite(distance):
        for s in side * distance * PAST:
            changes = _changes_at(plan, line, s)
            if changes:
                return (
                    f"If {line.name} were {distance:.2g} {direction}, {_describe_changes(changes)}."
                )
    # No boundary gave a reason, so name the commonest change within one standard error.
    counts = Counter(
        change for s in NEARBY for change in _changes_at(plan, selector_line, side * s)
    )
    commonest = [change for change, _ in counts.most_common(1)]
    return f"If {line.name} were up to 1 {direction}, {_describe_changes(commonest)}."


def _changes_at(plan: Plan, line: Line, s: float) -> list[str]:
    """Return the changes to the selection at the point s, such as "age would enter".

    The list is empty if the event still occurs, and is [""] if it fails in some other way.
    """
    event = plan.method.event.of(line.name)
    rng = stream("long", line.name, s)
    Y: Floats = line.responses(np.array([s]), rng)[0]
    if event.occurs(Y, rng)[0]:
        return []
    candidates = event.selector.candidates
    if candidates is None:
        return [""]
    # These are masks of the candidates that are selected: for the observed response, and at s.
    before = event.selector.members(event.choice)
    after = event.selector.membership(Y, rng)[0]
    changes = []
    # `watches` marks the candidates whose entering or leaving can end the event.
    for j in np.flatnonzero((before != after) & event.watches(len(before))):
        # The term is named if all its columns end up in, or all out. Otherwise the column is.
        in_term = np.array(candidates.terms) == candidates.terms[j]
        is_whole = np.ptp(after[in_term].astype(int)) == 0
        name = candidates.terms[j] if is_whole else candidates.names[j]
        changes.append(f"{name} would {'enter' if after[j] else 'leave'}")
    return list(dict.fromkeys(changes)) or [""]


def _describe_changes(changes: list[str]) -> str:
    """Return one clause with the first three changes, and a count of any others."""
    more = f", and {len(changes) - 3} more would change" if len(changes) > 3 else ""
    return (" and ".join(changes[:3]) or "the choice would change") + more
