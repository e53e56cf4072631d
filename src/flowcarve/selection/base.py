"""The two sides of a selection procedure: its public settings, and its selector on given data.

The selector is the paper's M-hat (section 2.1): a function from a response to a choice of model.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from flowcarve.core.arrays import Bools, Floats, Ints, Rng, independent, standardise, with_intercept
from flowcarve.core.errors import FlowcarveError, check_whole
from flowcarve.data.design import Design, factorise
from flowcarve.models.base import Model
from flowcarve.models.families.base import Family, Noise
from flowcarve.solvers.folds import Folds

if TYPE_CHECKING:  # it imports pandas, which the studies' jobs do without
    from flowcarve.data.dataset import Dataset

UNREPEATABLE = (
    "The selector answers differently for the same data. Fix its random_state, or declare it as "
    "flowcarve.Custom(function, random=True)."
)


@dataclass(frozen=True)
class Cost:
    """What calling a selector costs. It decides how the calls are made, and how many.

    Attributes:
        is_batched: It takes a whole batch of responses in one call.
        batch_size: This many responses cost about as much as one.
        is_slow: It takes about a millisecond or more for each response.
        is_thread_safe: Several threads may call it at once.
        precision: In standard errors. It does not pay to place its boundaries more closely.
        seconds_a_call: The measured time for one response, or 0 if that is not worth measuring.
        built_in_like: The built-in selectors to suggest in its place, if it is too slow to use.
    """

    is_batched: bool = True
    batch_size: int = 64
    is_slow: bool = False
    is_thread_safe: bool = True
    precision: float = 0.0
    seconds_a_call: float = 0.0
    built_in_like: str = '"lasso-cv", "stepwise" or "screen(k=...)"'


@dataclass(frozen=True)
class Description:
    """What a selector has to say about its observed choice.

    Attributes:
        notes: What the user should know about the selected terms.
        facts: Values for fields of the result's `details`.
        omissions: Notes on what the largest model had to leave out, if that model gives the noise.
    """

    notes: Sequence[str] = ()
    facts: Mapping[str, Any] = field(default_factory=dict)
    omissions: Sequence[str] = ()


class Selector(ABC):
    """A procedure with its predictors fixed. A choice is a vector of integers naming a model."""

    is_users_own = False  # it may use y in any way, and not only through the family's likelihood
    random = False  # uses the random stream that it is given
    candidates: Design | None = None  # the columns that it chooses among, if they are fixed
    predicts = True  # its model is a regression on the predictors, so new rows have a place in it
    by_eye = False  # its choice was made by looking at the data, and cannot be repeated
    cost = Cost()

    @abstractmethod
    def select(self, Y: Floats, rng: Rng) -> Ints:
        """The choice for each row of `Y`: (batch, n) in, (batch, k) out."""

    @abstractmethod
    def design(self, choice: Ints) -> Design: ...

    @abstractmethod
    def largest(self, choice: Ints) -> Floats:
        """Features that span every candidate model; their residual estimates sigma."""

    def model(
        self, design: Design, choice: Ints, family: Family, noise: Noise, largest: Floats
    ) -> Model:
        """Its targets are the columns of `design`. A subclass may fit others beside them."""
        return family.model(design, noise, largest)

    def built(self, choice: Ints, X: Design) -> dict[str, Floats]:
        """Its own features, by name, at new rows of the coded X. A NaN must carry through."""
        return {}

    def describe(self, choice: Ints) -> Description:
        """Return the notes and the facts of the observed choice."""
        return Description()

    def dimension(self, choice: Ints) -> int:
        """Return an upper bound on the dimension that all its possible models span together."""
        return (self.candidates.matrix if self.candidates else self.largest(choice)).shape[1]

    def matches(self, Y: Floats, choice: Ints, rng: Rng) -> Bools:
        """Which rows select `choice`. Subclasses may stop early on rows that cannot."""
        return (self.select(Y, rng) == choice).all(axis=1)

    def members(self, choices: Ints) -> Bools:
        """Which of the `candidates` each choice has, along the last axis."""
        return choices != 0

    def membership(self, Y: Floats, rng: Rng) -> Bools:
        """The same for the choice of each row of `Y`."""
        return self.members(self.select(Y, rng))

    def possible(self, columns: int) -> tuple[float, int]:
        """At most: the logarithm of the number of its choices, and the columns of one.

        The largest model has this many `columns`.
        """
        return columns * np.log(2), columns

    def choose(self, y: Floats, rng: Rng) -> Ints:
        return self.select(y[None], rng)[0]

    def surrogate(self) -> "Selector | None":
        """A quicker selector that should make the same choices, but has to be confirmed."""
        return None

    def check_repeatable(self, y: Floats, choice: Ints, rng: Rng) -> None:  # noqa: B027
        """Raise if equal data can give different choices. Only a user's selector can."""


class ColumnSelector(Selector):
    """A selector whose choice is a 0/1 mask over the columns of X, perhaps with signs."""

    def __init__(self, X: Floats, names: tuple[str, ...] = (), terms: tuple[str, ...] = ()) -> None:
        self.X, self.columns = X, Design(X, names, terms)
        self.candidates = self.columns

    def design(self, choice: Ints) -> Design:
        return self.columns.part(np.flatnonzero(choice))

    def largest(self, choice: Ints) -> Floats:
        return self.X


@dataclass(frozen=True)
class Setting:
    """The data and the options that a procedure is bound to.

    A selector chooses among the `candidates`, and allows for the `kept` columns. Its designs leave
    those out.
    """

    dataset: "Dataset"
    family: Family
    jobs: int
    is_kept: Bools

    @cached_property
    def candidates(self) -> Design:
        X = self.dataset.data.X
        return X.part(np.flatnonzero(~self.is_kept)) if self.is_kept.any() else X

    @cached_property
    def kept_columns(self) -> Design:
        return self.dataset.data.X.part(np.flatnonzero(self.is_kept))

    @cached_property
    def kept(self) -> Floats:
        """A basis of the kept columns, orthogonal to any intercept, with mean square 1."""
        columns, whitening = self.kept_columns, self.family.whitening
        if whitening.factors:
            columns = replace(columns, matrix=whitening.centred(columns.matrix))
        basis = factorise(columns, self.family.intercept)[0]
        return np.sqrt(len(basis)) * basis

    @cached_property
    def fixed(self) -> Floats:
        """An orthonormal basis of what is in every model: any intercept, then the kept columns."""
        return with_intercept(self.kept, self.family.intercept) / np.sqrt(len(self.kept))

    @property
    def fitted(self) -> int:
        """The degrees of freedom of what is in every model, absorbed effects included."""
        return self.fixed.shape[1] + self.family.whitening.absorbed

    def independent(self, columns: Floats) -> Bools:
        """Return a mask of those columns that the earlier ones and the kept ones do not span."""
        Z = self.family.whitening.centred(np.hstack([self.kept_columns.matrix, columns]))
        unit = standardise(Z, centre=False) / np.sqrt(len(Z))
        return independent(unit)[len(self.kept_columns.names) :]

    def take(self, rows: Ints) -> "Setting":
        dataset = self.dataset.take(rows)
        return replace(self, dataset=dataset, family=replace(self.family, data=dataset.data))

    @cached_property
    def free_predictors(self) -> list[str]:
        """The user's columns, or the formula's factors, that the candidates come from."""
        encoded, predictors = self.dataset.encoded, self.dataset.predictors
        terms = (encoded.terms[owner] for owner in dict.fromkeys(encoded.owners[~self.is_kept]))
        return list(dict.fromkeys(name for term in terms for name in predictors.variables_in(term)))

    def only_predictor(self, selector: str) -> tuple[Floats, str]:
        if len(names := self.candidates.names) != 1:
            raise FlowcarveError(
                f"{selector} takes one numeric predictor; X has {len(names)} columns. Choose one, "
                "and drop or keep the others."
            )
        return self.candidates.matrix[:, 0], names[0]

    def folds(self, count: int, shuffle: int | None) -> Folds:
        """Refuses a count that these data cannot be split into. False is not the seed 0."""
        check_whole("folds", count, 2, len(self.dataset.data.y))
        if shuffle is None or (isinstance(shuffle, bool | np.bool_) and not shuffle):
            return self.family.folds(count, None)
        check_whole("shuffle, as a seed,", shuffle, 0, 2**32 - 1)
        return self.family.folds(count, int(shuffle))


@dataclass(frozen=True)
class RowChoice:
    """What a choice of rows leaves: the `setting` of those that stay, and their `noise`.

    `recurs` says of each response of those rows whether the same others would be dropped.
    """

    setting: Setting
    recurs: Callable[[Floats], Bools]
    noise: Noise
    draws: Floats  # of any randomisation, which that choice has seen too
    dropped: tuple[Any, ...]  # their labels


@dataclass(frozen=True)
class Defaults:
    """A procedure's own defaults for these options. "auto" and None leave them to the rules."""

    target: str = "auto"
    hybrid: bool | None = None


class Procedure(ABC):
    """The settings that a user gives. Its methods are not public, hence their underscores."""

    _is_users = False  # it runs the user's code, which gets X as it came and may mend it
    _chooses_columns = True  # of X, and builds none of its own
    _not_with: tuple[str, ...] = ()  # options, spelt as in `Options.given`

    def _defaults(self) -> Defaults:
        return Defaults()

    def _is_random(self) -> bool:
        return False

    def _choose_rows(self, setting: Setting, rng: Rng) -> RowChoice | None:
        """If it does, it is then bound to the rows that stay."""
        return None

    @abstractmethod
    def _bind(self, setting: Setting) -> Selector: ...

    @abstractmethod
    def _event(self) -> str:
        """What is conditioned on, as the end of the sentence "We conditioned on ..."."""
