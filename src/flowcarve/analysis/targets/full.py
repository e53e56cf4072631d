"""The full target: a term's coefficient in the model with every candidate.

As in a Type II test, a term's model leaves out the unselected terms that contain it.
"""

from collections import defaultdict
from collections.abc import Collection

import numpy as np

from flowcarve.analysis.targets.base import TermFit, TermModels
from flowcarve.core.arrays import Bools, Floats
from flowcarve.core.errors import FlowcarveError

NEEDS_FULL = 'The full target needs the model with every candidate. {} target="adjusted" does not.'


class Full(TermModels):
    def fit(self, terms: Collection[str]) -> TermFit:
        containers = self.containers(terms)
        owners = np.array(self.candidates.terms, dtype=object)
        selected = set(owners[self.chosen])
        wanted = ~self.columns_of(containers - selected)
        columns = self.without_collinear(wanted, self.columns_of(terms))
        try:
            model, limit = self.fitted(columns, terms, self.noise, self.largest)
        except FlowcarveError as error:
            if (wanted <= self.chosen).all() or self.event.selector.by_eye:
                raise
            raise type(error)(NEEDS_FULL.format(error)) from None

        def keeps_model(Y: Floats, members: Bools) -> Bools:
            same = [members[:, owners == t].any(axis=1) == (t in selected) for t in containers]
            return np.all(same, axis=0)

        condition = keeps_model if containers else None
        return TermFit(model, self.design_of(wanted), self.noise, self.largest, condition, limit)

    def groups(self, terms: list[str]) -> list[list[str]]:
        everything = np.ones_like(self.chosen)
        if not self.without_collinear(everything, ~everything).all():
            return super().groups(terms)  # which column goes depends on which term is tested
        sharing = defaultdict(list)
        for term in terms:
            sharing[frozenset(self.containers([term]))].append(term)
        return list(sharing.values())

    def log_models(self) -> float:
        return max(map(len, self.containing.values()), default=0) * np.log(2)
