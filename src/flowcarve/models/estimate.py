"""The maximum-likelihood fit of the selected terms, or an error that says why there is none."""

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
TINY_RIDGE = 1e-7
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
        return self.plain.value(eta) / self.factor

    def slopes(self, Z: Floats, eta: Floats) -> tuple[Floats, Floats]:
        score, information = self.plain.slopes(Z, eta)
        return score / self.factor, information / self.factor


@dataclass(frozen=True)
class Estimate:
    """`root` is as in `Model`. At a context c, the linear predictor is `eta + features @ c`."""

    observed: LogLikelihood
    y: Floats
    events: float
    names: tuple[str, ...]
    centred: bool  # there is an intercept, or a baseline in its place
    theta: Floats
    root: Floats
    eta: Floats
    features: Floats
    limit: Floats | float = 0.0  # see `Design`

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
        half = np.linalg.cholesky(observed.slopes(Z, eta)[1]).T
        theta = np.linalg.solve(R, beta)
        features = Z @ np.linalg.inv(half)
        root = half @ R
        return cls(
            observed, y, events, design.names, centred, theta, root, eta, features, design.limit
        )

    @cached_property
    def peak(self) -> float:
        """The log-likelihood at the estimate."""
        return self.observed.value(self.eta)

    def inflated(self, factor: float) -> "Estimate":
        """The same fit, with this many times the variance."""
        root, features = self.root / factor**0.5, self.features * factor**0.5
        return replace(self, observed=Quasi(self.observed, factor), root=root, features=features)

    def too_few_events(self, tested: int) -> list[str]:
        """Return a warning, or none. A column that is only adjusted for needs fewer events."""
        count = len(self.names)
        is_few = self.events < max(FEW_EVENTS * tested, EVENTS_A_COLUMN * count)
        return [TOO_FEW.format(self.events, count)] if is_few else []


def estimate(
    observed: Observed, design: Design, events: float, centre: bool, intercept: bool, why: str
) -> Estimate:
    """A Cox model's columns are centred, with no intercept. `why` explains an infinite estimate."""
    if events < FEWEST_EVENTS * len(design.names):
        raise FlowcarveError(
            f"There are too few events for the selected terms: {events:g}, where "
            f"{_listed(design.names)} need {FEWEST_EVENTS} for each column. Select fewer terms."
        )
    basis, R = factorise(design, centre)
    scale = np.sqrt(len(observed.y))
    Z, R = with_intercept(scale * basis, intercept), R / scale
    if intercept:
        R = np.vstack([np.append(1, design.matrix.mean(axis=0)), np.pad(R, [(0, 0), (1, 0)])])
    if (beta := _finite_fit(observed, Z, design.limit)) is None:
        lost = [design.names[j] for j in _infinite(observed, design.matrix, centre, intercept)]
        raise SeparationError(
            f"The likelihood has no finite maximum in {_listed(lost)}: {why}. So the "
            "estimate is infinite and has no p-value. Merge rare levels, or leave the term out."
        )
    return Estimate.at(beta, Z, R, observed, observed.y, design, events, centre)


def infinite_part(observed: Observed, Z: Floats) -> tuple[Bools, Floats | float]:
    """Return a mask of columns of Z whose estimates are infinite, and the limit that they reach.

    A tiny ridge stops the fit near its limit. A column is masked if it has no information there
    beside the earlier ones, and those take over its part in the rows that still have some.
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
    beta = maximise(observed, Z, limit)
    if beta is None:
        return None
    values = np.linalg.eigvalsh(observed.slopes(Z, limit + Z @ beta)[1])
    return beta if values[0] > max(FLAT, 1e-14 * values[-1]) else None


def _infinite(observed: Observed, X: Floats, centre: bool, intercept: bool) -> list[int]:
    """Each column whose estimate is infinite alone; or else those along which the fit is flat."""
    X = standardise(X, centre)
    alone = [_finite_fit(observed, with_intercept(x[:, None], intercept)) is None for x in X.T]
    if any(alone):
        return list(np.flatnonzero(alone))
    Z = with_intercept(X, intercept)
    eta = best_predictor(observed.likelihood, Z, observed.y[None])[0]
    flattest = np.abs(np.linalg.eigh(observed.slopes(Z, eta)[1])[1][int(intercept) :, 0])
    return list(np.flatnonzero(flattest > 0.05 * flattest.max()))


def _listed(names: list[str] | tuple[str, ...]) -> str:
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")
