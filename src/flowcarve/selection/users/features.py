"""Identify the features that a user's selector returned, by their values.

A feature f is the user's column x if f = a x + b, and it is then reported as x, in x's units.
Anything else is a term of its own, and is said to be built. Names are only hints, since a
transformation such as a logarithm can keep a column's name. `Catalogue` does this matching.

The coded X is the user's X as numbers. There, a text column has an indicator for each of its levels
but one, which is the reference. An `Encoded` holds that matrix and the origin of each column. A
`Design` is a matrix with a name and a term for each column.

`linear_features` computes built features at new rows, where they are linear in the coded X.

A selector sees the user's own numbers, even in a column of codes such as zip codes, and may rescale
them. A slope along codes means nothing, so picking such a column counts as picking that factor's
levels. `CodeColumn` and the functions after it make that replacement.
"""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from flowcarve.core.arrays import Bools, Floats, standardise
from flowcarve.data.dataset import Dataset
from flowcarve.data.design import Design
from flowcarve.data.encoding import Encoded
from flowcarve.models.residuals import FEWEST_DEGREES_OF_FREEDOM

TOLERANCE = 1e-4  # of a feature's spread; a scaler in single precision stays within it
EXACT = 1e-6  # of a feature's spread; within it, the feature counts as linear in X
MOST_REMEMBERED = 100_000  # the limit on the number of features whose keys are cached
# The name of a feature that the selector gave no name, such as "feature 3".
UNNAMED = "feature {}"
REMARKS = {
    "built": "Built by the selector, and in the units that it gave them: {}.",
    "filled": "The selector filled in missing values of {}; these are treated as observed.",
}


@dataclass(frozen=True)
class Features:
    """The columns that reach an estimator's final model.

    Attributes:
        values: The columns, of shape (rows, features).
        names: The name of each, if the estimator was fitted to the observed response. For a
            simulated response it is empty, since those features are never reported.
    """

    values: Floats
    names: Sequence[str]


@dataclass(frozen=True)
class Match:
    """A match of a feature to the catalogue's column at `index`: f = slope * (column + shift)."""

    index: int
    slope: float
    shift: float


@dataclass(frozen=True)
class Reading:
    """How one feature is reported.

    Attributes:
        name: The name to report.
        values: Its values, in the column's own units if it matches one.
        index: Its column in the catalogue, if it has one.
        remark: A key of `REMARKS` if it is not simply one of the user's columns.
        group: The name of its factor, if it is an indicator that the selector built.
    """

    name: str
    values: Floats
    index: int | None = None
    remark: str = ""
    group: str = ""


class Catalogue:
    """The user's columns, and the indicators of the reference levels, to look features up in.

    Attributes:
        kept: The positions in the user's X of the kept columns. Features that match them are
            passed over.
        columns: The coded X, and then the indicator of each text column's reference level.
        sources: For each of `columns`, the position of the column of the user's X that it comes
            from. `encoded.text_columns` and `encoded.known` go by these positions.
        owners: For each of `columns`, the key of its term in `encoded.terms`. It differs from the
            source only if the selector is given X already coded, as with a formula. Then each
            indicator of a factor is a source of its own, but they all have one owner.
        gappy: The positions of those `columns` that have missing values, where they hold their
            mean. `encoded.known` has a mask of the rows that are not missing.
    """

    def __init__(
        self, encoded: Encoded, intercept: bool, kept: frozenset[int] = frozenset()
    ) -> None:
        self.encoded = encoded
        self.intercept = intercept
        self.kept = kept
        text = encoded.text_columns
        references = [1 - encoded.matrix[:, encoded.sources == j].sum(axis=1) for j in text]
        self.columns = np.column_stack([encoded.matrix, *references]) if text else encoded.matrix
        self.names = [*encoded.names, *(f"{c.name}[{c.reference}]" for c in text.values())]
        self.sources = [*encoded.sources.tolist(), *text]
        self.owners = [*encoded.owners.tolist(), *text]
        self.kept_keys = {b"column %d" % k for k, j in enumerate(self.sources) if j in kept}
        self.spreads = self.columns.std(axis=0)
        self.gappy = [k for k, source in enumerate(self.sources) if source in encoded.known]
        self._keys: dict[bytes, bytes] = {}

    def key(self, features: Features) -> bytes:
        """Return a key that is equal for sets of features that make the same terms.

        The order of the features does not matter, nor does the scale of the user's columns.
        """
        keys = {self._key(f) for f in features.values.T if not self._adds_nothing(f)}
        return b",".join(sorted(keys - self.kept_keys))

    def sources_of(self, features: Features) -> tuple[int, ...]:
        """Return the positions of the user's columns that are among the features."""
        # Partitioning b"column 3" gives (b"", b"column ", b"3"). A hash leaves the last two empty.
        keys = (
            self._key(f).partition(b"column ")
            for f in features.values.T
            if not self._adds_nothing(f)
        )
        return tuple(self.sources[int(index)] for _, is_column, index in keys if is_column)

    def design(self, features: Features) -> tuple[Design, list[str]]:
        """Return the features' design, and notes on any that are not simply columns of X."""
        terms: dict[object, Reading] = {}
        for f, hint in zip(features.values.T, features.names, strict=True):
            if not self._adds_nothing(f):
                term = self.term(f, hint)
                # Features with the same source and key are reported once. That merges a repeated
                # feature, and also sex[F] with sex[M], since beside an intercept they share a key.
                source = None if term.index is None else self.sources[term.index]
                terms.setdefault((source, self._key(f)), term)
        readings = list(terms.values())
        # If every feature matches a column, report them in the order of the user's X.
        if all(term.index is not None for term in readings):
            readings.sort(key=lambda term: self.sources[term.index or 0])
        return self.design_of(readings, len(features.values))

    def design_of(self, terms: list[Reading], rows: int) -> tuple[Design, list[str]]:
        """Return the design of these readings, and the notes that their remarks call for.

        Kept columns are left out, and a repeated name gets a number.
        """
        names: list[str] = []
        # `shown` has the readings that are not left out, and `groups` has the term of each.
        groups = []
        shown = []
        for term in terms:
            name = f"{term.name} #{len(names) + 1}" if term.name in names else term.name
            group = term.group if name == term.name else ""
            if term.index is not None and term.remark != "built":
                if self.sources[term.index] in self.kept:
                    continue
                group = self.encoded.terms[self.owners[term.index]].name
            names.append(name)
            groups.append(group or name)
            shown.append(term)
        notes = []
        for remark, text in REMARKS.items():
            listed = [n for n, t in zip(names, shown, strict=True) if t.remark == remark]
            if listed:
                notes.append(text.format(", ".join(listed)))
        matrix = np.column_stack([np.empty((rows, 0)), *(term.values for term in shown)])
        return Design(matrix, tuple(names), tuple(groups)), notes

    def term(self, f: Floats, hint: str) -> Reading:
        """Return how to report the feature `f`, whose name from the selector is `hint`."""
        matches = self._matches(f)
        if not matches:
            return Reading(self._own_name(f, hint), f, remark="built")
        # A feature can match several columns. One whose name ends the hint is preferred, which
        # tells duplicate columns apart. A text column with two levels also gives two matches, since
        # sex[F] = 1 - sex[M]. If the hint is a name of the selector's own, such as "sex_F", it is
        # the name reported, so the indicator with the positive slope is taken. Otherwise the first
        # match is taken, which is the indicator that the coded X has.
        named = not self._needs_name(hint)
        match = max(
            matches, key=lambda m: (hint.endswith(self.names[m.index]), named and m.slope > 0)
        )
        k = match.index
        name = self.names[k]
        column = self.columns[:, k]
        if self.sources[k] in self.encoded.text_columns and named:
            name = hint
        if self._shifted(match):
            return Reading(f"{name} (shifted)", f / match.slope, k, "built")
        if k in self.gappy:
            known = self.encoded.known[self.sources[k]]
            filled = np.where(known, column, f / match.slope - match.shift)
            return Reading(name, filled, k, "filled")
        return Reading(name, column, k)

    def is_built(self, f: Floats) -> bool:
        """Return whether a feature is anything but a constant or one of the user's columns."""
        return not self._adds_nothing(f) and all(map(self._shifted, self._matches(f)))

    def _adds_nothing(self, f: Floats) -> bool:
        """Return whether a feature adds nothing: it is 0, or a constant beside the intercept."""
        return bool(np.ptp(f) == 0 and (self.intercept or f[0] == 0))

    def _key(self, f: Floats) -> bytes:
        """Return b"column k" for a feature that is column k, or else a hash of its values."""
        digest = hashlib.blake2b(f.tobytes(), digest_size=8).hexdigest().encode()
        if digest not in self._keys:
            if len(self._keys) > MOST_REMEMBERED:  # features built from y never come again
                self._keys.clear()
            # Two ways of filling in missing values make two models, so those go by their values.
            complete = [m for m in self._matches(f) if m.index not in self.gappy]
            unshifted = [m for m in complete if not self._shifted(m)]
            self._keys[digest] = b"column %d" % unshifted[0].index if unshifted else digest
        return self._keys[digest]

    def _shifted(self, match: Match) -> bool:
        """Return whether a match adds a constant, in a model with no intercept to absorb it."""
        return not self.intercept and abs(match.shift) > TOLERANCE * self.spreads[match.index]

    def _known(self, k: int) -> Bools | slice:
        """Return an index of the rows in which column `k` is not missing."""
        return self.encoded.known.get(self.sources[k], slice(None))

    def _matches(self, f: Floats) -> list[Match]:
        """Return the matches of the columns that fit `f` best, if any fits. Only duplicates tie."""
        covariances = np.abs(standardise(f[:, None])[:, 0] @ self.columns) / len(f)
        # Only columns whose correlation with f is above 0.99 in size are fitted. One with missing
        # values is always fitted, since the selector may have filled them in differently.
        near = np.flatnonzero(covariances > 0.99 * self.spreads)
        fits = []
        for k in sorted({*near.tolist(), *self.gappy}):
            rows = self._known(k)
            x = self.columns[rows, k]
            known = f[rows]
            if np.ptp(x) > 0 and np.ptp(known) > 0:
                dx = x - x.mean()
                df = known - known.mean()
                slope = dx @ df / (dx @ dx)
                error = np.abs(df - slope * dx).max() / df.std()
                if error < TOLERANCE:
                    shift = known.mean() / slope - x.mean()
                    fits.append((error, Match(k, slope, shift)))
        least = min((error for error, _ in fits), default=0)
        return [match for error, match in fits if error <= 2 * least + 1e-10]

    def _needs_name(self, hint: str) -> bool:
        """Return whether a hint cannot name a built feature, being a column's name or a number."""
        taken = hint in [*self.names, *(text.name for text in self.encoded.text_columns.values())]
        return taken or bool(re.fullmatch(UNNAMED.format(r"\d+"), hint))

    def _own_name(self, f: Floats, hint: str) -> str:
        """Return a name for a built feature that cannot be mistaken for a column of X."""
        if not self._needs_name(hint):
            return hint
        if not re.fullmatch(UNNAMED.format(r"\d+"), hint):
            return f"{hint} (transformed)"
        # With no name to go by, look for a column that it rises or falls with.
        for name, x in zip(self.names, self.columns.T, strict=True):
            order = np.argsort(x)
            steps = np.diff(f[order])
            ties = np.diff(x[order]) == 0
            if ((steps >= 0).all() or (steps <= 0).all()) and not steps[ties].any():
                return f"{name} (transformed)"
        return hint


def linear_features(features: Design, old: Design, new: Design) -> dict[str, Floats]:
    """Return, by name, the values at the `new` rows of built features that are linear in X.

    `old` is the coded X at which the `features` were observed. Indicators and principal components
    are linear in it. Any other feature is left out.
    """
    built = [j for j, name in enumerate(features.names) if name not in old.names]
    varies = np.ptp(old.matrix, axis=0) > 0
    # With so many columns, X would fit any feature.
    if not built or varies.sum() + FEWEST_DEGREES_OF_FREEDOM >= len(old.matrix):
        return {}
    X = old.matrix[:, varies]
    F = features.matrix[:, built]
    # The old and the new rows are both standardised by the old rows' means and spreads.
    before = (X - X.mean(axis=0)) / X.std(axis=0)
    after = (new.matrix[:, varies] - X.mean(axis=0)) / X.std(axis=0)
    weights = np.linalg.lstsq(before, F - F.mean(axis=0))[0]
    at_new_rows = {}
    for j, f, w in zip(built, F.T, weights.T, strict=True):
        if np.abs(f - f.mean() - before @ w).max() <= EXACT * f.std():
            used = np.abs(w) > EXACT * f.std()
            at_new_rows[features.names[j]] = f.mean() + after[:, used] @ w[used]
    return at_new_rows


@dataclass(frozen=True)
class CodeColumn:
    """A column of the user's whose numbers are codes for the levels of a factor.

    Attributes:
        codes: The numbers, standardised.
        levels: The level of each row.
        indicators: The factor's columns in the coded X.
    """

    codes: Floats
    levels: pd.Series
    indicators: Design

    def is_among(self, features: Floats) -> np.ndarray:
        """Return a mask of the features that are these codes, shifted or rescaled."""
        return np.abs(self.codes @ standardise(features)) / len(features) > 1 - TOLERANCE**2


def code_columns(dataset: Dataset) -> list[CodeColumn]:
    """Return the complete, numeric columns of codes that have more than one indicator."""
    X = dataset.data.X
    predictors = dataset.predictors
    columns = []
    for name in predictors.codes:
        codes = predictors.numbers(name)
        indicators = np.flatnonzero(np.array(X.terms) == name)
        if types.is_numeric_dtype(codes) and not codes.hasnans and len(indicators) > 1:
            scores = standardise(codes.to_numpy(float)[:, None])[:, 0]
            columns.append(CodeColumn(scores, predictors.column(name), X.part(indicators)))
    return columns


def features_with_levels(features: Features, columns: list[CodeColumn]) -> Features:
    """Return the features with a factor's indicators in place of its codes."""
    for column in columns:
        values = features.values
        names = features.names
        if len(values) != len(column.codes):
            continue
        is_code = column.is_among(values)
        if is_code.any():
            others = [name for name, drops in zip(names, is_code, strict=False) if not drops]
            features = Features(
                np.hstack([values[:, ~is_code], column.indicators.matrix]),
                [*others, *column.indicators.names] if len(names) else [],
            )
    return features


def frame_with_levels(frame: pd.DataFrame, columns: list[CodeColumn]) -> pd.DataFrame:
    """Return the frame with a factor's levels in place of its codes, under its own name."""
    for column in columns:
        name = column.levels.name
        if name in frame and len(frame) == len(column.codes) and frame.columns.is_unique:
            values = pd.to_numeric(frame[name], errors="coerce").to_numpy(float, na_value=np.nan)
            if column.is_among(np.nan_to_num(values)[:, None])[0]:
                frame = frame.assign(**{name: column.levels.array})
    return frame
