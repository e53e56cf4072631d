"""Part of `make bench`: each remedy for long intervals on the real tables, with its time."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

import flowcarve
from benchmarks.speed import Rows, main, timed
from benchmarks.tables import TABLES, available, real_file, table
from benchmarks.tilted import Case, real_cases

REMEDIES: dict[str, dict[str, Any]] = {
    "default": {},
    "full": {"target": "full"},
    "marginal": {"target": "marginal"},
    "randomize=1": {"randomize": 1.0},
    "hybrid": {"hybrid": True},
}
MORE_TABLES = {"carseats": "Sales", "birthwt": "bwt"}
CASTLE = "l_homicide ~ . - sid - year - popwt + C(sid) + C(year)"


def gaussian_cases() -> Iterator[Case]:
    for name in available(*TABLES, "carseats"):
        if name in MORE_TABLES:
            X = pd.read_csv(real_file(name)).drop(columns="low", errors="ignore")
            y, family = X.pop(MORE_TABLES[name]), "gaussian"
        else:
            X, y, family = table(name)
        if family == "gaussian":
            yield from (Case(name, X, y, family, each) for each in ("stepwise", "lasso-cv"))


def compared(case: Case) -> dict[str, Any]:
    """For each remedy: the longest interval over its naive one, and the time over the default's."""
    row, seconds = {"data": case.name, "analysis": f"{case.family} {case.selector}"}, {}
    case.infer(scan="coarse")
    for remedy, options in REMEDIES.items():
        try:
            result, seconds[remedy] = timed(partial(case.infer, **options))
        except flowcarve.FlowcarveError:
            row[remedy] = "refused"
            continue
        found = result.table
        ratios = (found.ci_high - found.ci_low) / (found.naive_ci_high - found.naive_ci_low)
        row[remedy] = f"{ratios.max():.2f}; {seconds[remedy] / seconds['default']:.1f}"
    return row


def gaussian() -> Rows:
    """The longest interval over its naive one; the time over the default's."""
    return map(compared, gaussian_cases())


def others() -> Rows:
    """The same in the other families."""
    return map(compared, real_cases())


def castle() -> Rows:
    """A kept treatment among state and year effects, with errors clustered by state."""
    for name in available("castle"):
        frame, keep = pd.read_csv(real_file(name)), ["post", "sid", "year"]
        for remedy, options in REMEDIES.items():
            given = {"keep": keep, "clusters": frame.sid, "progress": False} | options
            found = flowcarve.infer_formula(CASTLE, frame, "stepwise", **given).table
            row = found.set_index("term").loc["post", ["estimate", "ci_low", "ci_high"]]
            yield {"remedy": remedy, **row}


if __name__ == "__main__":
    main([gaussian, others, castle])
