"""The settings of each kind of job. A job's annotation, `Job[Kind]`, says which it takes."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class NoSettings:
    pass


@dataclass(frozen=True, kw_only=True)
class Shard:
    """Replicates `first` to `stop` - 1 of a study. The other fields are the config's."""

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
    cell: str


@dataclass(frozen=True, kw_only=True)
class CellShard(CellName):
    first: int
    stop: int
    seed: int


@dataclass(frozen=True, kw_only=True)
class CellFiles:
    """The config's `pbmc`."""

    counts: str
    labels: str | None
    label_column: str
    classes: list[str | int]
    download: dict[str, str] | None = None
    authors: dict[str, str] | None = None


@dataclass(frozen=True, kw_only=True)
class MarkerCells:
    """The keys of the config's `markers` that say how to preprocess."""

    counts: str
    genes_in: str | None
    min_genes: int
    max_genes: int | None
    max_mitochondrial: float
    genes: int
    components: int


@dataclass(frozen=True, kw_only=True)
class MarkerTests:
    """The rest of them, and the seed."""

    clusterer: str
    randomize: float
    level: float
    seed: int


@dataclass(frozen=True, kw_only=True)
class Drawing:
    number: int
    study: str | None
    replicates: int = 0


@dataclass(frozen=True, kw_only=True)
class Claims:
    replicates: dict[str, int]  # of each study


@dataclass(frozen=True, kw_only=True)
class Publication:
    config: dict[str, Any]  # recorded whole
