"""The levels of a factor with the best estimates (Andrews, Kitagawa and McCloskey, 2024)."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flowcarve.core.arrays import Floats, Ints, Rng
from flowcarve.core.errors import FlowcarveError, check_whole
from flowcarve.data.design import Design, factorise
from flowcarve.data.encoding import MOST_LEVELS
from flowcarve.data.text import spelt
from flowcarve.models.base import Model
from flowcarve.models.families.base import Family, Noise
from flowcarve.selection.base import Defaults, Description, Procedure, Selector, Setting
from flowcarve.selection.screen import most_extreme


@dataclass(frozen=True)
class Winner(Procedure):
    """The `k` levels of one factor that have the highest estimates, or the `lowest`.

    It reports their means, on the link's scale. If one level is the `control`, it does not compete,
    and their differences from it are reported. Estimates are adjusted for any kept terms.
    """

    k: int = 1
    lowest: bool = False
    control: Any = None

    _chooses_columns = False
    _not_with = 'target="marginal"', 'target="adjusted"'

    def _defaults(self) -> Defaults:
        return Defaults("selected", hybrid=True)

    def _bind(self, setting: Setting) -> Selector:
        return BestLevels(self, setting)

    def _event(self) -> str:
        which = "this level" if self.k == 1 else f"these {self.k} levels"
        end = "lowest" if self.lowest else "highest"
        noun = "estimate" if self.k == 1 else "estimates"
        return f"{which} having the {end} {noun}"


class BestLevels(Selector):
    """The selector of `Winner`. A choice is a mask over the levels other than any control.

    Attributes:
        has_origin: Whether each level's own mean can be estimated, and not only its differences.
        levels: The indicator of every level.
        competes: A mask of the levels other than any control.
        words: The family's names for its quantities. `level` names a level's own value, such as the
            odds, and `ratio` is empty unless the coefficients are logarithms.
        others: The text columns of X other than the factor, which the summary describes.
    """

    predicts = False

    def __init__(self, settings: Winner, setting: Setting) -> None:
        predictors = setting.dataset.predictors
        family = replace(setting.family, intercept=True)
        names = setting.free_predictors
        if len(names) != 1:
            raise FlowcarveError(
                f"winner takes one factor; X has {len(names)} predictors. Choose one, and drop or "
                "keep the others."
            )
        name = names[0]
        levels = predictors.levels(name)
        is_grouped = family.data.response.trials is not None or family.data.offset is not None
        rows = len(setting.fixed)
        most = rows if is_grouped else rows - 1  # a row of counts may be a whole arm
        if not 2 <= len(levels) <= min(MOST_LEVELS, most):
            raise FlowcarveError(f"winner takes a factor, and {name} has {len(levels)} values.")
        # A Cox model's baseline hazard, or absorbed effects, leave the levels only differences.
        self.has_origin = not (family.has_baseline or family.data.absorbed)
        if settings.control is None and not self.has_origin:
            raise FlowcarveError("winner needs a control, for a Cox model or with absorb.")
        matrix = np.column_stack([predictors.variable(name) == level for level in levels])
        self.levels = Design(matrix.astype(float), tuple(f"{name}[{spelt(v)}]" for v in levels))
        self.competes = np.ones(len(levels), dtype=bool)
        self.control = (
            None if settings.control is None else predictors.level(name, settings.control)
        )
        if self.control is not None:
            self.competes[levels.index(self.control)] = False
        self.candidates = self.levels.part(np.flatnonzero(self.competes))
        check_whole("k", settings.k, 1, int(self.competes.sum()))
        self.settings = settings
        self.kept = setting.kept_columns
        self.words = family.words
        self.others = tuple(text for text in setting.dataset.text_columns if text.name != name)
        whole = self.kept.beside(self.levels.part(np.arange(1, len(levels))))
        # This is only a check: beside an intercept, it refuses a constant or collinear column.
        factorise(replace(whole, matrix=family.whitening.centred(whole.matrix)), True)
        # The model that is estimated is also the largest model, which is the second argument.
        self.estimator = family.estimator(whole.matrix, whole.matrix)

    def select(self, Y: Floats, rng: Rng) -> Ints:
        # The first level is the reference, so its estimate is 0.
        estimates = np.pad(self.estimator(Y)[:, len(self.kept.names) :], [(0, 0), (1, 0)])
        return most_extreme(estimates[:, self.competes], self.settings.k, self.settings.lowest)

    def design(self, choice: Ints) -> Design:
        assert self.candidates
        return self.candidates.part(np.flatnonzero(choice))

    def model(
        self, design: Design, choice: Ints, family: Family, noise: Noise, largest: Floats
    ) -> Model:
        """Return the model in which every level has its own mean, with the winners as targets.

        The kept terms are centred, so that the levels' means are at the kept terms' means.
        """
        winners = self.design(choice)
        losers = self.design(1 - choice)
        kept = self.kept
        centred_kept = replace(kept, matrix=kept.matrix - family.whitening.means(kept.matrix))
        without_losers = centred_kept.beside(winners)
        if self.has_origin and self.control is not None:
            control = self.levels.part(np.flatnonzero(~self.competes))
            # With this column, a winner's coefficient is its difference from the control.
            both = control.matrix + winners.matrix.sum(axis=1, keepdims=True)
            without_losers = replace(control, matrix=both).beside(without_losers)
        if self.has_origin:
            family = replace(family, intercept=False)
        try:
            model = family.model(losers.beside(without_losers), noise, largest)
        except FlowcarveError:
            if kept.names or not self.has_origin:
                raise
            # A loser may have no events. The losers then go, for they say nothing of the rest.
            model = family.model(without_losers, noise, largest)
        # The coefficients that are not reported stay in the model, as nuisance parameters.
        return model.only(design.names)

    def largest(self, choice: Ints) -> Floats:
        return self.levels.matrix

    def possible(self, columns: int) -> tuple[float, int]:
        """Return the bounds for a single choice of all the competing levels.

        A level's target is the same in every choice, so the choices need not be counted.
        """
        return 0.0, int(self.competes.sum())

    def describe(self, choice: Ints) -> Description:
        scale = "log " if self.words.ratio else ""
        meaning = f"its level's {scale}{self.words.level}"
        if self.control is not None:
            meaning = f"its level's difference from the control, {spelt(self.control)}"
        if self.kept.names:
            meaning += ", adjusted for the kept terms; or a kept term's own coefficient"
        facts = {"meaning": meaning, "are_means": self.control is None, "text_columns": self.others}
        return Description(facts=facts)
