"""A user's own selection function, called once for each response."""

import hashlib
import pickle
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import joblib
import numpy as np
import pandas as pd
from sklearn import config_context

from flowcarve.arrays import Bools, Floats, Ints, Rng
from flowcarve.data.inputs import Inputs, encode
from flowcarve.errors import FlowcarveError
from flowcarve.selection.base import UNREPEATABLE, Design, Selector

WORKERS_AFTER = 3.0  # seconds of calls after which starting other processes is worth their imports
Columns = tuple[int, ...]


@dataclass(frozen=True)
class Call:
    """One function on one data set. Workers get this, and nothing else."""

    function: Callable[..., Any]
    inputs: Inputs
    batch: bool
    random: bool

    def __call__(
        self, Y: Floats, seeds: Ints, observed: bool = False
    ) -> list[Columns | pd.DataFrame]:
        """The function gets copies, so that nothing it changes can reach another call."""
        try:
            if self.batch:
                extra = [np.random.default_rng(seeds[0])] * self.random
                answers = list(
                    self.function(
                        self.inputs.X.copy(),
                        np.stack([np.asarray(self.inputs.dress(y)) for y in Y]),
                        *extra,
                    )
                )
            else:
                answers = [
                    self.function(
                        self.inputs.X.copy(),
                        self.inputs.dress(y),
                        *([np.random.default_rng(seed)] if self.random else []),
                    )
                    for y, seed in zip(Y, seeds, strict=True)
                ]
        except FlowcarveError:
            raise
        except Exception as error:
            which = "your data" if observed else "a simulated response; it must answer for any y"
            raise FlowcarveError(
                f"The selector raised {type(error).__name__} ({error}) on {which}."
            ) from error
        if len(answers) != len(Y):
            raise FlowcarveError(
                f"The batch selector gave {len(answers)} answers for {len(Y)} responses."
            )
        return [a if isinstance(a, pd.DataFrame) else as_columns(a, self.inputs) for a in answers]

    def keys(self, Y: Floats, seeds: Ints) -> list[int]:
        # Whatever the function warns of, it has already done so on the observed data.
        with warnings.catch_warnings(), config_context(skip_parameter_validation=True):
            warnings.simplefilter("ignore")
            return [_key(answer) for answer in self(Y, seeds)]


class BlackBox(Selector):
    """A choice is a hash of the selected columns, or of the features that the function built."""

    costly = True

    def __init__(self, call: Call, jobs: int) -> None:
        self.call, self.jobs = call, joblib.effective_n_jobs(jobs)
        self.batched, self.random = call.batch, call.random
        self.at_once = 64 if call.batch else 1
        self.calls, self.seconds = 0, 0.0
        self._observed: Columns | pd.DataFrame = ()

    def choose(self, y: Floats, rng: Rng) -> Ints:
        self._observed = self.call(y[None], rng.integers(2**62, size=1), observed=True)[0]
        return np.array([_key(self._observed)])

    def select(self, Y: Floats, rng: Rng) -> Ints:
        seeds, start = rng.integers(2**62, size=len(Y)), time.perf_counter()
        each = self.seconds_a_call()
        if (
            self.jobs > 1
            and not self.batched
            and each * len(Y) > 0.05
            and self.seconds + each * len(Y) > WORKERS_AFTER
        ):
            parts = np.array_split(np.arange(len(Y)), min(len(Y), self.jobs))
            try:
                found = joblib.Parallel(self.jobs)(
                    joblib.delayed(self.call.keys)(Y[part], seeds[part]) for part in parts
                )
                return np.concatenate(found)[:, None]
            except pickle.PicklingError:
                warnings.warn(
                    "The selector cannot be sent to other processes, so it runs on one core.",
                    stacklevel=2,
                )
                self.jobs = 1
        keys = self.call.keys(Y, seeds)
        self.calls, self.seconds = self.calls + len(Y), self.seconds + time.perf_counter() - start
        return np.array(keys)[:, None]

    def matches(self, Y: Floats, choice: Ints, rng: Rng) -> Bools:
        found = np.ptp(Y, axis=1) > 0  # no selector is asked about a response with one class
        if found.any():
            found[found] = self.select(Y[found], rng)[:, 0] == choice[0]
        return np.asarray(found)

    def seconds_a_call(self) -> float:
        return self.seconds / max(self.calls, 1)

    def design(self, choice: Ints) -> Design:
        inputs = self.call.inputs
        if isinstance(self._observed, pd.DataFrame):
            if len(self._observed) != len(inputs.y):
                raise FlowcarveError(
                    f"The selector's features have {len(self._observed)} rows, not {len(inputs.y)}."
                )
            return Design(*encode(self._observed)[:2])
        kept = np.flatnonzero(np.isin(inputs.sources, self._observed))
        return Design(inputs.matrix[:, kept], tuple(inputs.names[j] for j in kept))

    def largest(self, choice: Ints) -> Floats:
        return np.hstack([self.call.inputs.matrix, self.design(choice).matrix])

    def check_repeatable(self, y: Floats, choice: Ints, rng: Rng) -> None:
        """Ask again, about y and about shuffles of it, on which a random selector wavers most."""
        Y = np.stack([y, *(rng.permutation(y) for _ in range(5))])
        first = self.select(Y, rng)
        if not self.random and (first[0] != choice or (first != self.select(Y, rng)).any()):
            raise FlowcarveError(UNREPEATABLE)


def _key(answer: Columns | pd.DataFrame) -> int:
    if isinstance(answer, pd.DataFrame):
        answer = answer.iloc[:, np.argsort(answer.columns.astype(str))]
        content = repr(list(answer.columns)).encode() + encode(answer)[0].tobytes()
    else:
        content = repr(answer).encode()
    return int.from_bytes(hashlib.blake2b(content, digest_size=7).digest(), "little")


def as_columns(answer: Any, inputs: Inputs) -> Columns:
    """Positions in the user's X, from indices, names or a mask."""
    labels, count = inputs.labels, len(inputs.labels)
    if isinstance(answer, tuple) and len(answer) == 1:
        answer = answer[0]  # as np.where and np.nonzero return
    if isinstance(answer, pd.Series) and answer.dtype == bool and set(answer.index) == set(labels):
        answer = answer[list(labels)]
    values = np.atleast_1d(
        np.asarray(list(answer) if isinstance(answer, set | frozenset) else answer)
    )
    kind = values.dtype.kind
    if not values.size:
        return ()
    if answer is None or values.ndim != 1 or kind not in "biuUO":
        raise FlowcarveError(
            f"The selector returned {str(answer)[:60]!r}. It must return column indices, column "
            "names, a boolean mask, or a DataFrame of its own features."
        )
    if kind == "b" or (kind in "iu" and len(values) == count > 2 and set(values) <= {0, 1}):
        if len(values) != count:
            raise FlowcarveError(
                f"The selector's mask has {len(values)} entries; X has {count} columns."
            )
        return tuple(np.flatnonzero(values).tolist())
    if kind in "UO" or isinstance(answer, pd.Index):
        if unknown := [value for value in values.tolist() if value not in labels]:
            raise FlowcarveError(
                f"The selector returned {unknown[0]!r}, which is not a column of X."
            )
        return tuple(sorted({labels[value] for value in values.tolist()}))
    if values.min() < 0 or values.max() >= count:
        raise FlowcarveError(
            f"The selector returned indices {values.min()} to {values.max()}; X has {count} "
            "columns."
        )
    if count == 2 == len(values) and values[0] == values[1]:
        raise FlowcarveError(
            f"The selector returned {values.tolist()}. If that is a mask, make it boolean."
        )
    return tuple(sorted(set(values.tolist())))
