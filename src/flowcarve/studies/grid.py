"""The cells of the calibration grid, by name. The Snakefile reads this, so it imports little."""

import itertools
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

from flowcarve.errors import FlowcarveError

SIGNALS = ("none", "moderate", "strong")
SHAPES = ("few_rows", "many_rows", "correlated", "binary", "rare_events")
UNTIDY = ("seven_df", "unequal", "clustered", "wide", "treatment")
SCAN_SIZE = 2
SETTING = ["family", "selector", "signal", "shape"]
REMEDIES = ("full", "marginal", "carving", "hybrid")


@dataclass(frozen=True)
class Cell:
    family: str
    selector: str
    signal: str
    shape: str
    method: str = "auto"
    remedy: str = "none"  # one of REMEDIES, or "split"

    @property
    def joint(self) -> bool:
        """Whether the joint set is checked too."""
        return self.family == "gaussian" and self.shape in SHAPES and self.remedy == "none"

    @property
    def setting(self) -> str:
        """It seeds the data, so each method and remedy gets the same."""
        return f"{self.family}-{self.selector}-{self.signal}-{self.shape}"

    @property
    def name(self) -> str:
        ending = "direct" if self.method == "direct" else self.remedy
        return self.setting if ending == "none" else f"{self.setting}-{ending}"

    @property
    def size(self) -> int:
        """Its replicates and its shards, as a multiple of those in the config."""
        return SCAN_SIZE if self.method == "direct" else 1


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


_GAUSSIAN = [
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
]
# These are run by probes and by the scan. Probes are dear, so further cells have only the scan.
_BOTH_WAYS = [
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
OTHER_FAMILIES = ("binomial", "poisson", "negative-binomial", "cox")


def _scanned_cells(family: str, *bases: str) -> list[Cell]:
    """Every family has the lasso and stepwise. Selectors of `bases` share code, and take turns."""
    return [
        *_cells(family, "stepwise", moderate="few_rows rare_levels", strong="factor"),
        *_cells(family, "lasso_cv", moderate="one_term"),
        *(Cell(family, selector, "moderate", "one_term") for selector in bases),
    ]


_SCANNED = [
    *_scanned_cells("binomial", "polynomial", "spline", "pcr"),
    *_scanned_cells("poisson", "polynomial"),
    *_scanned_cells("negative-binomial", "pcr"),
    *_scanned_cells("cox", "spline"),
]
_OTHERS = [
    replace(cell, method=method)
    for cell in sorted(_BOTH_WAYS + _SCANNED, key=lambda cell: OTHER_FAMILIES.index(cell.family))
    for method in (["probes", "direct"] if cell in _BOTH_WAYS else ["direct"])
]


def _with(remedies: tuple[str, ...], cells: list[Cell]) -> list[Cell]:
    """A wide table has no full model, and that of a binary one on 100 rows is always flagged."""
    no_full = ("gaussian", "four_wide"), ("binomial", "diabetes")
    return [
        replace(cell, remedy=remedy)
        for cell in cells
        for remedy in remedies
        if not (remedy == "full" and (cell.family, cell.shape) in no_full)
    ]


def _remedy_cells(family: str) -> list[Cell]:
    """Power is measured where the signal is clear. The others are hard cases for coverage."""
    factor, every = _cells(family, "stepwise", none="long_factor"), ("none", *REMEDIES, "split")
    if family == "gaussian":
        compared = _cells(family, "stepwise", clear="four_effects four_unequal four_clustered")
        shapes = "four_effects four_correlated four_wide real_treatment"
        compared += _cells(family, "lasso_cv", clear=shapes)
        hard = _cells(family, "stepwise", none="one_term", moderate="seven_df")
        return _with(every, compared) + _with(REMEDIES, hard + factor)
    carved = _cells(family, "lasso_cv", moderate="one_term")
    carved += _cells(family, "stepwise", moderate="rare_levels")
    return [
        *_with(every, _cells(family, "stepwise", clear="two_effects")),
        *_with(REMEDIES, _cells(family, "score_test", strong="diabetes")),
        *_with(REMEDIES if family == "binomial" else ("carving",), factor),
        *_with(("carving",), carved),
    ]


_REMEDIED = [cell for family in ("gaussian", *OTHER_FAMILIES) for cell in _remedy_cells(family)]


def _design_cells(family: str, own: str, lasso: str = "") -> list[Cell]:
    """The last of the family's `own` shapes is also carved. `lasso` lists those for the lasso."""
    shared = "survey ten_clusters forty_clusters"
    return [
        *_cells(family, "stepwise", moderate=f"{own} {shared}", none="clustered_factor"),
        *_cells(family, "score_test", strong="forty_clusters"),
        *_cells(family, "lasso_cv", moderate=lasso),
        *_with(("carving",), _cells(family, "stepwise", moderate=own.split()[-1] if own else "")),
    ]


_DESIGNS = [
    *_design_cells(
        "gaussian", "weighted panel robust_panel weighted_panel", "weighted weighted_panel"
    ),
    *_design_cells("binomial", "trials", "trials"),
    *_design_cells("poisson", "overdispersed"),
    *_design_cells("negative-binomial", ""),
    *_design_cells("cox", "late_entry strata"),
    *_with(REMEDIES, _cells("binomial", "stepwise", moderate="forty_clusters")),
    *_with(("carving",), _cells("cox", "stepwise", moderate="forty_clusters")),
    Cell("binomial", "score_test", "moderate", "trials", "probes"),
    Cell("cox", "score_test", "moderate", "strata", "probes"),
]


def _choice_cells(family: str) -> list[Cell]:
    """A Cox model's levels have no means of their own."""
    winner = "over_control" if family in ("cox", "negative-binomial") else "best_level"
    return [
        Cell(family, "cutpoint", "none", "marker"),
        Cell(family, winner, "none", "six_arms"),
        Cell(family, "subgroup", "moderate", "trial"),
        Cell(family, "predicted", "moderate", "marker"),
    ]


_CHOSEN = [
    Cell("gaussian", "cutpoint", "moderate", "marker"),
    Cell("gaussian", "over_control", "moderate", "six_arms"),
    Cell("gaussian", "subgroup", "none", "trial"),
]
_CHOICES = [
    *_cells("gaussian", "outliers", moderate="few_rows contaminated", strong="diabetes"),
    *_cells("gaussian", "outliers_stepwise", moderate="contaminated"),
    *_with(("carving",), _cells("gaussian", "outliers_stepwise", moderate="contaminated")),
    *_with(("none", "hybrid", "carving"), _CHOSEN),
    *(cell for family in ("gaussian", *OTHER_FAMILIES) for cell in _choice_cells(family)),
]

CELLS = {cell.name: cell for cell in _GAUSSIAN + _OTHERS + _REMEDIED + _DESIGNS + _CHOICES}


def matching(patterns: list[str]) -> list[str]:
    """The names of the cells that match any of these shell patterns."""
    for pattern in patterns:
        if not any(fnmatchcase(name, pattern) for name in CELLS):
            raise FlowcarveError(
                f"Bad config at calibration.cells: no cell matches {pattern!r}. The cells are: "
                f"{', '.join(CELLS)}."
            )
    return [name for name in CELLS if any(fnmatchcase(name, pattern) for pattern in patterns)]
