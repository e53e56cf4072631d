"""The maximum-likelihood fit of the selected terms, or an error that says why there is none.

The fit is made on an orthogonal basis of the columns, and kept in the whitened coordinates of
`models.base`. Throughout, eta is a linear predictor, with one entry for each row.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flowcarve.core.arrays import Bools, Floats, independent, standardise, with_intercept
from flowcarve.core.errors import FlowcarveError, SeparationError
from flowcarve.data.design import Design, factorise
from flowcarve.solvers.likelihood import FEW_EVENTS, Observed, best_predictor
from flowcarve.solvers.single_fit import LogLikelihood, maximise

FEWEST_EVENTS = 2  # for each column. With fewer, the fit is refused.
EVENTS_A_COLUMN = 3  # the fewest in a useful model
FLAT = 1e-6  # the information on a standardised column at which its estimate counts as infinite
TINY_RIDGE = 1e-7  # it stops a fit whose estimate is infinite near its limit
NO_INFORMATION = 1e-3  # on a standardised column, at a fit with that ridge
TOO_FEW = (
    "there are only {:g} events for {} columns, so the answers are rough: use more rows or fewer "
    "terms"
)


@dataclass(frozen=True)
class Quasi:
    """A log-likelihood divided by the factor by which it understates the variance."""

    plain: LogLikelihood
    factor: float

    def value(self, eta: Floats) -> float:
        """Return the scaled log-likelihood at `eta`."""
        return self.plain.value(eta) / self.factor

    def slopes(self, Z: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """Return the scaled score and information for the columns of Z, at `eta`."""
        score, information = self.plain.slopes(Z, eta)
        return score / self.factor, information / self.factor


@dataclass(frozen=True)
class Estimate:
    """A maximum-likelihood fit, in whitened coordinates.

    Attributes:
        observed: The log-likelihood of the observed response.
        y: The observed response.
        events: The number of events, which limits how many columns can be fitted. They are the
            uncensored times, the total count, or the outcomes of the rarer class.
        names: The names of the columns, without any intercept.
        centred: Whether there is an intercept, or a baseline hazard in its place.
        theta: The estimated coefficients, with any intercept first.
        root: The upper triangular R, such that R'R is the information at the estimate.
        eta: The fitted linear predictor.
        features: The whitened columns. At a whitened parameter c, the linear predictor is `eta +
            features @ c`.
        limit: A fixed part of `eta`, which stands in for columns whose estimates are infinite. It
            is far from 0 in the rows that they separate, and 0 in the others.
    """

    observed: LogLikelihood
    y: Floats
    events: float
    names: tuple[str, ...]
    centred: bool
    theta: Floats
    root: Floats
    eta: Floats
    features: Floats
    limit: Floats | float = 0.0

    @classmethod
    def at(
        cls,
        beta: Floats,
        Z: Floats,
        R: Floats,
        observed: LogLikelihood,
        y: Floats,
        design: Design,
        events: float,
        centred: bool,
    ) -> "Estimate":
        """Return the fit whose maximum is at `beta`, on the basis Z. The model's columns are Z @ R.

        The signs of the basis fix those of the whitened coordinates, and so every random draw.
        """
        eta = design.limit + Z @ beta
        # `slopes` returns the score and the information, so half' half is the information for Z.
        half = np.linalg.cholesky(observed.slopes(Z, eta)[1]).T
        theta = np.linalg.solve(R, beta)
        features = np.asfortranarray(Z @ np.linalg.inv(half))  # as the kernels read it
        root = half @ R
        return cls(
            observed, y, events, design.names, centred, theta, root, eta, features, design.limit
        )

    @cached_property
    def peak(self) -> float:
        """The log-likelihood at the estimate."""
        return self.observed.value(self.eta)

    def inflated(self, factor: float) -> "Estimate":
        """Return the same fit, with `factor` times the variance."""
        if factor == 1:  # spare each line a copy of the features
            return self
        root = self.root / factor**0.5
        features = self.features * factor**0.5
        return replace(self, observed=Quasi(self.observed, factor), root=root, features=features)

    def too_few_events(self, tested: int) -> list[str]:
        """Return a list with a warning if the events are few, and otherwise an empty one.

        `tested` columns are targets. A column that is only adjusted for needs fewer events.
        """
        count = len(self.names)
        is_few = self.events < max(FEW_EVENTS * tested, EVENTS_A_COLUMN * count)
        return [TOO_FEW.format(self.events, count)] if is_few else []


def estimate(
    observed: Observed, design: Design, events: float, centre: bool, intercept: bool, why: str
) -> Estimate:
    """Return the maximum-likelihood fit of the design, or raise an error if there is none.

    `centre` and `intercept` differ for a Cox model, whose columns are centred with no intercept.
    `why` is the clause of the error that explains an infinite estimate.
    """
    if events < FEWEST_EVENTS * len(design.names):
        raise FlowcarveError(
            f"There are too few events for the selected terms: {events:g}, where "
            f"{_listed(design.names)} need {FEWEST_EVENTS} for each column. Select fewer terms."
        )
    basis, R = factorise(design, centre)
    scale = np.sqrt(len(observed.y))
    Z = with_intercept(scale * basis, intercept)
    R = R / scale
    if intercept:
        # The basis is centred, so the intercept's column supplies each column's mean.
        intercept_row = np.append(1, design.matrix.mean(axis=0))
        R = np.vstack([intercept_row, np.pad(R, [(0, 0), (1, 0)])])
    beta = _finite_fit(observed, Z, design.limit)
    if beta is None:
        columns = _infinite_columns(observed, design.matrix, centre, intercept)
        lost = [design.names[j] for j in columns]
        raise SeparationError(
            f"The likelihood has no finite maximum in {_listed(lost)}: {why}. So the "
            "estimate is infinite and has no p-value. Merge rare levels, or leave the term out."
        )
    return Estimate.at(beta, Z, R, observed, observed.y, design, events, centre)


def infinite_part(observed: Observed, Z: Floats) -> tuple[Bools, Floats | float]:
    """Return a mask of columns of Z whose estimates are infinite, and the limit that they reach.

    A tiny ridge stops the fit near its limit. A column is masked if it has no information there
    beside the earlier ones. The limit is the masked columns' part of the linear predictor, less
    what the unmasked ones can supply in the rows that still have information.
    """
    beta = maximise(observed, Z, ridge=TINY_RIDGE)
    if beta is None or not beta.size:
        return np.zeros(Z.shape[1], dtype=bool), 0.0
    values, vectors = np.linalg.eigh(observed.slopes(Z, Z @ beta)[1])
    root = np.sqrt(values.clip(0))[:, None] * vectors.T
    is_lost = ~independent(root, least=NO_INFORMATION**0.5)
    shares = np.linalg.lstsq(root[:, ~is_lost], root[:, is_lost])[0]
    return is_lost, (Z[:, is_lost] - Z[:, ~is_lost] @ shares) @ beta[is_lost]


def _finite_fit(observed: Observed, Z: Floats, limit: Floats | float = 0.0) -> Floats | None:
    """Return the fitted coefficients of Z, or None if the likelihood has no finite maximum."""
    beta = maximise(observed, Z, limit)
    if beta is None:
        return None
    values = np.linalg.eigvalsh(observed.slopes(Z, limit + Z @ beta)[1])
    return beta if values[0] > max(FLAT, 1e-14 * values[-1]) else None


def _infinite_columns(observed: Observed, X: Floats, centre: bool, intercept: bool) -> list[int]:
    """Return the indices of the columns to blame for an infinite estimate.

    They are those whose estimates are infinite alone, or else those along which the fit is flat.
    """
    X = standardise(X, centre)
    alone = [_finite_fit(observed, with_intercept(x[:, None], intercept)) is None for x in X.T]
    if any(alone):
        return list(np.flatnonzero(alone))
    Z = with_intercept(X, intercept)
    eta = best_predictor(observed.likelihood, Z, observed.y[None])[0]
    information = observed.slopes(Z, eta)[1]
    eigenvectors = np.linalg.eigh(information)[1]
    flattest = np.abs(eigenvectors[int(intercept) :, 0])
    return list(np.flatnonzero(flattest > 0.05 * flattest.max()))


def _listed(names: list[str] | tuple[str, ...]) -> str:
    """Return the first twelve names, joined by commas, with a count of any others."""
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")
