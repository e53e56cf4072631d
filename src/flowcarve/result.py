"""What `infer` returns: it prints, plots, saves and loads."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from flowcarve import storage
from flowcarve.flows.history import History
from flowcarve.inference.pullback import GlobalTest
from flowcarve.reporting import prose
from flowcarve.storage import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Details:
    """How a result was made. `exact` says that its p-values have no Monte Carlo error."""

    family: str
    method: str
    exact: bool
    level: float
    seed: int
    rows: int
    columns: int
    intercept: bool
    event: str
    sigma: float | None
    sigma_source: str
    randomize: float
    classes: tuple[str, ...]
    notes: tuple[str, ...]
    version: str
    data_sha256: str
    training: History | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """`table` has a row for each selected term. `global_test` and `mle` are None unless asked."""

    table: pd.DataFrame
    details: Details
    global_test: GlobalTest | None = None
    mle: pd.DataFrame | None = None

    def summary(self) -> str:
        """The table, and what was done in plain words."""
        return prose.summary(self)

    def __repr__(self) -> str:
        return self.summary()

    def plot(self) -> "Figure":
        """A forest plot. Save it with `.savefig(path)`."""
        from flowcarve.plots.forest import forest

        return forest(self.table, self.details.level, "Selected terms")

    def report(self, path: PathLike) -> None:
        """Write a self-contained HTML page."""
        from flowcarve.reporting.page import render

        storage.write_text(path, render(self))

    def save(self, path: PathLike) -> None:
        """Write a file that `flowcarve.load` reads."""
        parts = {
            "table": _plain(self.table),
            "details": self.details,
            "global_test": self.global_test,
            "mle": _plain(self.mle),
        }
        storage.save(path, "result", parts)


def load(path: PathLike) -> Result:
    """Read what `Result.save` wrote."""
    parts = storage.load(path, "result", Details, GlobalTest, History)
    mle = None if parts["mle"] is None else pd.DataFrame(**parts["mle"])
    return Result(pd.DataFrame(**parts["table"]), parts["details"], parts["global_test"], mle)


def _plain(table: pd.DataFrame | None) -> dict[str, Any] | None:
    return (
        None
        if table is None
        else {"columns": list(table.columns), "data": table.to_numpy(object).tolist()}
    )
