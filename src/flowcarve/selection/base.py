"""The two sides of a selection procedure: its public settings, and its selector on given data.

A `Procedure` holds the settings that a user gives. Binding it to a `Setting`, which holds the data
and the options, makes a `Selector`. That is the paper's M-hat (section 2.1): a function from a
response to a choice, which is a vector of integers that names a model. Selectors take a batch of
responses `Y`, of shape (batch, n).

Kept columns are in every model, and candidates are the columns that a selector chooses among. The
largest model contains the candidate models, and its residuals estimate the noise.

The coded X is the user's X as numbers, with indicators in place of text. A `Design` is a matrix of
features with a name and a term for each column. `whitening.centred` removes any intercept and
absorbed effects from columns.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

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
        precision: How closely it pays to locate a change of its choice along a line, in standard
            errors. At 0, the selector sets no such limit.
        is_rough: Its solver's stopping frays the boundaries, so far points need not be close.
        seconds_a_call: The measured time for one response, or 0 if that is not worth measuring.
        built_in_like: The built-in selectors to suggest in its place, if it is too slow to use.
    """

    is_batched: bool = True
    batch_size: int = 64
    is_slow: bool = False
    is_thread_safe: bool = True
    precision: float = 0.0
    is_rough: bool = False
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


class SettingsOnLine(Protocol):
    """A selector's settings, tried on some responses that lie along a line, in order.

    The settings run from the cheapest to the dearest. `is_wanted` has the shape (batch, settings).
    """

    def members(self, is_wanted: Bools) -> tuple[Ints, Bools]:
        """Return the positions of the candidates that any wanted setting selects, and a mask.

        The mask marks those that each selects, and has the shape (settings, batch, positions).
        """

    def losses(self, is_wanted: Bools) -> Floats:
        """Return each response's loss under each setting. The losses are continuous in it.

        A loss may be NaN if it is not wanted, or if its setting is far from winning.
        """


@dataclass(frozen=True)
class Tuning:
    """How a selector chooses among its settings, by the least of some costly losses.

    Attributes:
        count: The number of settings.
        on_line: Takes responses, and returns what tries the settings on them.
        follows_lines: Whether close responses along a line cost far less than others.
    """

    count: int
    on_line: Callable[[Floats], SettingsOnLine]
    follows_lines: bool = False


class Selector(ABC):
    """A selection procedure with its predictors fixed, which maps responses to choices.

    A choice is a vector of integers that names a model.
    """

    is_users_own = False  # it may use y in any way, and not only through the family's likelihood
    random = False  # uses the random stream that it is given
    candidates: Design | None = None  # the columns that it chooses among, if they are fixed
    predicts = True  # its model is a regression on the predictors, so new rows have a place in it
    by_eye = False  # its choice was made by looking at the data, and cannot be repeated
    is_verified = False  # it is a surrogate that was seen to repeat its original's arithmetic
    cost = Cost()
    tuning: Tuning | None = None  # if it is given, a scan spares most of the tuning

    @abstractmethod
    def select(self, Y: Floats, rng: Rng) -> Ints:
        """Return the choice for each row of `Y`. The shapes are (batch, n) in, (batch, k) out."""

    @abstractmethod
    def design(self, choice: Ints) -> Design:
        """Return the columns of the chosen model, without the kept ones."""

    @abstractmethod
    def largest(self, choice: Ints) -> Floats:
        """Return features that span every candidate model. Their residuals estimate sigma."""

    def model(
        self, design: Design, choice: Ints, family: Family, noise: Noise, largest: Floats
    ) -> Model:
        """Return the model to infer from, whose targets are the columns of `design`.

        A subclass may fit other columns beside them.
        """
        return family.model(design, noise, largest)

    def built(self, choice: Ints, X: Design) -> dict[str, Floats]:
        """Return the features that the selector builds, by name, at new rows of the coded X.

        A NaN in `X` must carry through to the features.
        """
        return {}

    def describe(self, choice: Ints) -> Description:
        """Return the notes and the facts of the observed choice."""
        return Description()

    def dimension(self, choice: Ints) -> int:
        """Return an upper bound on the dimension that all its possible models span together.

        The hybrid's simultaneous bound is made from this and from `possible`.
        """
        return (self.candidates.matrix if self.candidates else self.largest(choice)).shape[1]

    def matches(self, Y: Floats, choice: Ints, rng: Rng) -> Bools:
        """Return a mask of the rows of `Y` that select `choice`.

        A subclass may stop early on rows that cannot.
        """
        return (self.select(Y, rng) == choice).all(axis=1)

    def members(self, choices: Ints) -> Bools:
        """Return a mask, along the last axis, of the `candidates` that each choice contains."""
        return choices != 0

    def membership(self, Y: Floats, rng: Rng) -> Bools:
        """Return a mask of the `candidates` that each row of `Y` selects."""
        return self.members(self.select(Y, rng))

    def possible(self, columns: int) -> tuple[float, int]:
        """Return upper bounds on the log of the number of choices, and on the columns of one.

        `columns` is the number of columns in the largest model. By default any subset of them may
        be chosen, which makes 2 ** columns choices.
        """
        return columns * np.log(2), columns

    def choose(self, y: Floats, rng: Rng) -> Ints:
        """Return the choice for the observed response `y`."""
        return self.select(y[None], rng)[0]

    def as_tuned_for(self, y: Floats) -> "Selector":
        """Return a quicker selector that keeps to the setting which `y` takes, or else this one."""
        return self

    def surrogate(self) -> "Selector | None":
        """Return a quicker selector that should make the same choices, or None if there is none.

        The caller has to confirm its answers.
        """
        return None

    def check_repeatable(self, y: Floats, choice: Ints, rng: Rng) -> None:  # noqa: B027
        """Raise if equal data can give different choices. Only a user's selector can."""


class ColumnSelector(Selector):
    """A selector whose choice is a 0/1 mask over the columns of X, perhaps with signs."""

    def __init__(self, X: Floats, names: tuple[str, ...] = (), terms: tuple[str, ...] = ()) -> None:
        self.X = X
        self.columns = Design(X, names, terms)
        self.candidates = self.columns

    def design(self, choice: Ints) -> Design:
        return self.columns.part(np.flatnonzero(choice))

    def largest(self, choice: Ints) -> Floats:
        return self.X


@dataclass(frozen=True)
class Setting:
    """The data and the options that a procedure is bound to.

    A selector chooses among the `candidates`, and allows for the `kept` columns. Its designs leave
    the kept columns out.

    Attributes:
        dataset: The user's data, both as given and as numbers.
        family: The response's family, which supplies the losses, tests and solvers.
        jobs: The number of processes or threads that a selector may use.
        is_kept: A mask of the columns of the coded X that are in every model.
    """

    dataset: "Dataset"
    family: Family
    jobs: int
    is_kept: Bools

    @cached_property
    def candidates(self) -> Design:
        """The columns of the coded X that are not kept."""
        X = self.dataset.data.X
        return X.part(np.flatnonzero(~self.is_kept)) if self.is_kept.any() else X

    @cached_property
    def kept_columns(self) -> Design:
        """The columns of the coded X that are in every model."""
        return self.dataset.data.X.part(np.flatnonzero(self.is_kept))

    @cached_property
    def kept(self) -> Floats:
        """A basis of the kept columns, orthogonal to any intercept, with mean square 1."""
        columns = self.kept_columns
        whitening = self.family.whitening
        if whitening.factors:
            columns = replace(columns, matrix=whitening.centred(columns.matrix))
        # This is Q of the QR factors. A constant or collinear kept column is refused here.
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
        """Return the same setting with only these rows."""
        dataset = self.dataset.take(rows)
        return replace(self, dataset=dataset, family=replace(self.family, data=dataset.data))

    @cached_property
    def free_predictors(self) -> list[str]:
        """The names of the user's columns, or the formula's factors, behind the candidates."""
        encoded = self.dataset.encoded
        predictors = self.dataset.predictors
        # `owners` has the key of each column's term.
        terms = (encoded.terms[owner] for owner in dict.fromkeys(encoded.owners[~self.is_kept]))
        return list(dict.fromkeys(name for term in terms for name in predictors.variables_in(term)))

    def only_predictor(self, selector: str) -> tuple[Floats, str]:
        """Return the values and the name of the only candidate column.

        If there is not exactly one, raise an error that names the `selector`.
        """
        names = self.candidates.names
        if len(names) != 1:
            raise FlowcarveError(
                f"{selector} takes one numeric predictor; X has {len(names)} columns. Choose one, "
                "and drop or keep the others."
            )
        return self.candidates.matrix[:, 0], names[0]

    def folds(self, count: int, shuffle: int | None) -> Folds:
        """Return `count` folds for cross-validation, or raise if the data cannot be so split.

        `shuffle` is a seed. None and False keep the rows in order: False is not read as the seed 0.
        """
        check_whole("folds", count, 2, len(self.dataset.data.y))
        if shuffle is None or (isinstance(shuffle, bool | np.bool_) and not shuffle):
            return self.family.folds(count, None)
        check_whole("shuffle, as a seed,", shuffle, 0, 2**32 - 1)
        return self.family.folds(count, int(shuffle))


@dataclass(frozen=True)
class RowChoice:
    """The outcome of a procedure that drops rows before any term is selected.

    Attributes:
        setting: The setting of the rows that stay.
        recurs: Given responses of the rows that stay, it returns whether each would lead to the
            same rows being dropped.
        noise: The noise of the rows that stay.
        draws: The standard normal draws of any randomisation, at the rows that stay. The choice of
            rows has seen them too.
        dropped: The labels of the dropped rows.
    """

    setting: Setting
    recurs: Callable[[Floats], Bools]
    noise: Noise
    draws: Floats
    dropped: tuple[Any, ...]


@dataclass(frozen=True)
class Defaults:
    """A procedure's own defaults for two options. "auto" and None defer to the general rules."""

    target: str = "auto"
    hybrid: bool | None = None


class Procedure(ABC):
    """The settings that a user gives. Its methods are not public, hence their underscores."""

    _is_users = False  # it runs the user's code, which gets X as given and may repair it
    _chooses_columns = True  # it chooses among the columns of X, and builds none of its own
    _not_with: tuple[str, ...] = ()  # the options that it refuses, spelt as in `Options.given`
    _takes_estimates = False  # it can work from the full model's estimates and covariance alone
    _needs_estimates = False  # it can work from nothing else

    def _defaults(self) -> Defaults:
        """Return the procedure's own defaults for the target and the hybrid."""
        return Defaults()

    def _is_random(self) -> bool:
        """Return whether its selector draws random numbers."""
        return False

    def _choose_rows(self, setting: Setting, rng: Rng) -> RowChoice | None:
        """Return the choice of rows, or None if the procedure drops no rows.

        A procedure that drops rows is then bound to the rows that stay.
        """
        return None

    @abstractmethod
    def _bind(self, setting: Setting) -> Selector:
        """Check the settings, and return the selector for these data."""

    @abstractmethod
    def _event(self) -> str:
        """Return what is conditioned on, as the end of the sentence "We conditioned on ..."."""
