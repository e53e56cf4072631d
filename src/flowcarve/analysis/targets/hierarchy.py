"""Which terms contain which: `a:b` contains `a`, and so does the square of `a`.

Beside a term that contains it, a term's coefficient is its slope where the other factor is 0. That
is seldom what was meant, and is often far outside the data.
"""

from collections import defaultdict

import numpy as np

from flowcarve.core.arrays import Floats, stream
from flowcarve.selection.base import Setting

MOST_MULTIPLIED = 1_000  # columns among which products are looked for
DIGITS = 7  # to which the marks of a product and of a column must agree


def containing_terms(setting: Setting) -> dict[str, set[str]]:
    """Return the names of the terms that contain each term, directly or through others."""
    dataset, found = setting.dataset, defaultdict(set)
    X = dataset.data.X
    if dataset.predictors.formula:
        terms = list(dataset.encoded.terms.values())
        for outer in terms:
            for inner in terms:
                is_column = all(factor in outer.predictors for factor in inner.factors)
                if inner.factors < outer.factors or (is_column and inner != outer):
                    found[inner.name].add(outer.name)
    if len(X.names) <= MOST_MULTIPLIED:
        for factor, product in _products(X.matrix):
            found[X.terms[factor]].add(X.terms[product])
    return {term: _reached(term, found) for term in list(found)}


def _reached(start: str, steps: dict[str, set[str]]) -> set[str]:
    reached, new = {start}, {start}
    while new := set().union(*(steps.get(term, ()) for term in new)) - reached:
        reached |= new
    return reached - {start}


def _products(X: Floats) -> set[tuple[int, int]]:
    """Return the pairs (j, k) for which column k is column j times some other column.

    Columns that are in proportion have the same ratios between their sums under random weights.
    So those ratios mark a column, and a product is looked up by its marks.
    """
    sizes = np.abs(X).max(axis=0)
    X = X / np.where(sizes > 0, sizes, 1)
    weights = stream("products").standard_normal((3, len(X)))
    own = _marks(weights @ X)
    products = _marks(np.array([(X.T * each) @ X for each in weights]))
    pairs = set()
    for j, other in np.argwhere(np.isin(products, own) & np.isfinite(products)):
        mark = products[j, other]
        if mark not in (own[j], own[other]):  # as for an indicator times itself, or a constant
            pairs |= {(int(j), int(k)) for k in np.flatnonzero(own == mark)}
    return pairs


def _marks(sums: Floats) -> np.ndarray:
    """Return the two ratios among three sums, rounded, as the parts of a complex number."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.round(sums[1] / sums[0] + 1j * sums[2] / sums[0], DIGITS)
