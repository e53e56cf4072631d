"""Candidates that were not selected, but without which the selected model does not fit.

A selector compares its winners with what it leaves out. Responses drawn from the selected model
give those columns no effect, so if they have one, the selection probability comes out wrong. They
are therefore added to the model that responses are drawn from, and their scores are held at the
observed values, as a linear model's residual is. The target and its base density do not change.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from flowcarve.core.arrays import Floats, batches, project_out, spans, standardise
from flowcarve.solvers.single_fit import LogLikelihood, maximise

LEVEL = 0.05  # of the test of fit. Holding a column needlessly costs some length, and no coverage.
CLEARLY = 0.001  # the level at which a lack of fit that could not be mended is flagged
MOST_COLUMNS = 30  # that are added to the model
BLOCK = 200  # columns whose information is found at once. More are only tested one by one.
RIDGE = 0.16  # on a standardised column, so that a level with no events has a finite fit
SPANNED = 1e-10  # the share of a column's variance that is left, if others span it


@dataclass(frozen=True)
class LeftOut:
    """The unselected columns that are added to the model that responses are drawn from.

    Attributes:
        features: The columns, whitened. Their scores are uncorrelated with the selected model's.
        gap: What they add to the fitted linear predictor.
        matters: Whether they improve the fit by more than chance would.
        unfit: Whether the fit is clearly poor even with them.
    """

    features: Floats
    gap: Floats
    matters: bool
    unfit: bool

    @property
    def count(self) -> int:
        """The number of columns that were added."""
        return int(self.features.shape[1])


def find_left_out(
    observed: LogLikelihood, eta: Floats, selected: Floats, X: Floats, intercept: bool, room: int
) -> LeftOut | None:
    """Return the columns of X that the selected model needs in order to fit, or None.

    The column with the largest score is added, up to `room` times, until the model fits.

    `eta` is the linear predictor of the fit of the whitened columns `selected`.

    If there is no intercept, X may still span the constant, as it does with an indicator for each
    group. The selected model then holds every unselected group at 0, so the constant is always
    added.
    """
    X = standardise(X, intercept)
    added = X[:, :0]
    fitted = eta
    ones = np.ones((len(eta), 1))
    needs_constant = not intercept and spans(X, ones) and not spans(selected, ones)
    while True:
        Z = np.hstack([selected, added])
        column: Floats
        if needs_constant:
            p_value = 0.0
            column = ones
        else:
            p_value, column = _lack_of_fit(observed, fitted, Z, X)
        if p_value > LEVEL or (added.shape[1] >= min(room, MOST_COLUMNS) and not needs_constant):
            break
        new_part = project_out(column, np.linalg.qr(Z)[0])
        more = np.hstack([added, standardise(new_part, False)])
        wider = np.hstack([1e3 * selected, more])  # so scaled, those do not feel the ridge
        beta = maximise(observed, wider, eta, ridge=RIDGE)
        if beta is None:
            break
        added = more
        fitted = eta + wider @ beta
        needs_constant = False
    if not added.size:
        return LeftOut(added, 0 * eta, matters=True, unfit=True) if p_value < CLEARLY else None
    Z = np.hstack([selected, added])
    # Whitening by a triangular root makes each column's score uncorrelated with the earlier ones'.
    root = np.linalg.cholesky(observed.slopes(Z, eta)[1] + SPANNED * np.eye(Z.shape[1]))
    gain = observed.value(fitted) - observed.value(eta)
    return LeftOut(
        features=np.linalg.solve(root, Z.T)[selected.shape[1] :].T,
        gap=fitted - eta,
        matters=bool(special.chdtrc(added.shape[1], max(2 * gain, 0)) < LEVEL),
        unfit=bool(p_value < CLEARLY),
    )


def _lack_of_fit(
    observed: LogLikelihood, eta: Floats, Z: Floats, X: Floats
) -> tuple[float, Floats]:
    """Return a p-value for the fit `eta` of Z against X's columns, and the column most to blame.

    It is the smaller of two score tests' p-values: of the largest score, and of all together.
    """
    sizes = []
    count = 0  # of the columns that Z does not span
    together = 1.0
    for block in batches(X.T, BLOCK):
        scores, correlations = _scores(observed, eta, Z, block.T)
        sizes.append(np.abs(scores))
        count += round(np.trace(correlations))
    if not count:
        return 1.0, X[:, :1]
    if X.shape[1] <= min(BLOCK, len(X) // 2):
        values, axes = np.linalg.eigh(correlations)
        used = values > 1e-6
        chi_squared = ((scores @ axes[:, used]) ** 2 / values[used]).sum()
        together = special.chdtrc(used.sum(), chi_squared)
    all_sizes = np.concatenate(sizes)
    bonferroni = 2 * count * special.ndtr(-all_sizes.max())
    return float(min(bonferroni, together)), X[:, [all_sizes.argmax()]]


def _scores(observed: LogLikelihood, eta: Floats, Z: Floats, X: Floats) -> tuple[Floats, Floats]:
    """Return the standardised scores of X's columns given Z, and their correlations.

    Both are 0 for a column that Z spans.

    A column's score is the log-likelihood's derivative in its coefficient.
    """
    d = Z.shape[1]
    score, information = observed.slopes(np.hstack([Z, X]), eta)
    slopes = np.linalg.lstsq(information[:d, :d], information[:d, d:])[0]
    covariance = information[d:, d:] - information[d:, :d] @ slopes
    variances = covariance.diagonal()
    is_new = variances > SPANNED * np.maximum(information.diagonal()[d:], 1)
    scale = is_new / np.sqrt(np.where(is_new, variances, 1))
    return scale * (score[d:] - score[:d] @ slopes), scale[:, None] * covariance * scale
