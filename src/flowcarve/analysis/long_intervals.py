"""Why an interval is long: the change to the selection that ends its line near the estimate."""

from collections import Counter

import numpy as np
import pandas as pd

from flowcarve.analysis.plan import Plan
from flowcarve.core.arrays import Floats, stream
from flowcarve.inference.law import LineLaw
from flowcarve.inference.methods import Scanning
from flowcarve.inference.table import LONG
from flowcarve.models.base import Line

PAST = np.array([1.01, 1.1, 1.5, 3.0])  # times a boundary's distance, where it is looked behind
NEARBY = np.linspace(0.05, 1, 20)  # standard errors, if no boundary is known
NOTE = (
    "Some intervals are over {} times the naive ones, since a small change to the estimate would "
    "change the selection. Distances are in standard errors. {}"
)


def why_long(plan: Plan, table: pd.DataFrame, laws: list[LineLaw | None]) -> list[str]:
    """One note, or none. `laws` are those of the table's rows."""
    reasons = []
    for line, row, law in zip(plan.lines, table.itertuples(), laws, strict=True):
        if law and row.status == "uninformative":
            side = -1 if row.estimate - row.ci_low > row.ci_high - row.estimate else 1
            reasons.append(_reason(plan, line, law, side))
    return [NOTE.format(LONG, " ".join(reasons))] if reasons else []


def _reason(plan: Plan, line: Line, law: LineLaw, side: int) -> str:
    """A long lower end comes from a boundary just below the estimate."""
    method, way = plan.method, "higher" if side > 0 else "lower"
    seen = method.seen(line) if isinstance(method, Scanning) else line
    ends = side * np.concatenate(law.pieces)
    distance = ends[ends > 0].min(initial=np.inf)
    if isinstance(method, Scanning) and seen is line and np.isfinite(distance):
        for s in side * distance * PAST:
            if changes := _changes(plan, line, s):
                return f"If {line.name} were {distance:.2g} {way}, {_told(changes)}."
    counts = Counter(change for s in NEARBY for change in _changes(plan, seen, side * s))
    commonest = [change for change, _ in counts.most_common(1)]
    return f"If {line.name} were up to 1 {way}, {_told(commonest)}."


def _changes(plan: Plan, line: Line, s: float) -> list[str]:
    """Such as "age would enter". It is [""] if the selection changes in some other way."""
    event, rng = plan.method.event.of(line.name), stream("long", line.name, s)
    Y: Floats = line.responses(np.array([s]), rng)[0]
    if event.occurs(Y, rng)[0]:
        return []
    if (candidates := event.selector.candidates) is None:
        return [""]
    before, after = event.selector.members(event.choice), event.selector.membership(Y, rng)[0]
    found = []
    for j in np.flatnonzero((before != after) & event.watches(len(before))):
        is_whole = np.ptp(1 * after[np.array(candidates.terms) == candidates.terms[j]]) == 0
        name = candidates.terms[j] if is_whole else candidates.names[j]
        found.append(f"{name} would {'enter' if after[j] else 'leave'}")
    return list(dict.fromkeys(found)) or [""]


def _told(changes: list[str]) -> str:
    more = f", and {len(changes) - 3} more would change" if len(changes) > 3 else ""
    return (" and ".join(changes[:3]) or "the choice would change") + more
