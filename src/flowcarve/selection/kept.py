"""Kept terms, which are in every model beside those that a selector chooses.

The user names them in `keep`. A term, such as a factor, may have several columns in the coded X,
which is the user's X as numbers. The term's number is called the owner of those columns. A column's
source is the position of the user's column that it comes from. An interaction's parents are the
terms made of only some of its factors: `a` and `b` are the parents of `a:b`.
"""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np

from flowcarve.core.arrays import Bools
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.dataset import Dataset
from flowcarve.data.design import Design
from flowcarve.selection.base import Setting


def kept_columns(keep: Any, dataset: Dataset) -> Bools:
    """Return a mask of the columns of the coded X that the user's `keep` names.

    Raise if a kept column is unusable, if an interaction is kept without its parents, or if nothing
    is left to select from.
    """
    encoded = dataset.encoded
    names = [keep] if isinstance(keep, str) or not isinstance(keep, Iterable) else keep
    owners = set() if keep is None else {owner_of(name, dataset) for name in names}
    kept = np.isin(encoded.owners, list(owners))
    # An unusable column may have no coded columns at all. Its owner is then also its source.
    without_columns = owners - set(encoded.owners)
    for source in {*encoded.sources[kept].tolist(), *without_columns}:
        if source in encoded.problems:
            raise FlowcarveError(encoded.problems[source])
    for term in (encoded.terms[owner] for owner in owners):
        for other, parent in encoded.terms.items():
            if parent.factors < term.factors and other not in owners:
                raise FlowcarveError(f"To keep {term.name!r}, keep {parent.name!r} too.")
    if owners and kept.all():
        raise FlowcarveError(
            "keep names every predictor, so there is nothing to select from. Leave the candidates "
            "out of keep."
        )
    return kept


def with_kept(chosen: Design, setting: Setting) -> Design:
    """Return the design of the kept and the chosen columns together.

    Columns of X come first, in X's order, and then those that the selector built.
    """
    if not setting.is_kept.any():
        return chosen
    both = setting.kept_columns.beside(chosen)
    place = {name: j for j, name in enumerate(setting.dataset.data.X.names)}
    positions = [place.get(name, len(place)) for name in both.names]
    return both.part(np.argsort(positions, kind="stable"))


def owner_of(name: Any, dataset: Dataset, argument: str = "keep") -> int:
    """Return the number of the term with this name, or of an array's column at this position.

    "site" also finds "C(site)". An error names the `argument` that the name came from.
    """
    terms = {term.name: owner for owner, term in dataset.encoded.terms.items()}
    spellings = [str(name), f"C({name})"]
    if isinstance(dataset.X, np.ndarray) and isinstance(name, Integral) and name is not True:
        spellings = [f"x{name}"]
    for spelling in spellings:
        if spelling in terms:
            return terms[spelling]
    written = dataset.predictors.term_name(str(name))
    if written in terms:
        return terms[written]
    listed = ", ".join(list(terms)[:20]) + (", ..." if len(terms) > 20 else "")
    raise FlowcarveError(
        f"{argument} names {name!r}, which is not a term of X. The terms are: {listed}."
    )
