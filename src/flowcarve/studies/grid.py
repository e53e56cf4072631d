"""The cells of the calibration grid, by name. The Snakefile reads this, so it imports little."""

import itertools
from dataclasses import dataclass
from fnmatch import fnmatchcase

from flowcarve.errors import FlowcarveError

SIGNALS = ("none", "moderate", "strong")
SHAPES = ("few_rows", "many_rows", "correlated", "binary", "rare_events")
UNTIDY = ("seven_df", "unequal", "clustered", "wide", "treatment")


@dataclass(frozen=True)
class Cell:
    family: str
    selector: str
    signal: str
    shape: str

    @property
    def joint(self) -> bool:
        """Whether the joint set is checked too."""
        return self.family == "gaussian" and self.shape in SHAPES

    @property
    def name(self) -> str:
        return f"{self.family}-{self.selector}-{self.signal}-{self.shape}"


def _cells(family: str, selector: str, **shapes: str) -> list[Cell]:
    """For each signal, its shapes, with spaces between them."""
    return [
        Cell(family, selector, signal, shape)
        for signal, listed in shapes.items()
        for shape in listed.split()
    ]


def _real_cells(family: str) -> list[Cell]:
    return [
        Cell(family, "best", "none", "diabetes"),
        Cell(family, "score_test", "strong", "diabetes"),
    ]


def _count_cells(family: str) -> list[Cell]:
    moderate, strong = "binary small_counts exposure", "correlated small_counts"
    return [
        *_cells(family, "score_test", none="small_counts", moderate=moderate, strong=strong),
        *_real_cells(family),
        Cell(family, "winner", "none", "arms"),
        Cell(family, "stepwise", "moderate", "few_rows"),
    ]


# Any other analysis costs ten or more Gaussian ones, so the other families have fewer cells.
_CELLS = [
    *(Cell("gaussian", "screen", *pair) for pair in itertools.product(SIGNALS, SHAPES)),
    *_real_cells("gaussian"),
    *(Cell("gaussian", "lasso_cv", signal, "correlated") for signal in SIGNALS),
    *(Cell("gaussian", "randomised", signal, "correlated") for signal in SIGNALS),
    Cell("gaussian", "pipeline", "moderate", "few_rows"),
    *(Cell("gaussian", "stepwise", "moderate", shape) for shape in UNTIDY),
    Cell("gaussian", "stepwise", "strong", "factor"),
    Cell("gaussian", "five_steps", "strong", "wide"),
    *(Cell("gaussian", "lasso_cv", "moderate", shape) for shape in UNTIDY),
    Cell("gaussian", "lasso_cv", "strong", "factor"),
    *(Cell("binomial", "screen", "none", shape) for shape in ("few_rows", "rare_events")),
    *(Cell("binomial", "screen", "moderate", shape) for shape in ("correlated", "binary")),
    *(Cell("binomial", "screen", "strong", shape) for shape in SHAPES),
    *_real_cells("binomial"),
    Cell("binomial", "winner", "none", "arms"),
    Cell("binomial", "lasso", "strong", "correlated"),
    *_count_cells("poisson"),
    Cell("poisson", "lasso_cv", "moderate", "one_term"),
    *_count_cells("negative-binomial"),
    *_cells(
        "cox",
        "score_test",
        none="censored_70",
        moderate="censored_30 censored_70 tied binary follow_up",
        strong="censored_30 censored_70 tied one_effect",
    ),
    *_real_cells("cox"),
    *_cells("cox", "stepwise", moderate="few_rows", strong="factor"),
]
CELLS = {cell.name: cell for cell in _CELLS}


def matching(patterns: list[str]) -> list[str]:
    """The names of the cells that match any of these shell patterns."""
    for pattern in patterns:
        if not any(fnmatchcase(name, pattern) for name in CELLS):
            raise FlowcarveError(
                f"Bad config at calibration.cells: no cell matches {pattern!r}. The cells are: "
                f"{', '.join(CELLS)}."
            )
    return [name for name in CELLS if any(fnmatchcase(name, pattern) for pattern in patterns)]
