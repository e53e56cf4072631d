"""Linear combinations of the coefficients, given as dicts or as text."""

import re
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from flowcarve.core.errors import FlowcarveError
from flowcarve.hypotheses.tester import Hypothesis, HypothesisTester, Subject, in_theta

NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
FACTOR = re.compile(rf"\s*([-+]?)\s*(?:({NUMBER})\s*\*\s*)?")
NULL = re.compile(rf"\s*=\s*([-+]?{NUMBER})\s*")
FORMS = 'A contrast is a dict such as {"a": 1, "b": -1}, or text such as "a - 2 * b = 1"'


def contrast_table(tester: HypothesisTester, contrasts: Any, null: Any) -> pd.DataFrame:
    contrasts, null = (v.to_dict() if isinstance(v, pd.Series) else v for v in (contrasts, null))
    if isinstance(contrasts, Mapping) and all(
        isinstance(v, Mapping | str) for v in contrasts.values()
    ):
        named = [(str(label), each) for label, each in contrasts.items()]
    else:
        named = [
            ("", each)
            for each in (contrasts if isinstance(contrasts, list | tuple) else [contrasts])
        ]
    if not named:
        raise FlowcarveError(f"{FORMS}. This is empty.")
    known = [*tester.tested, *tester.selection.setting.dataset.data.X.names]
    asked = []
    for label, each in named:
        weights, own_null = (
            _parsed(each, known) if isinstance(each, str) else (_checked(each), None)
        )
        label = label or _label(weights)
        given = null.get(label) if isinstance(null, Mapping) else null
        if None not in (own_null, given):
            raise FlowcarveError(f"{each!r} has a null value, and another is given beside it.")
        asked.append(_question(tester, label, weights, own_null or _number(given or 0, "null")))
    if isinstance(null, Mapping) and (
        unknown := set(null) - {question.label for _, question in asked}
    ):
        raise FlowcarveError(
            f"null names {sorted(unknown)[0]!r}, which is not one of the contrasts."
        )
    tables = [tester.table(subject, [question]) for subject, question in asked]
    table = pd.concat(tables, ignore_index=True)
    if any(nulls := [question.null for _, question in asked]):
        table["null"] = nulls
    is_ratio = tester.selection.setting.family.words.ratio and not tester.plan.details.are_means
    table.attrs["estimate"] = tester.name_of(True, "link") if is_ratio else "estimate"
    return table


def _question(
    tester: HypothesisTester, label: str, weights: dict[str, float], null: float
) -> tuple[Subject, Hypothesis]:
    for name in weights:
        if name not in tester.tested:
            raise _not_tested(tester, name)
    if not (columns := [name for name, weight in weights.items() if weight]):
        raise FlowcarveError(f"The weights of the contrast {label!r} are all 0.")
    subject = tester.about(columns, every=True)
    vector = np.array([weights.get(name, 0.0) for name in subject.model.names])
    return subject, Hypothesis(label, in_theta(subject.model, vector), null=null)


def _not_tested(tester: HypothesisTester, name: str) -> FlowcarveError:
    X, tested = tester.selection.setting.dataset.data.X, tester.tested
    if name in tested.values():
        problem = "is a term, and not one of its columns; compare() takes a factor's levels"
    elif name in X.names or name in X.terms:
        problem = "was not selected, so there is no inference on it"
    elif name.partition("[")[0] in tested.values():
        problem = "has no coefficient; compare() takes a factor's reference level too"
    else:
        problem = "is not a column of the model"
    listed = ", ".join(list(tested)[:30]) + ", ..." * (len(tested) > 30)
    return FlowcarveError(f"{name!r} {problem}. The selected columns are: {listed}.")


def _checked(weights: Any) -> dict[str, float]:
    if not isinstance(weights, Mapping):
        raise FlowcarveError(f"{FORMS}, and not {weights!r}.")
    return {
        str(name): _number(weight, f"The weight of {name!r}") for name, weight in weights.items()
    }


def _number(value: Any, what: str) -> float:
    if not isinstance(value, Real) or not abs(float(value)) < 1e75:
        raise FlowcarveError(f"{what} must be a finite number, not {value!r}.")
    return float(value)


def _parsed(text: str, names: Collection[str]) -> tuple[dict[str, float], float | None]:
    """A name may hold any sign, so at each place the longest that is known is taken."""
    weights: dict[str, float] = {}
    rest = text.rstrip()
    while rest and not (weights and NULL.fullmatch(rest)):
        start = FACTOR.match(rest)
        assert start
        rest = rest[start.end() :]
        fitting = [n for n in names if re.match(rf"{re.escape(n)}\s*(?:[-+=]|$)", rest)]
        unknown = re.match(r"[\w.]+(?:\[[^]]*\])?(?=\s*(?:[-+=]|$))", rest)
        if not (fitting or unknown) or (weights and not start[1]):
            raise FlowcarveError(f"{FORMS}. {text!r} cannot be read at {rest!r}.")
        name = max(fitting, key=len) if fitting else unknown[0] if unknown else ""
        weights[name] = weights.get(name, 0.0) + _number(
            float(f"{start[1]}{start[2] or 1}"), "A weight"
        )
        rest = rest[len(name) :]
    null = NULL.fullmatch(rest)
    return weights, _number(float(null[1]), "null") if null else None


def _label(weights: dict[str, float]) -> str:
    parts = (
        f"{'-' if weight < 0 else '+'} {f'{abs(weight):g} * ' * (abs(weight) != 1)}{name}"
        for name, weight in weights.items()
    )
    return re.sub(r"^\+ |(?<=^-) ", "", " ".join(parts))
