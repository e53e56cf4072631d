"""The cells of the calibration grid, by name.

A cell is one simulated setting in which the coverage of `infer` is measured. Its family is defined
in `scenarios`, its selector in `selections`, and the shape of its table in `shapes`. The Snakefile
reads this module, so it imports little.
"""

import itertools
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from typing import Any

from flowcarve.core.errors import FlowcarveError

SIGNALS = ("none", "moderate", "strong")
# The tidy shapes, whose rows are independent with equal noise, and which keep no column.
SHAPES = ("few_rows", "many_rows", "correlated", "binary", "rare_events")
# Shapes with few degrees of freedom, unequal noise, clusters or a kept treatment.
UNTIDY = ("seven_df", "unequal", "clustered", "treatment")
# The fields of a cell that determine its data.
SETTING = ["family", "selector", "signal", "shape"]
OTHER_FAMILIES = ("binomial", "poisson", "negative-binomial", "cox")
# The options of `infer` in each variant of a cell. The option `target` says which model's
# coefficients are reported. In the two "split" variants, `calibration` selects with half of the
# information and tests with the other half. "complete_rows" drops the rows that the default
# imputes. The default's power is compared with theirs.
VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "selected": {"target": "selected", "robust": False, "hybrid": False},
    "marginal": {"target": "marginal"},
    "carving": {"randomize": 0.5},
    "hybrid": {"target": "selected", "hybrid": True},
    "split": {"target": "selected"},
    "complete_rows": {},
    "split_with_sigma": {"target": "selected", "sigma": 1.0},
}


@dataclass(frozen=True)
class Cell:
    """One setting of the grid, and the way in which `infer` is run on it.

    Attributes:
        family: A key of `scenarios.FAMILIES`.
        selector: A key of `selections.SELECTORS`.
        signal: The size of the true effects. It is "none", "moderate" (2 standard errors), "clear"
            (4 standard errors) or "strong" (a large coefficient, which each family sets).
        shape: The name of one of the family's shapes of table.
        method: The `method` of `infer`.
        variant: A key of VARIANTS, which gives further options of `infer`.
    """

    family: str
    selector: str
    signal: str
    shape: str
    method: str = "auto"
    variant: str = "default"

    @property
    def joint(self) -> bool:
        """Whether the joint confidence set is checked too."""
        return self.family == "gaussian" and self.shape in SHAPES and self.variant == "selected"

    @property
    def setting(self) -> str:
        """The name that seeds the data, so that every method and variant gets the same data."""
        return f"{self.family}-{self.selector}-{self.signal}-{self.shape}"

    @property
    def name(self) -> str:
        """The setting, followed by the variant, or by the method if that is not "auto"."""
        ending = self.variant if self.method == "auto" else self.method
        return f"{self.setting}-{ending}"


def _cells(family: str, selector: str, **shapes: str) -> list[Cell]:
    """Return a cell for each signal and shape.

    Each keyword is a signal, and its value lists shapes with spaces between them. For example,
    `none="tied binary"` gives two cells with no signal.
    """
    return [
        Cell(family, selector, signal, shape)
        for signal, listed in shapes.items()
        for shape in listed.split()
    ]


def _real_cells(family: str) -> list[Cell]:
    """Return the family's cells whose predictors are the real diabetes table."""
    return [
        Cell(family, "best", "none", "diabetes"),
        Cell(family, "score_test", "strong", "diabetes"),
    ]


def _count_cells(family: str) -> list[Cell]:
    """Return the cells that both families of counts have."""
    moderate = "binary small_counts exposure"
    strong = "correlated small_counts"
    return [
        *_cells(family, "score_test", none="small_counts", moderate=moderate, strong=strong),
        *_real_cells(family),
        Cell(family, "winner", "none", "arms"),
        Cell(family, "stepwise", "moderate", "few_rows"),
    ]


def _as(variant: str, cells: list[Cell], method: str = "auto") -> list[Cell]:
    """Return copies of the cells with this variant and method."""
    return [replace(cell, variant=variant, method=method) for cell in cells]


_TIDY = [
    *(Cell("gaussian", "screen", *pair) for pair in itertools.product(SIGNALS, SHAPES)),
    *(Cell("gaussian", "lasso_cv", signal, "correlated") for signal in SIGNALS),
    Cell("gaussian", "pipeline", "moderate", "few_rows"),
]
_GAUSSIAN = [
    *_TIDY,
    *_real_cells("gaussian"),
    *(Cell("gaussian", "stepwise", "moderate", shape) for shape in UNTIDY),
    *(Cell("gaussian", "lasso_cv", "moderate", shape) for shape in UNTIDY),
    *_cells("gaussian", "stepwise", none="long_factor", moderate="squares", strong="factor"),
    *_cells("gaussian", "lasso_cv", moderate="collinear", strong="factor"),
    *_cells("gaussian", "polynomial", moderate="one_term"),
]
# These cells are also run with method="probes", that is, by Monte Carlo draws.
_SIMULATED = [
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


def _other_cells(family: str, *bases: str) -> list[Cell]:
    """Return the basic cells of a family that is not Gaussian.

    Every family has the lasso and stepwise selection. The selectors that build a basis share their
    code, so the families take turns to test them: `bases` names this family's.
    """
    return [
        *(cell for cell in _SIMULATED if cell.family == family),
        *_cells(family, "stepwise", moderate="few_rows rare_levels", strong="factor"),
        *_cells(family, "lasso_cv", moderate="one_term"),
        *(Cell(family, selector, "moderate", "one_term") for selector in bases),
    ]


def _design_cells(family: str, own: str, lasso: str = "") -> list[Cell]:
    """Return the family's cells for study designs, such as weights, clusters and strata.

    `own` lists this family's shapes beyond the shared ones, and `lasso` the shapes for the lasso.
    """
    shared = "survey ten_clusters forty_clusters"
    return [
        *_cells(family, "stepwise", moderate=f"{own} {shared}", none="clustered_factor"),
        *_cells(family, "lasso_cv", moderate=lasso),
    ]


def _choice_cells(family: str) -> list[Cell]:
    """Return the family's cells for a cutpoint, a winner, a subgroup and a prediction.

    A Cox model's levels have no means of their own, so its winner is compared with a control.
    """
    winner = "over_control" if family in ("cox", "negative-binomial") else "best_level"
    return [
        Cell(family, "cutpoint", "none", "marker"),
        Cell(family, winner, "none", "six_arms"),
        Cell(family, "subgroup", "moderate", "trial"),
        Cell(family, "predicted", "moderate", "marker"),
    ]


# Cells with more columns than rows, or with few events for their columns.
_WIDE = [
    *_cells("gaussian", "five_steps", strong="wide"),
    *_cells("gaussian", "strict_lasso", moderate="wide wide_unequal wide_clustered"),
    Cell("gaussian", "strict_lasso", "none", "confounded"),
    *(Cell(family, "six_best", "moderate", "wide") for family in OTHER_FAMILIES),
    *_cells("poisson", "six_best", moderate="wide_overdispersed"),
    *(Cell(family, "six_best", "moderate", "few_events") for family in ("binomial", "cox")),
]
# Cells whose analysis does more than pick columns, such as removing outliers or clustering.
_CHOICES = [
    *_cells("gaussian", "outliers", moderate="few_rows contaminated unequal", strong="diabetes"),
    *_cells("gaussian", "outliers_stepwise", moderate="contaminated"),
    *_cells("gaussian", "best_level", none="noisy_arms"),
    *_cells("gaussian", "cutpoint", moderate="unequal"),
    *_cells("gaussian", "by_eye", none="correlated", moderate="unequal"),
    *_cells("gaussian", "ward", none="lognormal"),
    *_cells("gaussian", "kmeans", none="lognormal"),
    *(cell for family in ("gaussian", *OTHER_FAMILIES) for cell in _choice_cells(family)),
]
# These cells are also split with the true sigma given.
_KNOWN_NOISE = _cells("gaussian", "lasso_cv", clear="four_effects four_wide")
# Power is measured where the signal is clear.
_POWER = [
    *_KNOWN_NOISE,
    *_cells("gaussian", "lasso_cv", clear="four_correlated real_treatment"),
    *_cells("gaussian", "stepwise", clear="four_effects four_unequal four_clustered"),
    *(Cell(family, "stepwise", "clear", "two_effects") for family in OTHER_FAMILIES),
]
# Cells in which terms are selected from the full model's estimates.
_INCOMPLETE = [
    cell
    for family in ("gaussian", "binomial", "cox")
    for cell in _cells(family, "stepwise", clear="incomplete_10 incomplete_40")
]
_FULL_FITS = [
    *_INCOMPLETE,
    *_cells("gaussian", "stepwise", clear="fifteen_groups forty_groups"),
    *_cells("gaussian", "lasso_ic", clear="fifteen_groups"),
    *_cells("binomial", "stepwise", clear="ordinal gee"),
]
# The cells of the variant "default". A cell that is listed twice appears once in CELLS.
_DEFAULTS = [
    *_GAUSSIAN,
    *_other_cells("binomial", "polynomial", "spline", "pcr"),
    *_other_cells("poisson", "polynomial"),
    *_other_cells("negative-binomial", "pcr"),
    *_other_cells("cox", "spline"),
    *_design_cells("gaussian", "weighted panel robust_panel weighted_panel", "weighted_panel"),
    *(Cell("gaussian", name, "moderate", "eight_clusters") for name in ("stepwise", "lasso_cv")),
    *_design_cells("binomial", "trials overdispersed_trials whole_survey"),
    *_design_cells("poisson", "overdispersed eight_clusters"),
    *_design_cells("negative-binomial", ""),
    *_design_cells("cox", "late_entry strata"),
    *_WIDE,
    *_CHOICES,
    *_POWER,
    *_FULL_FITS,
]
# Cells with unequal noise or clusters, on which three more variants are tried.
_HARD = [
    *_cells("gaussian", "stepwise", moderate="unequal"),
    *_cells("binomial", "stepwise", moderate="forty_clusters"),
]
_RANDOMISED = [Cell("gaussian", "randomised", signal, "correlated") for signal in SIGNALS]
_WITH_OPTIONS = [
    *_as("split", _POWER + _FULL_FITS),
    *_as("complete_rows", _INCOMPLETE),
    *_as("split_with_sigma", _KNOWN_NOISE),
    *(cell for variant in ("marginal", "carving", "hybrid") for cell in _as(variant, _HARD)),
    *_as("carving", _cells("gaussian", "strict_lasso", moderate="wide")),
    *_as("carving", _cells("gaussian", "outliers", moderate="few_rows unequal")),
    *_as("selected", _TIDY + _RANDOMISED),
    *_as("selected", _SIMULATED, "probes"),
]
CELLS = {cell.name: cell for cell in _DEFAULTS + _WITH_OPTIONS}


def matching(patterns: list[str]) -> list[str]:
    """Return the names of the cells that match any of these shell patterns."""
    for pattern in patterns:
        if not any(fnmatchcase(name, pattern) for name in CELLS):
            raise FlowcarveError(
                f"Bad config at calibration.cells: no cell matches {pattern!r}. The cells are: "
                f"{', '.join(CELLS)}."
            )
    return [name for name in CELLS if any(fnmatchcase(name, pattern) for pattern in patterns)]
