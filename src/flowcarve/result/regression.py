"""`Result`, which `infer` returns, and `load`, which reads a saved result.

A result holds the findings, which are the tables and notes, and it prints, plots and saves them.
That of a regression also tests further hypotheses: contrasts, comparisons and predictions. Those
take the analysis plan, which holds the selector and the data, and is never saved.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from flowcarve.analysis.findings import ClusterFindings, Details, Findings
from flowcarve.analysis.plan import Plan
from flowcarve.core import storage
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.storage import PathLike
from flowcarve.hypotheses.comparisons import comparison_table
from flowcarve.hypotheses.contrasts import contrast_table
from flowcarve.hypotheses.predictions import curves, prediction_table
from flowcarve.hypotheses.tester import HypothesisTester
from flowcarve.inference.pullback import GlobalTest
from flowcarve.report.export import export
from flowcarve.report.facts import caption, variance_components
from flowcarve.report.phrases import KINDS
from flowcarve.report.summary import summary
from flowcarve.result.clusters import ClusterResult
from flowcarve.result.joint import Joint
from flowcarve.result.stored import load_findings, save_findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The selective p-values and intervals of one analysis."""

    _findings: Findings
    _plan: Plan | None = None  # for later hypotheses. A result that was loaded has none.

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle. Like a saved result, it has no selector and no data."""
        return vars(self) | {"_plan": None}

    @property
    def table(self) -> pd.DataFrame:
        """A table with a row for each selected column."""
        return self._findings.table

    @property
    def terms(self) -> pd.DataFrame:
        """A table with a row for each selected term, with one test of all its columns."""
        return self._findings.terms

    @property
    def details(self) -> Details:
        """How the result was made, and the notes on it."""
        return self._findings.details

    @property
    def global_test(self) -> GlobalTest | None:
        """The test that every selected coefficient is 0, if it was asked for."""
        return self._findings.global_test

    @property
    def mle(self) -> pd.DataFrame | None:
        """The selective MLE with its Wald intervals, if it was asked for."""
        return self._findings.mle

    @property
    def joint(self) -> Joint | None:
        """The joint confidence set of the selected coefficients, if it was asked for."""
        if self._findings.joint is None:
            return None
        return Joint(self._findings.joint, caption(self._findings))

    @property
    def variance_components(self) -> pd.DataFrame | None:
        """A mixed model's variances and covariances, with a row for each, or else None."""
        return variance_components(self.details) if self.details.groups else None

    def contrast(self, weights: Any, null: Any = None) -> pd.DataFrame:
        """Return the inference on a linear combination of coefficients, as a row like `table`'s.

        Args:
            weights: A dict such as `{"a": 1, "b": -1}`, or text such as "a - 2 * b = 1". For
                several combinations, give a list of those, or a dict of them by name.
            null: The value that is tested, by default 0; or a dict of those by name.
        """
        return contrast_table(self._tester(), weights, null)

    def compare(self, factor: str, at: Any = None, adjust: str | None = None) -> pd.DataFrame:
        """Return the difference between each two levels of a predictor, on the scale of `table`.

        Args:
            factor: The name of a column of your data.
            at: Values of the predictors that it interacts with, such as `{"sex": ["F", "M"]}`. The
                difference is averaged over any other predictors.
            adjust: "holm" adjusts the p-values for the number of pairs, but not the intervals.
        """
        return comparison_table(self._tester(), factor, at, adjust)

    def predict(
        self, new_rows: Any, scale: str = "response", reference: Any = None, offset: Any = None
    ) -> pd.DataFrame:
        """Return the fitted mean at each new row, with its interval.

        Each p-value tests the value 0 on the link's scale.

        Args:
            new_rows: A frame or a dict with the predictors that the model uses, or an array like X.
            scale: The scale of the fitted mean: "response" or "link".
            reference: A row to compare with: the answer is then a difference, or a ratio. For a Cox
                model it is by default the average row. With `absorb` it is needed.
            offset: The new rows' offset, unless the formula finds it from their columns.
        """
        return prediction_table(self._tester(), new_rows, scale, reference, offset)

    def curve(
        self, predictor: str, at: Any = None, points: int = 50, scale: str = "response"
    ) -> pd.DataFrame:
        """Return the table behind `plot_curve`. Its last two columns are `value` and `curve`."""
        return curves(self._tester(), predictor, at, points, scale).table

    def plot_curve(
        self, predictor: str, at: Any = None, points: int = 50, scale: str = "response"
    ) -> "Figure":
        """Return a figure of the fitted mean along one predictor.

        It has pointwise selective and naive bands. For a Cox model, or with `absorb`, the curve is
        measured from the predictor's median.

        Args:
            predictor: The name of a numeric column of your data.
            at: Values of other predictors, with a curve for each combination. By default they are
                values of the first predictor that it interacts with. The remaining predictors are
                held at their means or commonest levels.
            points: The number of points on each curve.
            scale: The scale of the fitted mean: "response" or "link".
        """
        from flowcarve.report.plots import curve_plot  # Matplotlib is slow to import

        return curve_plot(curves(self._tester(), predictor, at, points, scale), self._findings)

    def export(self, path: PathLike, table: pd.DataFrame | None = None) -> None:
        """Write a table for a paper: .md, .tex, .docx, .xlsx or .csv, by the file's ending.

        Args:
            path: The file to write.
            table: A table from `contrast`, `compare` or `predict`, in place of the result's own.
        """
        export(self._findings, path, table)

    def _tester(self) -> HypothesisTester:
        """Return the tester of further hypotheses, which needs a regression and its plan."""
        kind = KINDS.get(self.details.kind)  # None for a regression
        if kind and kind.no_questions:
            raise FlowcarveError(f"Questions are for a regression. {kind.no_questions}")
        if self._plan is None:
            raise FlowcarveError(
                "A question needs the selector and the data, and a saved result holds neither. Run "
                "the analysis again, and ask its result."
            )
        return HypothesisTester.of(self._plan, self._findings.column_warnings)

    def summary(self) -> str:
        """Return the table as text, with an account in plain words of what was done."""
        return summary(self._findings)

    def __repr__(self) -> str:
        return self.summary()

    def plot(self) -> "Figure":
        """Return a forest plot of the table. Save it with `.savefig(path)`."""
        from flowcarve.report.forest import findings_plot  # Matplotlib is slow to import

        return findings_plot(self._findings)

    def plot_term(self, name: str) -> "Figure":
        """Return a figure of the null distribution of a term or a column, and the observed value.

        The distribution is drawn with and without the selection.
        """
        from flowcarve.report.plots import term_plot  # Matplotlib is slow to import

        return term_plot(self._findings, name)

    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML page."""
        from flowcarve.report.page import render  # it draws the plot too

        storage.write_text(path, render(self._findings))

    def save(self, path: PathLike) -> None:
        """Write a file that `flowcarve.load` reads."""
        save_findings(path, self._findings)


def load(path: PathLike) -> Any:
    """Return the `Result` or `ClusterResult` in a file that any release saved.

    A result that may have a known fault of its release comes with a warning and a note.
    """
    findings = load_findings(path)
    if isinstance(findings, ClusterFindings):
        return ClusterResult(findings)
    return Result(findings)
