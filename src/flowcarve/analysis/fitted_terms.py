"""The step `prepare` for coefficients from another program: it finds their terms.

A term is what is selected as a whole. Its columns are told by their names, as a formula writes
them: `C(race)[T.2]` and `C(race)[T.3]` make the term `C(race)`, and `age:C(race)[T.2]` belongs to
an interaction. Indicators that pandas' `get_dummies` named are told by their values too.

The dataset that results has no rows of data. Its X and y are those of the least squares problem in
`models.full_fit`.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from flowcarve.analysis.meaning import is_factor
from flowcarve.analysis.term_models import MOST_MULTIPLIED, find_products
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.dataset import Dataset
from flowcarve.data.design import Data, Response
from flowcarve.data.encoding import Encoded, Term
from flowcarve.data.estimates import MOST_CORRELATED
from flowcarve.data.predictors import Predictors
from flowcarve.models.full_fit import FullFit
from flowcarve.models.other_fits import Coefficients

# One factor of a column's name, which ends at a colon that is outside any brackets.
FACTOR = re.compile(r"(?:\((?:[^()]|\([^()]*\))*\)|\[(?:[^][]|\[[^]]*\])*\]|[^:])+")
LEVEL = re.compile(r"\[(?:[^][]|\[[^]]*\])*\]$")
INTERCEPTS = "Intercept", "(Intercept)", "const", "_cons"


def prepare(coefficients: Coefficients, terms: Any) -> tuple[Dataset, FullFit]:
    """Return the dataset and the fit, with each term's columns together, and no intercept.

    `terms` may map the names of terms to those of their columns.
    """
    labels = list(map(str, coefficients.estimates.labels))
    if len(labels) > MOST_CORRELATED:
        raise FlowcarveError(
            f"A model may have {MOST_CORRELATED:,} coefficients; this has {len(labels):,}. Use "
            '"top" or "significant".'
        )
    column_terms = _terms_of(coefficients, _declared(terms, labels))
    first_places = {term: column_terms.index(term) for term in dict.fromkeys(column_terms)}
    places = [j for j, label in enumerate(labels) if label not in INTERCEPTS]
    places.sort(key=lambda j: first_places[column_terms[j]])
    if not places:
        raise FlowcarveError("There is nothing to select from: the fit has only an intercept.")
    fit = coefficients.fit
    if coefficients.estimates.is_independent:
        fit = replace(fit, covariance=np.diag(fit.covariance))
    fit = fit.part(places)
    facts = {
        "kind": "fit",
        "rows": len(places),
        "sigma_source": coefficients.source,
    }
    fit = replace(fit, facts=facts)
    names = [labels[j] for j in places]
    encoded = Encoded.of_matrix(fit.root, names, [column_terms[j] for j in places])
    data = Data(encoded.design, Response(fit.response))
    table = pd.DataFrame(fit.root, columns=names)
    return Dataset(data, Predictors(table), encoded, table, fit.response, ()), fit


def _declared(terms: Any, labels: list[str]) -> dict[str, str]:
    """Return the term that the user gave to each of some columns."""
    if terms is None:
        return {}
    if not isinstance(terms, Mapping) or not all(np.ndim(names) == 1 for names in terms.values()):
        raise FlowcarveError('terms must be a dict such as {"race": ["raceBlack", "raceOther"]}.')
    declared: dict[str, str] = {}
    for term, names in terms.items():
        for name in map(str, names):
            if name not in labels or name in declared:
                raise FlowcarveError(
                    f"terms must name each estimate at most once, and {name!r} is repeated or "
                    f"unknown. The estimates are: {', '.join(labels[:30])}."
                )
            declared[name] = str(term)
    return declared


def _terms_of(coefficients: Coefficients, declared: dict[str, str]) -> list[Term]:
    """Return the term of each coefficient.

    A term's `predictors` are the other terms that it is computed from, as `I(age ** 2)` is from
    `age`. Those show in its name, or else in the values of its column.
    """
    labels = list(map(str, coefficients.estimates.labels))
    columns = list(coefficients.columns or labels)
    exog = coefficients.exog
    known = _dummies(columns, exog) | declared
    factors = []
    for label, column in zip(labels, columns, strict=True):
        parts = FACTOR.findall(known.get(label, column)) or [label]
        factors.append([known.get(part) or LEVEL.sub("", part) or part for part in parts])
    names = [":".join(parts) for parts in factors]
    made_from: dict[str, set[str]] = {name: set(re.findall(r"[\w.]+", name)) for name in names}
    if exog is not None and len(columns) <= MOST_MULTIPLIED:
        for inner, product in find_products(exog):
            made_from[names[product]].update(factors[inner])
    return [
        Term(name, frozenset(parts), predictors=tuple(sorted(made_from[name])))
        for name, parts in zip(names, factors, strict=True)
    ]


def _dummies(columns: list[str], exog: Any) -> dict[str, str]:
    """Return the factor of each column such as "race_2", if it is one of several indicators."""
    if exog is None:
        return {}
    by_prefix = defaultdict(list)
    for j, name in enumerate(columns):
        for underscore in re.finditer("_", name) if name == LEVEL.sub("", name) else ():
            by_prefix[name[: underscore.start()]].append(j)
    factors: dict[str, str] = {}
    # Of several prefixes that fit, the one with most columns is taken, and then the longest.
    for prefix, places in sorted(by_prefix.items(), key=lambda item: (len(item[1]), len(item[0]))):
        if prefix and len(places) > 1 and is_factor(exog[:, places]):
            factors |= {columns[j]: prefix for j in places}
    return factors
