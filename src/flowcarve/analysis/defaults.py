"""What the options that were left open stand for: the target, the variance and the hybrid.

The target says which model a coefficient belongs to. The variance is either the model's own or a
sandwich, which is estimated from residuals. The hybrid limits the length of a selective interval.

Each rule goes by the table's shape, the selector and the other options. None tests the response,
since that would be one more selection.

The selected target fits the selected terms, and the full target fits every candidate. The adjusted
target gives each term a small model of its own: see `term_models`. A selector has no `candidates`
if it builds its own columns. `setting.fixed` has a row for each row of the data, and
`setting.fitted` counts the degrees of freedom that every model spends.
"""

from dataclasses import replace

import numpy as np

from flowcarve.analysis.options import Options
from flowcarve.analysis.term_models import NEEDS_FULL
from flowcarve.core.arrays import Floats, standardise
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.design import Data
from flowcarve.models.families.base import Family
from flowcarve.models.residuals import FEWEST_DEGREES_OF_FREEDOM, FEWEST_ROWS
from flowcarve.selection.base import Procedure, Selector, Setting

NO_RESIDUALS = "with so few rows for the largest model"  # an `obstacle` to a sandwich
NO_SANDWICH = (
    "The largest model leaves too few rows for a sandwich, so the standard errors are the model's "
    "own. They do not allow for overdispersion."
)


def family_for(procedure: Procedure, data: Data, options: Options) -> Family:
    """Return the family, with a sandwich if that is asked for, or is its default and can be had.

    `options.robust` is None if the user left it open. If something prevents a default sandwich, the
    family records that as its `obstacle`, in words for a later message.
    """
    # `options.kind` is the family's class. A baseline, as in a Cox model, stands for an intercept.
    intercept = bool(options.intercept) or options.kind.has_baseline
    family = options.kind(data, intercept, options.sigma, bool(options.robust), options.randomize)
    many_calls = bool(options.simulating_option) or options.target == "selected"
    family = replace(family, many_calls=many_calls)
    if options.robust is not None or not (family.prefers_sandwich or family.is_sandwich):
        return family
    obstacles = [options.simulating_option] if options.simulating_option else []
    if procedure._is_random():
        obstacles.append("a random selector")
    if procedure._is_users and not family.is_linear:
        obstacles.append("your own selector")
    if obstacles and not family.is_sandwich:
        return replace(family, obstacle=f"with {obstacles[0]}")
    return replace(family, robust=True)


def for_few_rows(setting: Setting, largest: Floats, target: str, options: Options) -> Setting:
    """Return the setting without its default sandwich, if grouped data leave no residuals for one.

    A table with a row for each arm is such data. Its counts still say how large their noise is.
    `largest` has the columns of the largest candidate model.
    """
    family = setting.family
    data = setting.dataset.data
    is_default = family.robust and options.robust is None
    is_grouped = not family.is_linear and data.weights is None and data.clusters is None
    if not (is_default and is_grouped) or target == "adjusted":
        return setting
    rows, columns = largest.shape
    if rows - columns > FEWEST_DEGREES_OF_FREEDOM or (columns > rows > FEWEST_ROWS):
        return setting
    rank = np.linalg.matrix_rank(standardise(largest, family.intercept)) + family.intercept
    if rows - rank >= FEWEST_DEGREES_OF_FREEDOM:
        return setting
    return replace(setting, family=replace(family, robust=False, obstacle=NO_RESIDUALS))


def target_for(procedure: Procedure, selector: Selector, setting: Setting, options: Options) -> str:
    """Return the target that was asked for, once it is checked, or the one that "auto" means."""
    if options.target != "auto":
        _check_target(options.target, selector, setting)
        return options.target
    if selector.candidates is None or options.whole_model_option:
        return "selected"
    selector_default = procedure._defaults().target
    if selector_default != "auto":
        _check_target(selector_default, selector, setting)
        return selector_default
    family = setting.family
    columns = len(selector.candidates.names)
    if columns <= family.most_columns(setting.fitted):  # few enough for a useful full model
        return "full"
    rows_left = len(setting.fixed) - setting.fitted
    if rows_left >= FEWEST_ROWS or family.sigma:
        return "adjusted"
    return "full" if _has_full_model(columns, setting) else "selected"


def is_hybrid(
    procedure: Procedure, selector: Selector, setting: Setting, target: str, options: Options
) -> bool:
    """Return whether the hybrid is to limit the intervals' lengths.

    By default, it bounds the intervals that nothing else would keep short. Those are the selected
    target's, and the full target's among collinear columns. There one column can take another's
    place, so a term stays selected over only a short range of its estimate.
    """
    if options.hybrid is not None:
        return bool(options.hybrid)
    if options.randomize:
        return False
    selector_default = procedure._defaults().hybrid
    if selector_default is not None:
        return selector_default
    if options.target != "auto":
        return False
    if target == "full" and selector.candidates:
        return not setting.independent(selector.candidates.matrix).all()
    return target == "selected"


def _check_target(target: str, selector: Selector, setting: Setting) -> None:
    """Refuse a target that this selector, or a table of this shape, does not allow."""
    if target == "selected":
        return
    if selector.candidates is None:
        raise FlowcarveError(
            f'target="{target}" is for a selector that chooses among fixed columns, and this one '
            "builds its own. Leave out target."
        )
    columns = len(selector.candidates.names)
    if target != "full" or _has_full_model(columns, setting):
        return
    rows = len(setting.fixed)
    all_columns = columns + setting.fitted - setting.family.intercept
    problem = f"{rows} rows are too few for {all_columns} columns."
    if selector.by_eye:
        raise FlowcarveError(
            f"A choice by eye needs the model with every candidate, and {problem} Let a selector "
            'such as "lasso-cv" choose, or put terms that were fixed in advance in keep.'
        )
    raise FlowcarveError(NEEDS_FULL.format(problem))


def _has_full_model(columns: int, setting: Setting) -> bool:
    """Return whether the rows suffice to fit these columns, and to estimate sigma if needed."""
    family = setting.family
    needed = FEWEST_DEGREES_OF_FREEDOM if family.is_linear and not family.sigma else 0
    return len(setting.fixed) - setting.fitted - columns >= needed
