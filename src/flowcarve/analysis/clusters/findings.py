"""What the tests between clusters found, as plain values."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from flowcarve.core.arrays import Floats
from flowcarve.core.file_format import stored


@stored("ClusterDetails")
@dataclass(frozen=True)
class ClusterDetails:
    """`components` is 0 if the features themselves were clustered."""

    clusterer: str
    rows: int
    columns: int
    components: int
    sigma: float | None
    sigma_source: str
    randomize: float
    level: float
    seed: int
    notes: tuple[str, ...]
    version: str
    data_sha256: str


@dataclass(frozen=True, eq=False, repr=False)
class ClusterFindings:
    """`_map` has each row's place in the plot, on the two `_axes`.

    That may be the row's own values, so it is never saved, and a result that was loaded has none.

    `_asked` holds the tables of features, by their pair.
    """

    pairs: pd.DataFrame
    labels: pd.Series
    details: ClusterDetails
    _map: Floats | None
    _axes: tuple[str, str]
    _asked: dict[tuple[Any, Any], pd.DataFrame] = field(default_factory=dict)

    @property
    def table(self) -> pd.DataFrame:
        """The same as `pairs`."""
        return self.pairs

    @property
    def names(self) -> list[Any]:
        """Of the clusters."""
        return list(self.labels.cat.categories)


def strongest(features: pd.DataFrame, count: int) -> pd.DataFrame:
    return features.sort_values(["p_value", "naive_p_value"], kind="stable").head(count)
