"""Terms that are in every model, beside those that a selector chooses."""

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
    """From the user's `keep`, a mask over the columns of the coded X."""
    encoded = dataset.encoded
    names = [keep] if isinstance(keep, str) or not isinstance(keep, Iterable) else keep
    owners = set() if keep is None else {owner_of(name, dataset) for name in names}
    kept = np.isin(encoded.owners, list(owners))
    for source in {*encoded.sources[kept].tolist(), *(owners - set(encoded.owners))}:
        if source in encoded.problems:
            raise FlowcarveError(encoded.problems[source])
    for term in (encoded.terms[owner] for owner in owners):
        for other, parent in encoded.terms.items():
            if parent.factors < term.factors and other not in owners:
                raise FlowcarveError(f"To keep {term.name!r}, keep {parent.name!r} too.")
    if owners and kept.all():
        raise FlowcarveError("keep names every predictor, so there is nothing to select from.")
    return kept


def with_kept(chosen: Design, setting: Setting) -> Design:
    """The whole model. Columns of X come in X's order, and then those that the selector built."""
    if not setting.is_kept.any():
        return chosen
    both = setting.kept_columns.beside(chosen)
    place = {name: j for j, name in enumerate(setting.dataset.data.X.names)}
    return both.part(np.argsort([place.get(n, len(place)) for n in both.names], kind="stable"))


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
    if (written := dataset.predictors.term_name(str(name))) in terms:
        return terms[written]
    listed = ", ".join(list(terms)[:20]) + (", ..." if len(terms) > 20 else "")
    raise FlowcarveError(
        f"{argument} names {name!r}, which is not a term of X. The terms are: {listed}."
    )
