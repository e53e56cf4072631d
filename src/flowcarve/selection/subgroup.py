"""The subgroup in which a treatment has the largest estimated effect.

Each subgroup has a model of its own: the kept terms, the subgroup's indicator, and the treatment's
effect inside it and outside it.
"""

import operator
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from flowcarve.core.arrays import Bools, Floats, Ints, Rng, independent, project_out
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.design import Design
from flowcarve.data.predictors import Predictors
from flowcarve.data.text import spelt
from flowcarve.models.base import Model
from flowcarve.models.families.base import Family, Noise
from flowcarve.selection.base import Defaults, Description, Procedure, Selector, Setting
from flowcarve.selection.screen import most_extreme

MOST_LEVELS = 10  # the most values of a numeric column that can each be a subgroup
NO_INTERACTION = (
    "The p-value tests that the treatment has no effect in this subgroup, and not that its effect "
    "there differs from that in the other rows."
)
MOST_SUBGROUPS = 200
SIGN = re.compile(r"<=|>=|==|!=|<|>|=")
ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


@dataclass(frozen=True)
class Subgroup(Procedure):
    """The subgroup in which `treatment` has the highest estimated effect, or the `lowest`.

    `treatment` is a predictor with two values, of which the later is compared with the earlier.
    Each entry of `among` is a predictor, whose every level is a subgroup, or a condition such as
    "age > 50" or "sex = F & age <= 50". By default it is all other predictors that are not kept.
    With a formula, those are its terms, such as `I(stage > 2)`.
    """

    treatment: str
    among: Sequence[str] = ()
    lowest: bool = False

    _chooses_columns = False
    _not_with = ("intercept",)

    def _defaults(self) -> Defaults:
        return Defaults("selected", hybrid=True)

    def _bind(self, setting: Setting) -> Selector:
        return BestSubgroup(self, setting)

    def _event(self) -> str:
        end = "lowest" if self.lowest else "highest"
        return (
            f"this subgroup, of those listed, having the {end} estimated effect of {self.treatment}"
        )


class BestSubgroup(Selector):
    """The selector of `Subgroup`. A choice is the position of the best subgroup in `names`.

    `models` has a design for each subgroup, whose last column is the treatment's effect inside it.
    """

    predicts = False

    def __init__(self, settings: Subgroup, setting: Setting) -> None:
        predictors = setting.dataset.predictors
        treatment = predictors.term_name(str(settings.treatment))
        arms = predictors.levels(treatment)
        if len(arms) != 2:
            raise FlowcarveError(
                f"The treatment must have two values; {treatment} has {len(arms)}."
            )
        if treatment not in setting.free_predictors:
            raise FlowcarveError(f"subgroup fits {treatment} itself, so leave that out of keep.")
        treated = np.asarray(predictors.variable(treatment) == arms[1], dtype=bool)
        among = [settings.among] if isinstance(settings.among, str) else list(settings.among)
        among = among or [name for name in setting.free_predictors if name != treatment]
        groups = dict(pair for text in among for pair in _subgroups(str(text), predictors))
        if not 1 <= len(groups) <= MOST_SUBGROUPS:
            raise FlowcarveError(
                f"subgroup takes 1 to {MOST_SUBGROUPS} subgroups; there are {len(groups)}."
            )
        effect = treatment if arms == [0, 1] else f"{treatment}[{spelt(arms[1])}]"
        self.models = [
            _subgroup_design(effect, treated, *group, setting) for group in groups.items()
        ]
        self.kept = setting.kept_columns
        self.lowest = settings.lowest
        self.names = list(groups)
        self.sizes = [int(inside.sum()) for inside in groups.values()]
        # `largest` ignores its choice, so any will do.
        largest = np.hstack([setting.kept, self.largest(np.zeros(1, dtype=int))])
        wholes = (np.hstack([setting.kept, design.matrix]) for design in self.models)
        self.estimators = [setting.family.estimator(Z, largest) for Z in wholes]

    def select(self, Y: Floats, rng: Rng) -> Ints:
        effects = np.column_stack([estimator(Y)[:, -1] for estimator in self.estimators])
        return most_extreme(effects, 1, self.lowest).argmax(axis=1)[:, None]

    def design(self, choice: Ints) -> Design:
        return self.models[choice[0]].part(np.array([-1]))

    def model(
        self, design: Design, choice: Ints, family: Family, noise: Noise, largest: Floats
    ) -> Model:
        whole = self.kept.beside(self.models[choice[0]])
        # The coefficients that are not reported stay in the model, as nuisance parameters.
        return family.model(whole, noise, largest).only(design.names)

    def largest(self, choice: Ints) -> Floats:
        return np.hstack([design.matrix for design in self.models])

    def possible(self, columns: int) -> tuple[float, int]:
        return np.log(len(self.models)), 1

    def describe(self, choice: Ints) -> Description:
        meaning = "the treatment's effect in its subgroup, adjusted for "
        if self.kept.names:
            meaning += "the kept terms; or a kept term's own coefficient"
        else:
            meaning += "no other term"
        pairs = zip(self.names, self.sizes, strict=True)
        listed = (f"{name} ({size:,} rows)" for name, size in pairs)
        note = f"The {len(self.names)} subgroups were: {'; '.join(listed)}."
        return Description([NO_INTERACTION, note], {"meaning": meaning})


def _subgroup_design(
    effect: str, treated: Bools, name: str, inside: Bools, setting: Setting
) -> Design:
    """Return a subgroup's design: its indicator, and the treatment outside and inside it.

    A column is left out if the kept terms span it, or if it is 0 because the subgroup has every
    row. `effect` names the treatment, and `name` the subgroup. `treated` and `inside` are masks of
    the rows.
    """
    if len(set(treated[inside])) < 2:
        raise FlowcarveError(f"The subgroup {name} needs both treated and untreated rows.")
    matrix = np.column_stack([inside, treated & ~inside, treated & inside]).astype(float)
    design = Design(
        matrix, (f"the subgroup {name}", f"{effect} outside {name}", f"{effect} | {name}")
    )
    rest = project_out(setting.family.whitening.centred(matrix), setting.fixed)
    used = independent(rest / np.sqrt(len(rest)))
    if not used[-1]:
        raise FlowcarveError(f"The kept terms span the treatment's effect in the subgroup {name}.")
    return design.part(np.flatnonzero(used))


def _subgroups(text: str, predictors: Predictors) -> Iterator[tuple[str, Bools]]:
    """Yield the name and the rows of each subgroup that one entry of `among` stands for."""
    if not predictors.has(text) and SIGN.search(text):
        yield text, _meeting_all(text, predictors)
        return
    text = predictors.term_name(text)
    levels = predictors.levels(text)
    column = predictors.variable(text)
    if types.is_numeric_dtype(column) and len(levels) > MOST_LEVELS:
        raise FlowcarveError(
            f"{text} has {len(levels)} values. List its subgroups in among, as in "
            f'"{text} > {column.median():g}".'
        )
    yield from ((f"{text} = {spelt(v)}", np.asarray(column == v, dtype=bool)) for v in levels)


def _meeting_all(text: str, predictors: Predictors) -> Bools:
    """Return a mask of the rows that meet all the conditions, which are joined by "&".

    A name or a level may hold "&" too, so the whole text is tried first, and then each split.
    """
    errors = []
    for end in [len(text), *(match.start() for match in re.finditer("&+", text))]:
        try:
            rows = _meeting(text[:end], predictors)
            rest = text[end:].lstrip("&")
            return rows & _meeting_all(rest, predictors) if rest else rows
        except FlowcarveError as error:
            errors.append(error)
    # If the text could be split, report the error of the first split.
    raise errors[min(1, len(errors) - 1)]


def _meeting(condition: str, predictors: Predictors) -> Bools:
    """Return a mask of the rows that meet one condition, such as "age > 50"."""
    signs = list(SIGN.finditer(condition))
    if not signs:
        raise FlowcarveError(f'A condition looks like "age > 50" or "sex = F", not {condition!r}.')
    # A name may hold a sign too, so take the first sign that follows a predictor's name.
    names = [condition[: sign.start()].strip().strip("`") for sign in signs]
    place = next((k for k, name in enumerate(names) if predictors.has(name)), 0)
    name = names[place]
    sign = signs[place][0]
    value = re.sub(r"""(?s)^(["'])(.*)\1$""", r"\2", condition[signs[place].end() :].strip())
    if sign not in ORDERS:
        is_level = predictors.variable(name) == predictors.level(name, value)
        return np.asarray(is_level, dtype=bool) == (sign != "!=")
    column = predictors.numbers(name)
    number = pd.to_numeric(value, errors="coerce")
    if not types.is_numeric_dtype(column) or pd.isna(number):
        raise FlowcarveError(f"{condition!r} must compare a numeric column with a number.")
    return np.asarray(ORDERS[sign](column, float(value)), dtype=bool)
