"""Contrasts: linear combinations of the coefficients, given as dicts or as text.

The dict `{"a": 1, "b": -2}` and the text "a - 2 * b" give the same weights. Text may end with the
null value that is tested, as in "a - 2 * b = 1".

A contrast may use only the columns in `tester.tested`, which gives the term of each by its name.
`in_theta` gives any intercept a weight of 0.
"""

import re
from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from flowcarve.core.errors import FlowcarveError
from flowcarve.hypotheses.tester import Hypothesis, HypothesisTester, Subject, in_theta

NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# The sign and the multiplier before a name, as in "- 2 * ". Either may be absent.
FACTOR = re.compile(rf"\s*([-+]?)\s*(?:({NUMBER})\s*\*\s*)?")
# The null value at the end, as in " = 1".
NULL = re.compile(rf"\s*=\s*([-+]?{NUMBER})\s*")
FORMS = 'A contrast is a dict such as {"a": 1, "b": -1}, or text such as "a - 2 * b = 1"'


def contrast_table(tester: HypothesisTester, contrasts: Any, null: Any) -> pd.DataFrame:
    """Return a row for each contrast. `Result.contrast` describes the arguments."""
    if isinstance(contrasts, pd.Series):
        contrasts = contrasts.to_dict()
    if isinstance(null, pd.Series):
        null = null.to_dict()
    labelled = _with_labels(contrasts)
    if not labelled:
        raise FlowcarveError(f"{FORMS}. This is empty.")
    known_names = [*tester.tested, *tester.selection.setting.dataset.data.X.names]
    tests = []
    for label, contrast in labelled:
        if isinstance(contrast, str):
            weights, null_in_text = _parse(contrast, known_names)
        else:
            weights = _checked_weights(contrast)
            null_in_text = None
        label = label or _as_text(weights)
        given_null = null.get(label) if isinstance(null, Mapping) else null
        if None not in (null_in_text, given_null):
            raise FlowcarveError(
                f"{contrast!r} has a null value, and another is given beside it. Keep one."
            )
        null_value = null_in_text or _checked_number(given_null or 0, "null")
        tests.append(_subject_and_hypothesis(tester, label, weights, null_value))
    if isinstance(null, Mapping):
        unknown = set(null) - {hypothesis.label for _, hypothesis in tests}
        if unknown:
            raise FlowcarveError(
                f"null names {sorted(unknown)[0]!r}, which is not one of the contrasts. Use a "
                "contrast's label, or leave that entry out."
            )
    tables = [tester.table(subject, [hypothesis]) for subject, hypothesis in tests]
    table = pd.concat(tables, ignore_index=True)
    nulls = [hypothesis.null for _, hypothesis in tests]
    if any(nulls):
        table["null"] = nulls
    # In a family with ratios a contrast is a log ratio, unless the coefficients are levels' means.
    if tester.selection.setting.family.words.ratio and not tester.plan.details.are_means:
        table.attrs["estimate"] = tester.name_of(True, "link")
    else:
        table.attrs["estimate"] = "estimate"
    return table


def _with_labels(contrasts: Any) -> list[tuple[str, Any]]:
    """Return a label and a contrast for each that was given. An unnamed one's label is empty."""
    if isinstance(contrasts, Mapping) and all(
        isinstance(value, Mapping | str) for value in contrasts.values()
    ):
        return [(str(label), contrast) for label, contrast in contrasts.items()]
    if isinstance(contrasts, list | tuple):
        return [("", contrast) for contrast in contrasts]
    return [("", contrasts)]


def _subject_and_hypothesis(
    tester: HypothesisTester, label: str, weights: dict[str, float], null: float
) -> tuple[Subject, Hypothesis]:
    """Return the model and the event in which a contrast is tested, and its hypothesis."""
    for name in weights:
        if name not in tester.tested:
            raise _untested_name_error(tester, name)
    columns = [name for name, weight in weights.items() if weight]
    if not columns:
        raise FlowcarveError(
            f"The weights of the contrast {label!r} are all 0. Give some column another weight."
        )
    # With `every`, the event requires each of these columns to be selected.
    subject = tester.about(columns, every=True)
    vector = np.array([weights.get(name, 0.0) for name in subject.model.names])
    return subject, Hypothesis(label, in_theta(subject.model, vector), null=null)


def _untested_name_error(tester: HypothesisTester, name: str) -> FlowcarveError:
    """Return an error that says why a contrast cannot use this name, and which names it can."""
    X = tester.selection.setting.dataset.data.X
    tested = tester.tested
    if name in tested.values():
        problem = "is a term, and not one of its columns; compare() takes a factor's levels"
    elif name in X.names or name in X.terms:
        problem = "was not selected, so there is no inference on it"
    elif name.partition("[")[0] in tested.values():
        problem = "has no coefficient; compare() takes a factor's reference level too"
    else:
        problem = "is not a column of the model"
    listed = ", ".join(list(tested)[:30])
    if len(tested) > 30:
        listed += ", ..."
    return FlowcarveError(f"{name!r} {problem}. The selected columns are: {listed}.")


def _checked_weights(weights: Any) -> dict[str, float]:
    """Return a dict of weights with names as text and weights as floats, or refuse it."""
    if not isinstance(weights, Mapping):
        raise FlowcarveError(f"{FORMS}, and not {weights!r}.")
    return {
        str(name): _checked_number(weight, f"The weight of {name!r}")
        for name, weight in weights.items()
    }


def _checked_number(value: Any, what: str) -> float:
    """Return a number as a float. Refuse anything else, and one that is huge or not finite."""
    if not isinstance(value, Real) or not abs(float(value)) < 1e75:
        raise FlowcarveError(f"{what} must be a finite number, not {value!r}.")
    return float(value)


def _parse(text: str, names: Collection[str]) -> tuple[dict[str, float], float | None]:
    """Return the weights in text such as "a - 2 * b = 1", and its null value if it has one.

    A column's name may hold any character, even "-". So at each place the longest of the known
    `names` is taken. If none fits, a plain word is taken, so that a later error can name it.
    """
    weights: dict[str, float] = {}
    rest = text.rstrip()
    while rest and not (weights and NULL.fullmatch(rest)):
        prefix = FACTOR.match(rest)
        assert prefix
        sign = prefix[1]
        multiplier = prefix[2] or 1
        rest = rest[prefix.end() :]
        fitting = [n for n in names if re.match(rf"{re.escape(n)}\s*(?:[-+=]|$)", rest)]
        word = re.match(r"[\w.]+(?:\[[^]]*\])?(?=\s*(?:[-+=]|$))", rest)
        # Each name after the first needs a sign.
        if not (fitting or word) or (weights and not sign):
            raise FlowcarveError(f"{FORMS}. {text!r} cannot be read at {rest!r}.")
        if fitting:
            name = max(fitting, key=len)
        else:
            assert word
            name = word[0]
        weight = _checked_number(float(f"{sign}{multiplier}"), "A weight")
        weights[name] = weights.get(name, 0.0) + weight
        rest = rest[len(name) :]
    null = NULL.fullmatch(rest)
    if not null:
        return weights, None
    return weights, _checked_number(float(null[1]), "null")


def _as_text(weights: dict[str, float]) -> str:
    """Return the weights as text, such as "a - 2 * b"."""
    parts = []
    for name, weight in weights.items():
        sign = "-" if weight < 0 else "+"
        multiplier = "" if abs(weight) == 1 else f"{abs(weight):g} * "
        parts.append(f"{sign} {multiplier}{name}")
    # Drop a leading plus, or the space after a leading minus.
    return re.sub(r"^\+ |(?<=^-) ", "", " ".join(parts))
