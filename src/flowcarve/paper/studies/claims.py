"""The quantitative statements of the paper's section 6, each held against the summary."""

from collections.abc import Iterator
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
class Evidence:
    """One study's summary."""

    rows: pd.DataFrame
    replicates: int

    def get(self, metric: str, *methods: str) -> pd.DataFrame:
        found = self.rows[(self.rows.metric == metric) & self.rows.method.isin(methods)]
        return found.set_index(["nu2", "scenario"])

    def holds(self, claim: str, metric: str, *methods: str, valid: bool = True) -> Finding:
        """That these methods keep their level."""
        cells = self.get(metric, *methods)
        errors = 1 - cells.value if metric == "coverage" else cells.value
        within = errors <= 0.05 + 3 * np.sqrt(0.05 * 0.95 / cells.n)
        found = verdict(len(cells) and (within == valid).all(), not valid and errors.min() > 0.05)
        return Finding(claim, span(cells.value), VALID if valid else INVALID, found, methods)

    def fails(self, claim: str, metric: str, *methods: str) -> Finding:
        return self.holds(claim, metric, *methods, valid=False)

    def ratio(
        self, claim: str, metric: str, top: str, bottom: str, low: float = 1, high: float = np.inf
    ) -> Finding:
        ratios = (self.get(metric, top).value / self.get(metric, bottom).value).dropna()
        bounds = f"above {low:g}" if np.isinf(high) else f"between {low:g} and {high:g}"
        found = verdict(len(ratios) and ratios.between(low, high, "right").all(), ratios.min() > 1)
        rule = f"{metric} of {top} over {bottom}: {bounds} in every cell"
        return Finding(claim, span(ratios, 2), rule, found, (top, bottom))

    def share(self, claim: str, low: float, high: float, scenario: str | None = None) -> Finding:
        cells = self.get("coverage", "naive").reset_index()
        shares = cells.n[(cells.scenario == scenario) | (scenario is None)] / self.replicates
        slack = 3 * np.sqrt(high * (1 - high) / self.replicates)
        found = verdict(len(shares) and shares.between(low - slack, high + slack).all())
        rule = "share selected: within 3 binomial standard errors in every cell"
        return Finding(claim, span(shares), rule, found)


def span(values: pd.Series, digits: int = 3) -> str:
    ends = dict.fromkeys(f"{value:.{digits}f}" for value in (values.min(), values.max()))
    return " to ".join(ends) if len(values) else "no replicates"


def polynomial(our: Evidence) -> Iterator[Finding]:
    claim = "A degree above 0 in about {} of 2,000 replicates at c = {}"
    yield our.share(claim.format(100, 0), 0.05, 0.05, "c=0")
    yield our.share(claim.format(400, 0.2), 0.2, 0.2, "c=0.2")
    yield our.fails("Naive intervals under-cover", "coverage", "naive")
    yield our.holds("Flow intervals cover 95%", "coverage", "flow")
    claim = "Splitting intervals are 1.5 to 2 times as long as the flow's"
    yield our.ratio(claim, "length", "splitting", "flow", 1.5, 2)


def spline(our: Evidence) -> Iterator[Finding]:
    yield our.fails("The naive F-test does not control the type I error", "type1_error", "naive")
    yield our.holds("The flow controls the type I error", "type1_error", "flow")
    yield our.ratio("The flow has more power than splitting", "power", "flow", "splitting")


def lasso(our: Evidence) -> Iterator[Finding]:
    plain = [method.removeprefix("adj_") for method in ADJUSTED]
    yield our.share("About 270 of 1,000 models are not empty", 0.27, 0.27)
    yield our.fails("Naive intervals under-cover", "coverage", "naive")
    yield our.fails("Methods that ignore the tuning under-cover", "coverage", *plain)
    yield our.holds("Adjusted methods cover 95%", "coverage", *ADJUSTED)
    for pair in zip(ADJUSTED, plain, strict=True):
        yield our.ratio("{} intervals are wider than {}'s".format(*pair), "median_length", *pair)
    for method in ADJUSTED[1:]:
        shorter = f"{method} intervals are shorter than"
        yield our.ratio(f"{shorter} splitting's", "length", "splitting", method)
        # Polyhedral intervals exist only without randomisation, so this crosses cells.
        longer, own = (our.get("median_length", m).value.mean() for m in (ADJUSTED[0], method))
        rule = f"median_length of adj_polyhedral over {method}: above 1"
        found = verdict(longer > own)
        yield Finding(f"{shorter} adj_polyhedral's", f"{longer / own:.2f}", rule, found, (method,))


def pcr(our: Evidence) -> Iterator[Finding]:
    yield our.share("300 to 400 of 1,000 replicates select K > 0", 0.3, 0.4)
    yield our.fails("Naive Wald intervals under-cover", "coverage", "naive")
    claim = "The naive likelihood-ratio test does not control the type I error"
    yield our.fails(claim, "type1_error", "naive")
    yield our.holds("Flow intervals cover 95%", "coverage", "flow")
    yield our.holds("The flow's global test controls the type I error", "type1_error", "flow")
    claim = "Flow intervals are only slightly longer than naive ones"
    yield our.ratio(claim, "length", "flow", "naive", 1, 1.25)


def claims(summary: pd.DataFrame, replicates: dict[str, int]) -> pd.DataFrame:
    """Each claim by the corrected flow; and one about the flow, by the flow alone as well."""
    alone = summary[~summary.method.isin(ALONE.values())].replace({"method": ALONE})
    rows = []
    for findings in (polynomial, spline, lasso, pcr):
        study, count = findings.__name__, replicates[findings.__name__]
        both = [findings(Evidence(each[each.study == study], count)) for each in (summary, alone)]
        for ours, papers in zip(*both, strict=True):
            shown = [[each.ours, each.verdict] for each in (ours, papers)]
            if count < FEWEST_REPLICATES:
                shown = [[figure, "too few replicates"] for figure, _ in shown]
            if not set(ours.methods) & set(ALONE.values()):
                shown[1] = ["", ""]
            (figure, holds), by_flow_alone = shown
            rows.append((study, ours.claim, figure, ours.rule, holds, *by_flow_alone))
    return pd.DataFrame(rows, columns=COLUMNS)
