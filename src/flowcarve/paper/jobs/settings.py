"""The settings of each kind of job, which the workflow's rules take from the config.

A job's annotation, `Job[Kind]`, says which of these classes it takes.
"""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class NoSettings:
    """The settings of a job that needs only its files."""


@dataclass(frozen=True, kw_only=True)
class Shard:
    """A shard of a study: its replicates `first` to `stop` - 1.

    The other fields are the config's keys of the same names. `replicates` counts those of the whole
    study, and `recipe` names the settings with which its flows are trained.
    """

    study: str
    first: int
    stop: int
    seed: int
    recipe: str
    replicates: int
    paper_replicates: int = 0
    authors_way: bool = False
    accelerator: str = "cpu"


@dataclass(frozen=True, kw_only=True)
class CellName:
    """The name of a cell of the calibration grid, which is one simulation design."""

    cell: str


@dataclass(frozen=True, kw_only=True)
class CellShard(CellName):
    """A shard of a cell of the calibration grid: its replicates `first` to `stop` - 1."""

    first: int
    stop: int
    seed: int


@dataclass(frozen=True, kw_only=True)
class CellFiles:
    """The keys of the config's `pbmc` that say where the single cells and their labels are.

    Attributes:
        counts: The path of the expression, or "paper", "authors" or "stand-in".
        labels: The path of a table of labels, if the user gives one.
        label_column: The column of that table, or of the cells' annotations, with the labels.
        classes: The two labels to compare, which are coded 0 and 1.
        download: The address, folder and hashes for the download from 10x Genomics.
        authors: The address, folder and hash for the download of the authors' matrix.
    """

    counts: str
    labels: str | None
    label_column: str
    classes: list[str | int]
    download: dict[str, str] | None = None
    authors: dict[str, str] | None = None


@dataclass(frozen=True, kw_only=True)
class MarkerCounts:
    """The keys of the config's `markers` that say which cells to take.

    Attributes:
        counts: The path of the expression, or "stand-in".
        genes_in: For a table, whether the genes are its "rows" or its "columns".
        min_genes: Quality control's lower limit on the genes detected in a cell.
        max_genes: Its upper limit on them, if it has one.
        max_mitochondrial: Its upper limit on the mitochondrial share of a cell's counts.
    """

    counts: str
    genes_in: str | None
    min_genes: int
    max_genes: int | None
    max_mitochondrial: float


@dataclass(frozen=True, kw_only=True)
class MarkerCells(MarkerCounts):
    """The same for a scan, with the numbers of variable genes and of components to keep."""

    genes: int
    components: int


@dataclass(frozen=True, kw_only=True)
class SplitMarkers:
    """The keys of the config's `markers` that are arguments of `infer_markers`, and the seed."""

    resolution: float | None
    batch: str | None
    compare_to: str | None
    level: float
    seed: int


@dataclass(frozen=True, kw_only=True)
class MarkerTests:
    """The keys of the config's `markers` that say how to cluster and test, and the seed."""

    clusterer: str
    randomize: float
    level: float
    seed: int


@dataclass(frozen=True, kw_only=True)
class Drawing:
    """A figure's number in the paper, and any study that it shows, with its count of replicates."""

    number: int
    study: str | None
    replicates: int = 0


@dataclass(frozen=True, kw_only=True)
class Claims:
    """The settings of the table of the paper's claims: the number of replicates of each study."""

    replicates: dict[str, int]


@dataclass(frozen=True, kw_only=True)
class Publication:
    """The settings of a job that publishes: the whole config, which the provenance records."""

    config: dict[str, Any]
