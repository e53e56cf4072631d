"""What `infer` returns: it prints, plots, saves and loads."""

import warnings
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from flowcarve.analysis.faults import known_faults
from flowcarve.analysis.findings import Details, Findings, table_of
from flowcarve.analysis.joint import Joint
from flowcarve.analysis.summary import summary
from flowcarve.data.encoding import TextColumn
from flowcarve.flows.history import History
from flowcarve.inference.joint import JointSet, Widening
from flowcarve.inference.null_laws import NullLaw
from flowcarve.inference.pullback import GlobalTest
from flowcarve.io import storage
from flowcarve.io.storage import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STORED = (Details, GlobalTest, History, JointSet, NullLaw, TextColumn, Widening)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Findings):
    """`table` has a row for each selected column, and `terms` one for each selected term.

    The other findings are None unless asked for.
    """

    def summary(self) -> str:
        """The table, and what was done in plain words."""
        return summary(self)

    def __repr__(self) -> str:
        return self.summary()

    def plot(self) -> "Figure":
        """A forest plot. Save it with `.savefig(path)`."""
        from flowcarve.analysis.plot import findings_plot  # Matplotlib is slow to import

        return findings_plot(self)

    def plot_term(self, name: str) -> "Figure":
        """The null law of a term or a column with and without selection, and the observed value."""
        from flowcarve.analysis.plot import term_plot  # Matplotlib is slow to import

        return term_plot(self, name)

    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML page."""
        from flowcarve.analysis.page import render  # it draws the plot too

        storage.write_text(path, render(self))

    def save(self, path: PathLike) -> None:
        """Write a file that `flowcarve.load` reads."""
        parts = {
            "table": _plain(self.table),
            "details": self.details,
            "global_test": self.global_test,
            "mle": _plain(self.mle),
            "joint": self.joint and self.joint._set,
            "terms": _plain(self.terms),
            "null_laws": self._null_laws,
        }
        storage.save(path, "result", parts)


def load(path: PathLike) -> Result:
    """Read what `Result.save` wrote, in any release. A result with a known fault says so."""
    parts = storage.load(path, "result", *STORED)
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


def _plain(table: pd.DataFrame | None) -> dict[str, Any] | None:
    if table is None:
        return None
    return {"columns": list(table.columns), "data": table.to_numpy(object).tolist()}
