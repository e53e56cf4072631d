"""The quantitative statements of the paper's section 6, each held against the summary."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

COLUMNS = ["study", "claim", "ours", "rule", "reproduces", "flow_alone", "flow_alone_reproduces"]
VALID = "in every cell, within 3 binomial standard errors of nominal or on the safe side"
INVALID = "in every cell, more than 3 binomial standard errors on the wrong side"
ADJUSTED = ("adj_polyhedral", "adj_bivnormal", "adj_sov")
# For each corrected method, the paper's own: intervals, or a test, from the flow alone.
ALONE = {"flow_alone": "flow", "flow_chi2": "flow"} | {f"{m}_alone": m for m in ADJUSTED}
FEWEST_REPLICATES = 500


class Finding(NamedTuple):
    claim: str
    ours: str
    rule: str
    verdict: str
    methods: tuple[str, ...] = ()


def verdict(holds: object, leans: object = False) -> str:
    """`leans`: the rule is not met, but every cell errs on the side that the paper says."""
    return "yes" if holds else "in direction only" if leans else "no"


@dataclass(frozen=True)
class Cells:
    """One study's summary."""

    rows: pd.DataFrame
    replicates: int

    def get(self, metric: str, *methods: str) -> pd.DataFrame:
        found = self.rows[(self.rows.metric == metric) & self.rows.method.isin(methods)]
        return found.set_index(["nu2", "scenario"])

    def level(self, claim: str, metric: str, valid: bool, *methods: str) -> Finding:
        cells = self.get(metric, *methods)
        errors = 1 - cells.value if metric == "coverage" else cells.value
        within = errors <= 0.05 + 3 * np.sqrt(0.05 * 0.95 / cells.n)
        return Finding(
            claim,
            span(cells.value),
            VALID if valid else INVALID,
            verdict(len(cells) and (within == valid).all(), not valid and errors.min() > 0.05),
            methods,
        )

    def ratio(
        self, claim: str, metric: str, top: str, bottom: str, low: float, high: float = np.inf
    ) -> Finding:
        ratios = (self.get(metric, top).value / self.get(metric, bottom).value).dropna()
        bounds = f"above {low:g}" if np.isinf(high) else f"between {low:g} and {high:g}"
        holds = len(ratios) and ((ratios > low) & (ratios <= high)).all()
        return Finding(
            claim,
            span(ratios, 2),
            f"{metric} of {top} over {bottom}: {bounds} in every cell",
            verdict(holds, ratios.min() > 1),
            (top, bottom),
        )

    def share(self, claim: str, low: float, high: float, scenario: str | None = None) -> Finding:
        cells = self.get("coverage", "naive").reset_index()
        shares = cells.n[(cells.scenario == scenario) | (scenario is None)] / self.replicates
        slack = 3 * np.sqrt(high * (1 - high) / self.replicates)
        holds = len(shares) and shares.between(low - slack, high + slack).all()
        return Finding(
            claim,
            span(shares),
            "share selected: within 3 binomial standard errors in every cell",
            verdict(holds),
        )


def span(values: pd.Series, digits: int = 3) -> str:
    ends = dict.fromkeys(f"{value:.{digits}f}" for value in (values.min(), values.max()))
    return " to ".join(ends) if len(values) else "no replicates"


def polynomial(cells: Cells) -> Iterator[Finding]:
    yield cells.share(
        "A degree above 0 in about 100 of 2,000 replicates at c = 0", 0.05, 0.05, "c=0"
    )
    yield cells.share(
        "A degree above 0 in about 400 of 2,000 replicates at c = 0.2", 0.2, 0.2, "c=0.2"
    )
    yield cells.level("Naive intervals under-cover", "coverage", False, "naive")
    yield cells.level("Flow intervals cover 95%", "coverage", True, "flow")
    yield cells.ratio(
        "Splitting intervals are 1.5 to 2 times as long as the flow's",
        "length",
        "splitting",
        "flow",
        1.5,
        2,
    )


def spline(cells: Cells) -> Iterator[Finding]:
    yield cells.level(
        "The naive F-test does not control the type I error", "type1_error", False, "naive"
    )
    yield cells.level("The flow controls the type I error", "type1_error", True, "flow")
    yield cells.ratio("The flow has more power than splitting", "power", "flow", "splitting", 1)


def lasso(cells: Cells) -> Iterator[Finding]:
    yield cells.share("About 270 of 1,000 models are not empty", 0.27, 0.27)
    yield cells.level("Naive intervals under-cover", "coverage", False, "naive")
    yield cells.level(
        "Methods that ignore the tuning under-cover",
        "coverage",
        False,
        "polyhedral",
        "bivnormal",
        "sov",
    )
    yield cells.level("Adjusted methods cover 95%", "coverage", True, *ADJUSTED)
    for method in ADJUSTED:
        plain = method.removeprefix("adj_")
        yield cells.ratio(
            f"{method} intervals are wider than {plain}'s", "median_length", method, plain, 1
        )
    for method in ADJUSTED[1:]:
        yield cells.ratio(
            f"{method} intervals are shorter than splitting's", "length", "splitting", method, 1
        )
        # Polyhedral intervals exist only without randomisation, so this crosses cells.
        lengths = [cells.get("median_length", m).value.mean() for m in ("adj_polyhedral", method)]
        rule = f"median_length of adj_polyhedral over {method}: above 1"
        yield Finding(
            f"{method} intervals are shorter than adj_polyhedral's",
            f"{lengths[0] / lengths[1]:.2f}",
            rule,
            verdict(lengths[0] > lengths[1]),
            (method,),
        )


def pcr(cells: Cells) -> Iterator[Finding]:
    yield cells.share("300 to 400 of 1,000 replicates select K > 0", 0.3, 0.4)
    yield cells.level("Naive Wald intervals under-cover", "coverage", False, "naive")
    yield cells.level(
        "The naive likelihood-ratio test does not control the type I error",
        "type1_error",
        False,
        "naive",
    )
    yield cells.level("Flow intervals cover 95%", "coverage", True, "flow")
    yield cells.level(
        "The flow's global test controls the type I error", "type1_error", True, "flow"
    )
    yield cells.ratio(
        "Flow intervals are only slightly longer than naive ones",
        "length",
        "flow",
        "naive",
        1,
        1.25,
    )


CLAIMS: dict[str, Callable[[Cells], Iterator[Finding]]] = {
    f.__name__: f for f in (polynomial, spline, lasso, pcr)
}


def claims(summary: pd.DataFrame, replicates: dict[str, int]) -> pd.DataFrame:
    """Each claim by the corrected flow; and one about the flow, by the flow alone as well."""
    alone = summary[~summary.method.isin(ALONE.values())].replace({"method": ALONE})
    rows = []
    for study, findings in CLAIMS.items():
        count = replicates[study]
        both = (findings(Cells(table[table.study == study], count)) for table in (summary, alone))
        for ours, papers in zip(*both, strict=True):
            shown = [[each.ours, each.verdict] for each in (ours, papers)]
            if count < FEWEST_REPLICATES:
                shown = [[figure, "too few replicates"] for figure, _ in shown]
            if not set(ours.methods) & set(ALONE.values()):
                shown[1] = ["", ""]
            (figure, holds), by_flow_alone = shown
            rows.append((study, ours.claim, figure, ours.rule, holds, *by_flow_alone))
    return pd.DataFrame(rows, columns=COLUMNS)
