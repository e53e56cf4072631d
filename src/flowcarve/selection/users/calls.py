"""Call a user's function, and turn what it returns into a choice and a design.

Once it has been read, an answer is a tuple of positions of X's columns, the `Features` of an
estimator, or a DataFrame that the function built. Its choice, or key, is a hash that is equal for
answers that give the same model. `Y` is a batch of responses, of shape (batch, n), and `seeds` has
a seed for each.

The coded X is the user's X as numbers, with indicators in place of text. `encoded.sources` gives,
for each of its columns, the position of the user's column that it comes from. A `Catalogue`
recognises those columns among returned features, by their values, and gives a `Reading` of how to
report each feature. A design is a matrix with a name and a term for each column.
"""

import copy
import hashlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from sklearn import config_context

from flowcarve.core.arrays import Bools, Floats, Ints
from flowcarve.core.errors import FlowcarveError
from flowcarve.data.dataset import Dataset
from flowcarve.data.design import Design
from flowcarve.data.encoding import encode
from flowcarve.data.frames import in_order_of, is_polars, to_pandas
from flowcarve.selection.users.answers import Columns, as_columns, means_labels
from flowcarve.selection.users.design_arguments import design_arguments
from flowcarve.selection.users.estimators import Refit
from flowcarve.selection.users.features import (
    Catalogue,
    CodeColumn,
    Features,
    Reading,
    code_columns,
    features_with_levels,
    frame_with_levels,
)

Answer: TypeAlias = Columns | Features | pd.DataFrame


@dataclass(frozen=True)
class Call:
    """A user's function bound to one data set. It is all that a worker process is sent.

    Attributes:
        function: The user's function, or a `Refit`, which fits their estimator to each response.
        dataset: The data, whose X the function gets as the user gave it.
        intercept: Whether the model has an intercept.
        batch: Whether the function takes a whole batch of responses at once.
        random: Whether the function takes a random generator as its third argument.
        kept: The columns of X that are in every model, whatever the function returns.
        by_label: Whether the whole numbers that it returns are labels of columns.
    """

    function: Callable[..., Any]
    dataset: Dataset
    intercept: bool
    batch: bool
    random: bool
    kept: frozenset[int] = frozenset()
    by_label: bool = False

    def observe(self, y: Floats, seeds: Ints) -> tuple["Call", Answer]:
        """Return this call with `by_label` settled, and its answer for the observed response."""
        encoded = self.dataset.encoded

        def ask(X: Any) -> Any:
            return self._ask(X, y[None], seeds, observed=True)[0]

        try:
            returned = ask(self.dataset.X)
        except FlowcarveError as error:
            # An unusable column, such as one with missing values, may be why the function failed.
            if encoded.problems:
                problem = next(iter(encoded.problems.values()))
                raise FlowcarveError(f"{problem} {error}") from error
            raise
        call = self
        if not (isinstance(returned, Features | pd.DataFrame) or is_polars(returned, dimensions=2)):
            # This raises if X has an unusable column, which only returned features can repair.
            encoded.clean()
            call = replace(self, by_label=means_labels(returned, self.dataset.X, ask))
        return call, call.read(returned)

    def keys(self, Y: Floats, seeds: Ints) -> list[int]:
        """Return the hash of the function's answer for each response."""
        known: dict[tuple[Any, ...], int] = {}
        return [self._remembered_key(answer, known) for answer in self._ask_quietly(Y, seeds)]

    def memberships(self, Y: Floats, seeds: Ints) -> list[Bools]:
        """Return a mask of the selected columns of the coded X for each response."""
        return [self.members(self.read(answer)) for answer in self._ask_quietly(Y, seeds)]

    def members(self, answer: Answer) -> Bools:
        """Return a mask of the columns of the coded X that an answer contains.

        One level of a factor stands for all its levels.
        """
        if isinstance(answer, pd.DataFrame):
            return np.isin(self.dataset.data.X.terms, self.design(answer)[0].terms)
        columns = self._catalogue.sources_of(answer) if isinstance(answer, Features) else answer
        return np.isin(self.dataset.encoded.sources, columns)

    def built_for(self, Y: Floats, seeds: Ints) -> list[Floats]:
        """Return, for each response, a matrix of the features that the function built."""
        built = []
        no_features = np.empty((Y.shape[1], 0))
        for answer in map(self.read, self._ask_quietly(Y, seeds)):
            if isinstance(answer, pd.DataFrame):
                features = encode(answer).clean().matrix
            else:
                features = answer.values if isinstance(answer, Features) else no_features
            features = features if features.size else no_features
            built.append(features[:, self.is_built(features)])
        return built

    def is_built(self, features: Floats) -> Bools:
        """Return a mask of the features that are neither constants nor columns of X."""
        return np.array([self._catalogue.is_built(f) for f in features.T], dtype=bool)

    def _ask_quietly(self, Y: Floats, seeds: Ints) -> list[Any]:
        """Return the function's raw answers for simulated responses, with warnings silenced.

        Whatever the function warns of, it has already done so on the observed data.
        """
        with warnings.catch_warnings(), config_context(skip_parameter_validation=True):
            warnings.simplefilter("ignore")
            return self._ask(self.dataset.X, Y, seeds, observed=False)

    def _remembered_key(self, answer: Any, known: dict[tuple[Any, ...], int]) -> int:
        """Return the hash of a raw answer, and remember it in `known` if the answer is an array.

        Reading an array can cost more than the function did, and the same few keep coming.
        """
        if not isinstance(answer, np.ndarray) or answer.dtype.hasobject:
            return self.key(self.read(answer))
        content = (answer.dtype, answer.shape, answer.tobytes())
        if content not in known:
            known[content] = self.key(self.read(answer))
        return known[content]

    def key(self, answer: Answer) -> int:
        """Return a hash of the selected columns, or of the features that the function built."""
        if isinstance(answer, Features):
            content = self._catalogue.key(answer)
        elif isinstance(answer, pd.DataFrame):
            answer = answer.iloc[:, np.argsort(answer.columns.astype(str))]
            content = repr(list(answer.columns)).encode() + encode(answer).clean().matrix.tobytes()
        else:
            content = repr(answer).encode()
        # Seven bytes always fit in a signed 64-bit integer, as a choice must.
        return int.from_bytes(hashlib.blake2b(content, digest_size=7).digest(), "little")

    def design(self, answer: Answer) -> tuple[Design, list[str]]:
        """Return the design of the selected terms, and notes on them."""
        dataset = self.dataset
        if isinstance(answer, tuple):
            columns = np.flatnonzero(np.isin(dataset.encoded.sources, answer))
            return dataset.data.X.part(columns), []
        if len(answer.values) != len(dataset.data.y):
            rows = len(answer.values)
            raise FlowcarveError(
                f"The selector's features have {rows} rows, not {len(dataset.data.y)}."
            )
        if isinstance(answer, Features):
            return self._catalogue.design(answer)
        # A function's own names stand, but a name of one of X's columns must mean that column.
        built = encode(answer).clean()
        readings = []
        for name, feature, owner in zip(built.names, built.matrix.T, built.owners, strict=True):
            if name in dataset.data.X.names and np.ptp(feature):
                readings.append(self._catalogue.term(feature, name))
            else:
                readings.append(Reading(name, feature, group=built.terms[owner].name))
        return self._catalogue.design_of(readings, len(answer))

    @cached_property
    def _catalogue(self) -> Catalogue:
        return Catalogue(self.dataset.encoded, self.intercept, self.kept)

    @cached_property
    def _code_columns(self) -> list[CodeColumn]:
        return code_columns(self.dataset)

    def read(self, returned: Any) -> Answer:
        """Return what the function returned as an `Answer`.

        Kept columns are taken out of positions and of frames. A feature that holds a factor's
        numeric codes is replaced by that factor's levels.
        """
        if not isinstance(returned, np.ndarray | list):
            returned = to_pandas(returned)
        if isinstance(returned, Features):
            return features_with_levels(returned, self._code_columns)
        if isinstance(returned, pd.DataFrame):
            frame = self._in_order(returned)
            frame = frame.drop(columns=self._kept_among(frame)) if self.kept else frame
            return frame_with_levels(frame, self._code_columns)
        columns = as_columns(returned, self.dataset.positions, self.by_label)
        return tuple(j for j in columns if j not in self.kept)

    def _in_order(self, features: pd.DataFrame) -> pd.DataFrame:
        """Return features in the order of X's rows. A fresh index, from 0, goes by position."""
        fresh = pd.RangeIndex(len(features))
        if len(features) != len(self.dataset.data.y) or features.index.equals(fresh):
            return features
        return in_order_of(self.dataset.index, features, "the selector's features")

    def _kept_among(self, frame: pd.DataFrame) -> list[Any]:
        """Return the names of the frame's columns that are kept columns of X, unchanged."""
        kept = self._kept_frame
        shared = (name for name in kept.columns if name in frame.columns)
        return [name for name in shared if np.array_equal(frame[name], kept[name])]

    @cached_property
    def _kept_frame(self) -> pd.DataFrame:
        return pd.DataFrame(to_pandas(self.dataset.X)).iloc[:, sorted(self.kept)]

    @cached_property
    def _design_arguments(self) -> dict[str, np.ndarray]:
        """The weights, strata, absorbed factors, clusters and offset that the function takes."""
        return design_arguments(self.function, self.dataset.data)

    def _ask(self, X: Any, Y: Floats, seeds: Ints, observed: bool) -> list[Any]:
        """Return the function's raw answer for each response.

        The function gets copies, so that nothing it changes can reach another call. `observed` says
        that `Y` holds the user's own response. `like_observed` gives any response the form of that
        one, such as a Series of class labels.
        """
        like_observed = self.dataset.like_observed

        def call(response: Any, seed: int) -> Any:
            arguments = {name: values.copy() for name, values in self._design_arguments.items()}
            if self.random:
                return self.function(
                    copy.copy(X), response, np.random.default_rng(seed), **arguments
                )
            if observed and isinstance(self.function, Refit):
                return self.function(copy.copy(X), response, named=True, **arguments)
            return self.function(copy.copy(X), response, **arguments)

        try:
            if self.batch:
                answers = list(call(self.dataset.all_like_observed(Y), seeds[0]))
            else:
                answers = [call(like_observed(y), seed) for y, seed in zip(Y, seeds, strict=True)]
        except FlowcarveError:
            raise
        except Exception as error:
            which = "your data" if observed else "a simulated response; it must answer for any y"
            raise FlowcarveError(
                f"The selector raised {type(error).__name__} ({error}) on {which}."
            ) from error
        if len(answers) != len(Y):
            raise FlowcarveError(
                f"The batch selector gave {len(answers)} answers for {len(Y)} responses. Return "
                "one answer for each."
            )
        return answers
