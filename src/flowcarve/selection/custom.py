"""A user's own selection function or estimator as a selector.

The function is a black box, which is called again for each simulated response. A choice is a hash
of what it returned, so equal choices mean equal models. The calls are spread over processes when
that pays. Some scikit-learn estimators also have a surrogate selector: a quicker, batched imitation
whose answers have to be confirmed.

A `Call` is the function together with its data. It calls the function, and turns each answer into a
hash (`key`), a mask of columns (`members`) or a design. An estimator is first wrapped in a `Refit`,
which is a function that fits it afresh to each response.
"""

import copy
import threading
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import joblib
import numpy as np
from sklearn.utils.parallel import Parallel, delayed

from flowcarve.core.arrays import Bools, Floats, Ints, Rng, standardise
from flowcarve.core.errors import FlowcarveError
from flowcarve.core.whitening import Whitening
from flowcarve.data.design import Design
from flowcarve.selection.base import (
    UNREPEATABLE,
    Cost,
    Description,
    Procedure,
    Selector,
    Setting,
    Tuning,
)
from flowcarve.selection.users.calls import Answer, Call
from flowcarve.selection.users.design_arguments import unseen_notes
from flowcarve.selection.users.estimator_parts import built_in_like
from flowcarve.selection.users.estimators import Refit, Stage, answer_for
from flowcarve.selection.users.features import linear_features
from flowcarve.selection.users.largest import largest_model
from flowcarve.selection.users.surrogates import Masks, Net, NetOnLine, surrogate_of

Ask = Callable[[Floats, Ints], list[Any]]  # responses and seeds in, an answer for each out
WORKERS_AFTER = 3.0  # seconds of calls after which starting other processes is worth their imports
ONE_CORE = "The selector does not work the same in other processes, so it runs on one core."
VERIFYING = 2  # responses on which a surrogate must repeat the estimator's numbers
NET_PRECISION = 1e-4  # closer to a boundary, the solver's stopping decides what it selects


@dataclass(frozen=True)
class Custom(Procedure):
    """A function `(X, y)` that returns column indices, names, a mask, or a DataFrame of features.

    With `batch` it takes responses of shape (batch, n) and returns one answer for each. With
    `random` it takes a NumPy Generator as a third argument, and its randomness is averaged over.
    If it has an argument named `weights`, `strata`, `absorb`, `clusters` or `offset`, it gets those
    as an array.
    """

    function: Callable[..., Any]
    batch: bool = False
    random: bool = False
    _is_users = True

    @classmethod
    def _refitting(cls, estimator: Any) -> "Custom":
        """Return the procedure that refits a scikit-learn estimator to each response."""
        return cls(Refit.of(estimator))

    def _is_random(self) -> bool:
        return self.random

    def _bind(self, setting: Setting) -> Selector:
        dataset = setting.dataset
        intercept = setting.family.intercept
        # These are the positions of the kept columns in X as the function gets it.
        kept = frozenset(dataset.encoded.sources[setting.is_kept].tolist())
        # A result tests hypotheses later, by when the user may have changed X or y.
        dataset = replace(dataset, X=copy.copy(dataset.X), y=copy.copy(dataset.y))
        call = Call(self.function, dataset, intercept, self.batch, self.random, kept)
        return BlackBox(call, setting.jobs, setting.family.whitening)

    def _event(self) -> str:
        owner = getattr(self.function, "estimator", self.function)
        name = getattr(owner, "__name__", type(owner).__name__)
        which = f"your selector ({name})" if name.isidentifier() else "your selector"
        return f"{which} choosing these terms"


class BlackBox(Selector):
    """The selector that calls a user's function.

    A choice is a hash of the selected columns, or of the features that the function built. A hash
    cannot be turned back into a model, so `choose` records the observed one, and must be called
    first.

    Attributes:
        calls: The number of responses that have been answered in this process.
        seconds: The time that those took.
        usable: A mask of the columns of the coded X that are candidates. The coded X is the user's
            X as numbers. It is set only if `candidates` is not None.
    """

    is_users_own = True

    def __init__(self, call: Call, jobs: int, whitening: Whitening) -> None:
        self.call = call
        self.jobs = joblib.effective_n_jobs(jobs)
        self.whitening = whitening
        self.random = call.random
        self.calls = 0
        self.seconds = 0.0
        self._workers_checked = False
        self._surrogate: Surrogate | None = None
        self._turn = threading.Lock()  # a surrogate's scans run in threads, which call this one
        function = call.function
        suggestion = built_in_like(function.estimator) if isinstance(function, Refit) else ""
        self.cost = Cost(
            is_batched=call.batch,
            batch_size=64 if call.batch else 1,
            is_slow=True,
            is_thread_safe=False,  # it spreads its calls over processes
            built_in_like=suggestion or Cost.built_in_like,
        )

    def choose(self, y: Floats, rng: Rng) -> Ints:
        """Return the choice for the observed response, and record its design and candidates."""
        self.call, answer = self.call.observe(y, rng.integers(2**62, size=1))
        self._design, self._notes = self.call.design(answer)
        self._find_candidates(answer)
        self._largest: tuple[Floats, list[str]] | None = None
        # A pipeline's first steps that ignore y need only be fitted once. That is not tried if
        # nothing was selected, since they may then have failed for want of a column.
        refit = self.call.function
        if isinstance(refit, Refit) and self._design.names:
            with warnings.catch_warnings(action="ignore"):  # the whole estimator has just warned
                quicker = refit.with_first_steps_done(self.call.dataset.X)
            self.call = replace(self.call, function=quicker)
        self._surrogate = self._imitation()
        return np.array([self.call.key(answer)])

    def surrogate(self) -> Selector | None:
        return self._surrogate

    def _imitation(self) -> "Surrogate | None":
        """Return a surrogate of the estimator, if it has one."""
        refit = self.call.function
        if not isinstance(refit, Refit) or self.call.dataset.data.weights is not None:
            return None
        # The surrogate imitates `rest`, the steps that are refitted, on the data that reach them.
        stage = refit.start or Stage(self.call.dataset.X)
        masks = surrogate_of(refit.rest, stage.values)
        return Surrogate(self, stage, masks) if masks else None

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return np.array(self._answers(self.call.keys, Y, rng))[:, None]

    def members(self, choices: Ints) -> Bools:
        """Return the mask of the candidates in the observed choice, whatever `choices` holds."""
        return self._members

    def membership(self, Y: Floats, rng: Rng) -> Bools:
        members = np.zeros((len(Y), len(self.usable)), dtype=bool)
        varies = np.ptp(Y, axis=1) > 0
        if varies.any():
            members[varies] = self._answers(self.call.memberships, Y[varies], rng)
        return members[:, self.usable]

    def possible(self, columns: int) -> tuple[float, int]:
        return super().possible(columns) if self.candidates else (np.inf, columns)

    def matches(self, Y: Floats, choice: Ints, rng: Rng) -> Bools:
        same = np.ptp(Y, axis=1) > 0  # no selector is asked about a response with one class
        if same.any():
            same[same] = self.select(Y[same], rng)[:, 0] == choice[0]
        return same

    def seconds_a_call(self) -> float:
        """Return the mean time that a response has taken in this process."""
        return self.seconds / max(self.calls, 1)

    def design(self, choice: Ints) -> Design:
        return self._design

    def built(self, choice: Ints, X: Design) -> dict[str, Floats]:
        return linear_features(self._design, self.call.dataset.data.X, X)

    def largest(self, choice: Ints) -> Floats:
        return self._largest_model()[0]

    def dimension(self, choice: Ints) -> int:
        if self._largest_model()[1]:  # some were left out, so its features may span every row
            return len(self.largest(choice))
        return super().dimension(choice)

    def _largest_model(self) -> tuple[Floats, list[str]]:
        """Return the largest model's features and the notes on what it omits, computed once."""
        if not self._largest:
            self._largest = largest_model(self.call, self._design.matrix, self.whitening)
        return self._largest

    def describe(self, choice: Ints) -> Description:
        function = self.call.function
        estimator_notes = function.notes() if isinstance(function, Refit) else []
        notes = self._notes + estimator_notes + unseen_notes(function, self.call.dataset.data)
        return Description(notes, omissions=self._largest_model()[1])

    def check_repeatable(self, y: Floats, choice: Ints, rng: Rng) -> None:
        """Raise if a function that is not declared random answers differently when asked again.

        It is asked about `y` and about shuffles of `y`, on which a random selector wavers most. If
        a surrogate repeats its numbers or its answers, that shows as much as asking again would.
        """
        Y = np.stack([y, *(rng.permutation(y) for _ in range(5))])
        if self._surrogate and self._surrogate.verify(Y[:VERIFYING]):
            return
        first = self.select(Y, rng)
        if self.random:
            return
        again = (each.select(Y, rng) for each in (self.surrogate(), self) if each)
        if first[0] != choice or not any(np.array_equal(first, answers) for answers in again):
            raise FlowcarveError(UNREPEATABLE)

    def _find_candidates(self, answer: Answer) -> None:
        """Set `candidates`, which is None if the function built features or repaired X."""
        X = self.call.dataset.data.X
        encoded = self.call.dataset.encoded
        self.candidates = None
        is_free = ~np.isin(encoded.sources, list(self.call.kept))
        if not encoded.problems and set(self._design.terms) <= set(X.terms):
            self.usable = is_free & standardise(X.matrix, self.call.intercept).any(axis=0)
            self.candidates = X.part(np.flatnonzero(self.usable))
            self._members = self.call.members(answer)[self.usable]

    def _answers(self, ask: Ask, Y: Floats, rng: Rng) -> list[Any]:
        """Return the answer of `ask` for each response, using other processes if that pays."""
        with self._turn:
            return self._answers_in_turn(ask, Y, rng.integers(2**62, size=len(Y)))

    def _answers_in_turn(self, ask: Ask, Y: Floats, seeds: Ints) -> list[Any]:
        start = time.perf_counter()
        expected = self.seconds_a_call() * len(Y)
        worthwhile = len(Y) > 1 and expected > 0.05 and self.seconds + expected > WORKERS_AFTER
        if self.jobs > 1 and not self.call.batch and worthwhile and self._workers_agree(Y, seeds):
            return self._in_workers(ask, Y, seeds)
        answers = ask(Y, seeds)
        self.calls += len(Y)
        self.seconds = self.seconds + time.perf_counter() - start
        self.cost = replace(self.cost, seconds_a_call=self.seconds_a_call())
        return answers

    def _in_workers(self, ask: Ask, Y: Floats, seeds: Ints) -> list[Any]:
        """Return the answer of `ask` for each response, computed in worker processes.

        Each worker has scikit-learn's settings and one thread, as this process has.
        """
        parts = np.array_split(np.arange(len(Y)), min(len(Y), self.jobs))
        with joblib.parallel_config("loky", inner_max_num_threads=1):
            by_worker = Parallel(self.jobs)(delayed(ask)(Y[p], seeds[p]) for p in parts)
        return [answer for answers in by_worker for answer in answers]

    def _workers_agree(self, Y: Floats, seeds: Ints) -> bool:
        """Return whether worker processes make the same choices as this one on a few responses.

        They lack whatever the user set up in this process. If they differ or fail, warn and use one
        core from then on.
        """
        if self._workers_checked:
            return True
        some = np.linspace(0, len(Y) - 1, min(len(Y), 15)).astype(int)
        # The observed response is checked too.
        Y = np.vstack([self.call.dataset.data.y, Y[some]])
        seeds = np.append(seeds[0], seeds[some])
        here = self.call.keys(Y, seeds)
        try:
            self._workers_checked = self._in_workers(self.call.keys, Y, seeds) == here
        except Exception:  # pickling, importing and the function itself each raise their own kinds
            self._workers_checked = False
        if not self._workers_checked:
            self.jobs = 1
            warnings.warn(ONE_CORE, stacklevel=2)
        return self._workers_checked


class Surrogate(Selector):
    """A quick imitation of the `original` selector, whose choices are the same hashes.

    `masks` maps responses to masks over the columns of `stage`, which is the data after those first
    steps of the pipeline that ignore y.
    """

    def __init__(self, original: BlackBox, stage: Stage, masks: Masks) -> None:
        self.original = original
        self.stage = stage
        self.masks = masks
        # By a mask's bytes, these remember its hash and its candidates.
        self._keys: dict[bytes, int] = {}
        self._members: dict[bytes, Bools] = {}
        if isinstance(masks, Net):
            self.cost = Cost(batch_size=masks.at_once, precision=NET_PRECISION, is_rough=True)

    def verify(self, Y: Floats) -> bool:
        """Find out whether this repeats the estimator's numbers for these responses, and say so.

        If it does, then its cross-validation is known to be right, and a scan may interpolate it.
        """
        net = self.masks
        if isinstance(net, Net) and net.repeats_numbers(Y):
            self.is_verified = True
            if net.folds and len(net.ratios) == 1:
                count = net.grid(Y, net.ratios[0]).shape[1]
                self.tuning = Tuning(count, partial(NetOnLine, net, self._members_of))
        return self.is_verified

    def select(self, Y: Floats, rng: Rng) -> Ints:
        return np.array([[self._key(mask)] for mask in self.masks(Y)])

    def membership(self, Y: Floats, rng: Rng) -> Bools:
        return self._members_of(self.masks(Y))

    def _members_of(self, masks: Bools) -> Bools:
        """Return the candidates that each row of `masks` amounts to."""
        # Sorting the rows as bytes is far quicker than as rows.
        packed = np.ascontiguousarray(np.packbits(masks, axis=1))
        contents = packed.view(f"V{packed.shape[1]}").ravel()
        _, firsts, which = np.unique(contents, return_index=True, return_inverse=True)
        for mask in masks[firsts]:
            if mask.tobytes() not in self._members:
                members = self.original.call.members(self._answer(mask))
                self._members[mask.tobytes()] = members[self.original.usable]
        return np.array([self._members[mask.tobytes()] for mask in masks[firsts]])[which]

    def design(self, choice: Ints) -> Design:
        return self.original.design(choice)

    def largest(self, choice: Ints) -> Floats:
        return self.original.largest(choice)

    def _key(self, mask: Bools) -> int:
        """Return the hash that the original selector gives to this mask's columns."""
        content = mask.tobytes()
        if content not in self._keys:
            self._keys[content] = self.original.call.key(self._answer(mask))
        return self._keys[content]

    def _answer(self, mask: Bools) -> Answer:
        """Return the answer that the estimator would give if it selected these columns."""
        call = self.original.call
        return call.read(answer_for(call.dataset.X, [(self.stage, mask)]))
