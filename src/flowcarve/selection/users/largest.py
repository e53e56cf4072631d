"""The largest model, whose residuals estimate the noise, for a selector that builds features.

The features that the selector returned were chosen for fitting y, so their residuals are too small
to estimate the noise. The selector is therefore run on shuffles of y too. If it keeps building the
same few features, the largest model has them all. Otherwise it has those that stand out from what
the shuffles gave.

A feature is built if it is neither constant nor a column of X. A `Call` is the user's function with
its data, and a `Refit` is such a function made from a scikit-learn estimator. Here whitening is
that of least squares: it multiplies each row by the root of its weight, and removes any absorbed
effects.
"""

from collections.abc import Iterator

import numpy as np

from flowcarve.core.arrays import Floats, less_mean, project_out, standardise, stream
from flowcarve.core.whitening import Whitening
from flowcarve.models.residuals import FEWEST_DEGREES_OF_FREEDOM, Residuals
from flowcarve.selection.users.calls import Call
from flowcarve.selection.users.estimators import Refit

SHUFFLES = 30
SPANNED = 1e-7  # what is left of a standardised feature that adds nothing
ONLY_CLEAR = (
    "The selector chooses among many features of its own, so the largest model has X and only the "
    "{} of them with a clear effect. Weaker effects count as noise, and lengthen the intervals."
)


def largest_model(call: Call, selected: Floats, whitening: Whitening) -> tuple[Floats, list[str]]:
    """Return the largest model's features, and a note if it lacks some of the `selected` ones."""
    is_built = call.is_built(selected)
    response = call.dataset.data.response
    y = response.values
    # Whether to centre here. With weights or absorbed effects, whitening removes the intercept.
    intercept = whitening.intercept and whitening.is_plain
    # These columns are in the largest model whatever the shuffles give.
    fixed = np.hstack([call.dataset.data.X.matrix, selected[:, ~is_built]])
    if not is_built.any():
        return fixed, []

    def weighted(y: Floats) -> Floats:
        """Return y times the roots of any weights. A linear response is weighted already."""
        return y if whitening.roots is None or response.scales is not None else whitening.roots * y

    # A pipeline's first steps may make features without y, and those are fixed too.
    if isinstance(call.function, Refit):
        fixed = np.hstack([fixed, call.function.prepared(len(y))])
    # The base model is the fit of the fixed columns, or of no columns if those leave too few
    # degrees of freedom. Built features are judged by what they add to it.
    base = Residuals.of(fixed, weighted(y), whitening)
    if base.degrees_of_freedom < 2 * FEWEST_DEGREES_OF_FREEDOM:
        base = Residuals.of(fixed[:, :0], weighted(y), whitening)

    def beyond_base(features: Floats) -> Floats:
        """Return the features, whitened and standardised, less what the base model explains."""
        return project_out(standardise(whitening.columns(features), intercept), base.basis)

    built = selected[:, is_built]
    # Features that the base model spans cannot shrink its residuals.
    if not _rank(beyond_base(built)):
        return np.hstack([fixed, built]), []
    rng = stream("largest")
    Y = np.stack([rng.permutation(y) for _ in range(SHUFFLES)])
    # The second argument is a seed for each shuffle, which only a random selector uses.
    built_by_shuffle = call.built_for(Y, rng.integers(2**62, size=SHUFFLES))
    early = np.hstack([built, *built_by_shuffle[: SHUFFLES // 2]])
    every = np.hstack([built, *built_by_shuffle])
    # If the later shuffles add no new direction, the selector keeps building the same features.
    if _rank(beyond_base(early)) == _rank(beyond_base(every)) <= base.degrees_of_freedom / 2:
        return np.hstack([fixed, _distinct(every)]), []

    def eliminated(features: Floats, y: Floats) -> Iterator[tuple[Floats, float]]:
        """Yield the features left at each step of backward elimination, and their least t^2."""
        rest = project_out(whitening.rest(less_mean(weighted(y), intercept)), base.basis)
        while features.size:
            strengths = _t_squared(beyond_base(features), rest, base.degrees_of_freedom)
            yield features, strengths.min()
            features = np.delete(features, strengths.argmin(), axis=1)

    # `by_chance` is the greatest t^2 that the weakest feature reaches, at any step for any shuffle.
    # The clear features are the first set, for the observed y, whose weakest feature exceeds that.
    shuffled = (t for pair in zip(built_by_shuffle, Y, strict=True) for _, t in eliminated(*pair))
    by_chance = max(shuffled, default=0)
    clear = next((kept for kept, t in eliminated(built, y) if t > by_chance), built[:, :0])
    notes = [ONLY_CLEAR.format(clear.shape[1])] if clear.shape != built.shape else []
    return np.hstack([fixed, clear]), notes


def _rank(Z: Floats) -> int:
    """Return the rank of standardised features, ignoring directions below `SPANNED`."""
    return int(np.linalg.matrix_rank(Z, SPANNED * np.sqrt(len(Z)))) if Z.size else 0


def _distinct(Z: Floats) -> Floats:
    """Return the columns of Z without exact duplicates."""
    return np.column_stack(list({z.tobytes(): z for z in Z.T}.values()))


def _t_squared(Z: Floats, y: Floats, degrees_of_freedom: int) -> Floats:
    """Return the squared t statistic of each column of Z in the regression of y on them all.

    A slight ridge makes it 0 for a column that the others span.
    """
    inverse = np.linalg.inv(Z.T @ Z + SPANNED * len(Z) * np.eye(Z.shape[1]))
    beta = inverse @ (Z.T @ y)
    variance = ((y - Z @ beta) ** 2).sum() / max(degrees_of_freedom - Z.shape[1], 1)
    return np.asarray(beta**2 / inverse.diagonal() / max(variance, 1e-300))
