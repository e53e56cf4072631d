"""What `infer` returns: it answers questions, prints, plots, saves and loads."""

import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from flowcarve.analysis.findings import ClusterDetails, Details, Findings, plain_table, table_of
from flowcarve.core import storage
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.storage import PathLike
from flowcarve.data.encoding import TextColumn
from flowcarve.flows.history import History
from flowcarve.hypotheses.comparisons import comparison_table
from flowcarve.hypotheses.contrasts import contrast_table
from flowcarve.hypotheses.predictions import curves, prediction_table
from flowcarve.hypotheses.tester import HypothesisTester
from flowcarve.inference.joint import JointSet, Widening
from flowcarve.inference.null_laws import NullLaw
from flowcarve.inference.pullback import GlobalTest
from flowcarve.report.export import export
from flowcarve.report.facts import caption
from flowcarve.report.phrases import KINDS
from flowcarve.report.summary import summary
from flowcarve.result.clusters import ClusterResult, from_parts
from flowcarve.result.joint import Joint
from flowcarve.result.stored import known_faults

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STORED = (ClusterDetails, Details, GlobalTest, History, JointSet, NullLaw, TextColumn, Widening)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Findings):
    """`table` has a row for each selected column, and `terms` one for each selected term.

    The other findings are None unless asked for.
    """

    _tester: HypothesisTester | None = None

    def __post_init__(self) -> None:
        if self.joint:
            object.__setattr__(self, "joint", Joint(self.joint._set, caption(self)))

    def __getstate__(self) -> dict[str, Any]:
        """A pickled result, like a saved one, holds neither the selector nor the data."""
        return vars(self) | {"_tester": None}

    def contrast(self, weights: Any, null: Any = None) -> pd.DataFrame:
        """A linear combination of the coefficients, as a row like those of `table`.

        Args:
            weights: A dict such as `{"a": 1, "b": -1}`, or text such as "a - 2 * b = 1". For
                several, a list of those, or a dict of them by name.
            null: The value that is tested, by default 0; or a dict of those by name.
        """
        return contrast_table(self._testing(), weights, null)

    def compare(self, factor: str, at: Any = None, adjust: str | None = None) -> pd.DataFrame:
        """The difference between each two levels of a predictor, on the scale of `table`.

        Args:
            factor: The name of a column of your data.
            at: Values of what it interacts with, such as `{"sex": ["F", "M"]}`. Over any other
                predictors, the difference is averaged.
            adjust: "holm" adjusts the p-values for the number of pairs, but not the intervals.
        """
        return comparison_table(self._testing(), factor, at, adjust)

    def predict(
        self, new_rows: Any, scale: str = "response", reference: Any = None, offset: Any = None
    ) -> pd.DataFrame:
        """The fitted mean at each new row, and its interval. The test is of 0 on the link's scale.

        Args:
            new_rows: A frame or a dict with the predictors that the model uses, or an array like X.
            scale: "response", or "link".
            reference: A row to compare with: the answer is then a difference, or a ratio. For a Cox
                model it is by default the average row. With `absorb` it is needed.
            offset: The new rows' offset, unless the formula finds it from their columns.
        """
        return prediction_table(self._testing(), new_rows, scale, reference, offset)

    def curve(
        self, predictor: str, at: Any = None, points: int = 50, scale: str = "response"
    ) -> pd.DataFrame:
        """The numbers behind `plot_curve`. The last two columns are `value` and `curve`."""
        return curves(self._testing(), predictor, at, points, scale).table

    def plot_curve(
        self, predictor: str, at: Any = None, points: int = 50, scale: str = "response"
    ) -> "Figure":
        """The fitted mean along one predictor, with pointwise selective and naive bands.

        For a Cox model, or with `absorb`, it is measured from the predictor's median.

        Args:
            predictor: The name of a numeric column of your data.
            at: Values of other predictors, with a curve for each combination. By default, those of
                the first that it interacts with. The rest are at their means or commonest levels.
            points: How many, on each curve.
            scale: "response", or "link".
        """
        from flowcarve.report.plots import curve_plot  # Matplotlib is slow to import

        return curve_plot(curves(self._testing(), predictor, at, points, scale), self)

    def export(self, path: PathLike, table: pd.DataFrame | None = None) -> None:
        """Write a table for a paper: .md, .tex, .docx, .xlsx or .csv, by the file's ending.

        Args:
            path: The file.
            table: One that `contrast`, `compare` or `predict` gave, in place of the result's own.
        """
        export(self, path, table)

    def _testing(self) -> HypothesisTester:
        if kind := KINDS.get(self.details.kind):
            raise FlowcarveError(f"Questions are for a regression. {kind.no_questions}")
        if self._tester is None:
            raise FlowcarveError(
                "A question needs the selector and the data, and a saved result holds neither. Run "
                "the analysis again, and ask its result."
            )
        return self._tester

    def summary(self) -> str:
        """The table, and what was done in plain words."""
        return summary(self)

    def __repr__(self) -> str:
        return self.summary()

    def plot(self) -> "Figure":
        """A forest plot. Save it with `.savefig(path)`."""
        from flowcarve.report.forest import findings_plot  # Matplotlib is slow to import

        return findings_plot(self)

    def plot_term(self, name: str) -> "Figure":
        """The null law of a term or a column with and without selection, and the observed value."""
        from flowcarve.report.plots import term_plot  # Matplotlib is slow to import

        return term_plot(self, name)

    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML page."""
        from flowcarve.report.page import render  # it draws the plot too

        storage.write_text(path, render(self))

    def save(self, path: PathLike) -> None:
        """Write a file that `flowcarve.load` reads."""
        parts = {
            "table": plain_table(self.table),
            "details": self.details,
            "global_test": self.global_test,
            "mle": plain_table(self.mle),
            "joint": self.joint and self.joint._set,
            "terms": plain_table(self.terms),
            "null_laws": self._null_laws,
        }
        storage.save(path, "result", parts)


Found = TypeVar("Found", Result, ClusterResult)


def load(path: PathLike) -> Any:
    """Read a `Result` or a `ClusterResult`, from any release. One with a known fault says so."""
    parts = storage.load(path, "result", *STORED)
    if isinstance(parts["details"], ClusterDetails):
        return from_parts(parts)
    mle = None if parts["mle"] is None else table_of(**parts["mle"])
    joint = Joint(parts["joint"]) if parts.get("joint") else None
    table = table_of(**parts["table"])
    result = Result(table, parts["details"], parts["global_test"], mle, joint)
    if "terms" in parts:
        result = replace(result, terms=table_of(**parts["terms"]), _null_laws=parts["null_laws"])
    for fault in known_faults(result):
        warnings.warn(f"{path}: {fault}", stacklevel=2)
        if fault not in result.details.notes:
            result = replace(result, details=result.details.with_notes(fault))
    return result
