"""The quantitative statements of the paper's section 6, each checked against our results.

The results are the summary, which has a value for each study, cell, method and metric. A cell is a
scenario and a variance nu2 of the randomisation. Each claim is judged by a stated rule, with the
flow corrected by the selector. A claim about the flow is also judged with the flow alone, as in the
paper.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

COLUMNS = [
    "study", "claim", "ours", "rule", "reproduces", "flow_alone", "flow_alone_reproduces",
    "printed", "replicates",
]  # fmt: skip
VALID = "in every cell, within 3 binomial standard errors of nominal or on the safe side"
INVALID = "in every cell, more than 3 binomial standard errors on the wrong side"
ADJUSTED = ("adj_polyhedral", "adj_bivnormal", "adj_sov")
# Each method that uses the flow alone, and the corrected method whose place it takes.
ALONE = {"flow_alone": "flow", "flow_chi2": "flow"} | {f"{m}_alone": m for m in ADJUSTED}
FEWEST_REPLICATES = 500  # with fewer, no verdict is given


class Finding(NamedTuple):
    """A claim of the paper, and whether our results bear it out.

    Attributes:
        ours: Our figure, or its range over the cells, as text.
        rule: What the figure must satisfy for the claim to hold.
        methods: The methods that the claim is about.
        printed: The authors' own figure, from the paper's text or the output of their notebooks.
    """

    claim: str
    ours: str
    rule: str
    verdict: str
    methods: tuple[str, ...] = ()
    printed: str = "plotted only"

    def beside(self, printed: str) -> "Finding":
        """Return the finding with the authors' printed figure."""
        return self._replace(printed=printed)


def verdict(holds: object, leans: object = False) -> str:
    """Return the verdict on a claim, in words.

    `leans` says that every cell errs on the side that the paper says, even if the rule is not met.
    """
    if holds:
        return "yes"
    return "in direction only" if leans else "no"


@dataclass(frozen=True)
class Evidence:
    """One study's rows of the summary, and its number of replicates a cell before selection."""

    rows: pd.DataFrame
    replicates: int

    def get(self, metric: str, *methods: str) -> pd.DataFrame:
        """Return the rows of this metric for these methods, indexed by cell."""
        matching = self.rows[(self.rows.metric == metric) & self.rows.method.isin(methods)]
        return matching.set_index(["nu2", "scenario"])

    def holds(self, claim: str, metric: str, *methods: str, valid: bool = True) -> Finding:
        """Return the finding on whether these methods keep their level in every cell.

        With `valid=False`, the claim is that they miss it in every cell.
        """
        cells = self.get(metric, *methods)
        errors = 1 - cells.value if metric == "coverage" else cells.value
        within = errors <= 0.05 + 3 * np.sqrt(0.05 * 0.95 / cells.n)
        is_met = len(cells) > 0 and (within == valid).all()
        leans = not valid and errors.min() > 0.05
        rule = VALID if valid else INVALID
        return Finding(claim, span(cells.value), rule, verdict(is_met, leans), methods)

    def fails(self, claim: str, metric: str, *methods: str) -> Finding:
        """Return the finding on whether these methods miss their level in every cell."""
        return self.holds(claim, metric, *methods, valid=False)

    def ratio(
        self, claim: str, metric: str, top: str, bottom: str, low: float = 1, high: float = np.inf
    ) -> Finding:
        """Return the finding on whether `top`'s metric over `bottom`'s is always in (low, high]."""
        ratios = (self.get(metric, top).value / self.get(metric, bottom).value).dropna()
        bounds = f"above {low:g}" if np.isinf(high) else f"between {low:g} and {high:g}"
        is_met = len(ratios) > 0 and ratios.between(low, high, "right").all()
        leans = ratios.min() > 1
        rule = f"{metric} of {top} over {bottom}: {bounds} in every cell"
        return Finding(claim, span(ratios, 2), rule, verdict(is_met, leans), (top, bottom))

    def share(self, claim: str, low: float, high: float, scenario: str | None = None) -> Finding:
        """Return the finding on whether the share of replicates that select is from low to high.

        It is checked in the cells of `scenario`, or in every cell if that is None.
        """
        cells = self.get("coverage", "naive").reset_index()
        counts = cells.n if scenario is None else cells.n[cells.scenario == scenario]
        shares = counts / self.replicates
        slack = 3 * np.sqrt(high * (1 - high) / self.replicates)
        is_met = len(shares) > 0 and shares.between(low - slack, high + slack).all()
        rule = "share selected: within 3 binomial standard errors in every cell"
        return Finding(claim, listed(counts), rule, verdict(is_met))


def span(values: pd.Series, digits: int = 3) -> str:
    """Return the range of the values as text, or one number if both ends round to it."""
    ends = dict.fromkeys(f"{value:.{digits}f}" for value in (values.min(), values.max()))
    return " to ".join(ends) if len(values) else "no replicates"


def listed(counts: pd.Series) -> str:
    """Return each cell's count, as text."""
    return ", ".join(map(str, counts)) or "no replicates"


def polynomial(our: Evidence) -> Iterator[Finding]:
    """Yield the findings on the polynomial study."""
    claim = "A degree above 0 in about {} of 2,000 replicates at c = {}"
    yield our.share(claim.format(100, 0), 0.05, 0.05, "c=0").beside("92, 83")
    yield our.share(claim.format(400, 0.2), 0.2, 0.2, "c=0.2").beside("422, 388")
    yield our.fails("Naive intervals under-cover", "coverage", "naive")
    yield our.holds("Flow intervals cover 95%", "coverage", "flow")
    claim = "Splitting intervals are 1.5 to 2 times as long as the flow's"
    yield our.ratio(claim, "length", "splitting", "flow", 1.5, 2).beside("1.5 to 2")


def spline(our: Evidence) -> Iterator[Finding]:
    """Yield the findings on the spline study."""
    yield our.fails("The naive F-test does not control the type I error", "type1_error", "naive")
    yield our.holds("The flow controls the type I error", "type1_error", "flow")
    yield our.ratio("The flow has more power than splitting", "power", "flow", "splitting")


def lasso(our: Evidence) -> Iterator[Finding]:
    """Yield the findings on the lasso study."""
    plain = [method.removeprefix("adj_") for method in ADJUSTED]
    yield our.share("About 270 of 1,000 models are not empty", 0.27, 0.27).beside("270, 273")
    yield our.fails("Naive intervals under-cover", "coverage", "naive")
    yield our.fails("Methods that ignore the tuning under-cover", "coverage", *plain)
    yield our.holds("Adjusted methods cover 95%", "coverage", *ADJUSTED)
    for pair in zip(ADJUSTED, plain, strict=True):
        yield our.ratio("{} intervals are wider than {}'s".format(*pair), "median_length", *pair)
    for method in ADJUSTED[1:]:
        shorter = f"{method} intervals are shorter than"
        yield our.ratio(f"{shorter} splitting's", "length", "splitting", method)
        # Polyhedral intervals exist only without randomisation, so this crosses cells.
        polyhedral = our.get("median_length", ADJUSTED[0]).value.mean()
        length = our.get("median_length", method).value.mean()
        rule = f"median_length of adj_polyhedral over {method}: above 1"
        outcome = verdict(polyhedral > length)
        figure = f"{polyhedral / length:.2f}"
        yield Finding(f"{shorter} adj_polyhedral's", figure, rule, outcome, (method,))


def pcr(our: Evidence) -> Iterator[Finding]:
    """Yield the findings on the study of principal component regression."""
    yield our.share("300 to 400 of 1,000 replicates select K > 0", 0.3, 0.4).beside("422, 374, 294")
    yield our.fails("Naive Wald intervals under-cover", "coverage", "naive")
    claim = "The naive likelihood-ratio test does not control the type I error"
    yield our.fails(claim, "type1_error", "naive").beside("0.173 to 0.296")
    yield our.holds("Flow intervals cover 95%", "coverage", "flow").beside("0.951 to 0.971")
    claim = "The flow's global test controls the type I error"
    yield our.holds(claim, "type1_error", "flow").beside("0.027 to 0.040")
    claim = "Flow intervals are only slightly longer than naive ones"
    yield our.ratio(claim, "length", "flow", "naive", 1, 1.25).beside("1.03 to 1.06")


def claims(summary: pd.DataFrame, replicates: dict[str, int]) -> pd.DataFrame:
    """Return a table with a row for each claim. `replicates` has each study's number of them.

    The columns `flow_alone` and `flow_alone_reproduces` judge the flow with no correction. They are
    empty for a claim not about the flow.
    """
    # The summary in which the flow alone goes by the names of the corrected methods.
    alone = summary[~summary.method.isin(ALONE.values())].replace({"method": ALONE})
    rows = []
    for findings in (polynomial, spline, lasso, pcr):
        study = findings.__name__
        count = replicates[study]
        our_findings = findings(Evidence(summary[summary.study == study], count))
        alone_findings = findings(Evidence(alone[alone.study == study], count))
        for ours, papers in zip(our_findings, alone_findings, strict=True):
            our_verdict = ours.verdict
            papers_verdict = papers.verdict
            if count < FEWEST_REPLICATES:
                our_verdict = papers_verdict = "too few replicates"
            is_about_flow = bool(set(ours.methods) & set(ALONE.values()))
            by_flow_alone = (papers.ours, papers_verdict) if is_about_flow else ("", "")
            judged = study, ours.claim, ours.ours, ours.rule, our_verdict, *by_flow_alone
            rows.append((*judged, ours.printed, count))
    return pd.DataFrame(rows, columns=COLUMNS)
