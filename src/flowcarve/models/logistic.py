"""The logistic model of a binary response, whose statistic is the sufficient one, Z'y.

On a target's line, the other sufficient statistics should equal their observed values: see
`models.base`. A binary response can seldom match them exactly. So it is drawn freely, and
Metropolis flips of single rows then bring those statistics close. Throughout, eta is the log odds.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import special

from flowcarve.core.arrays import Bools, Floats, Ints, Rng, project_out, with_intercept
from flowcarve.core.errors import SeparationError
from flowcarve.data.design import Design, factorise
from flowcarve.models.base import Line, Target
from flowcarve.models.estimate import Estimate
from flowcarve.models.profiled import Profiled, Reduced, lattice_steps
from flowcarve.models.profiles import ProfiledLine
from flowcarve.models.protocols import Moves, Null
from flowcarve.solvers.kernels.exchange import condition, conditioned_draws
from flowcarve.solvers.kernels.lanes import from_lanes, to_lanes
from flowcarve.solvers.single_fit import Bernoulli, maximise, separated, separating_columns

SWEEPS = 8  # flips that are tried for each row, to condition one response
FEWEST_ROWS_MOVED = 3  # on average, by a chain's smallest step
LEAST_FLIPS = 20  # tried in a chain's step
NEARLY_SEPARATED = (
    "the classes are nearly separated, so the answers are rough: use more rows or fewer terms"
)


class Logistic(Profiled):
    """The fit of a logistic regression to a response of zeros and ones."""

    if_flat = "The classes are all but separated along {}."

    def __init__(
        self, design: Design, y: Floats, intercept: bool = True, candidates: Floats | None = None
    ) -> None:
        """Fit the model. `candidates` span every model that could have been selected.

        The parent keeps the fit as `eta` and the whitened columns `features`, so that the log odds
        at a whitened parameter c are `eta + features @ c`.
        """
        self.basis = factorise(design, intercept)[0]
        observed = Bernoulli(y)
        Z = with_intercept(design.matrix, intercept)
        Q, R = np.linalg.qr(Z)
        scale = np.sqrt(len(y))
        beta = maximise(observed, scale * Q, design.limit)
        # Only a fit with extreme log odds gets the exact test for separation, a linear program.
        if beta is None or (np.abs(scale * Q @ beta).max() > 15 and separated(scale * Q, y)):
            columns = separating_columns(design.matrix, y, intercept)
            terms = ", ".join(design.names[j] for j in columns)
            raise SeparationError(
                f"Perfect or quasi-complete separation: the classes are split by {terms}, so the "
                "logistic estimate is infinite and has no p-value. Merge rare levels, or leave "
                "the term out."
            )
        events = float(min(y.sum(), len(y) - y.sum()))
        fit = Estimate.at(beta, scale * Q, R / scale, observed, y, design, events, intercept)
        super().__init__(fit, candidates)
        # The steps between the values that the statistic can take, over which it is jittered.
        self.lattice = lattice_steps(Z, self.root)

    def draw(self, eta: Floats, rng: Rng) -> Floats:
        # These are the odds of a 0, so a row is 1 with the chance 1 / (1 + odds).
        odds = np.exp(np.clip(-eta, -60, 60).astype(np.float32))
        return (rng.random(eta.shape, dtype=np.float32) * (1 + odds) < 1).astype(float)

    def moved(self, Y: Floats, eta: Floats, sizes: Floats, rng: Rng) -> Floats:
        """Return the responses with some of their rows drawn again."""
        fresh = self.draw(eta, rng)
        return np.where(_some_rows(Y, sizes, rng), fresh, Y)

    def statistics(self, Y: Floats, whitened_parameter: Floats, rng: Rng) -> Floats:
        return (Y - self.y) @ self.features

    def null(self, targets: Sequence[Target]) -> Null:
        is_whole = len(targets) == len(self.names) and not self.left_out
        if is_whole:
            return Shuffled(self, self.reduced(targets))
        return Flipped(self, self.reduced(targets))

    def on_line(self, line: Line, s: Floats, rng: Rng) -> tuple[Floats, Floats]:
        """Return responses near the positions `s`, and their actual positions.

        Their other statistics are within a fraction of a standard error of the observed ones.
        """
        assert isinstance(line, ProfiledLine)
        whitened_parameters = line.whitened_parameters_at(s)
        eta = self.eta
        along = self.features @ line.direction
        # The columns whose sums should stay as observed: all but the part along the line.
        held = self.features - np.outer(along, line.direction)
        # These are unselected columns that the model needs in order to fit. Their `gap` is what
        # they add to the log odds, and their sums are held too.
        if self.left_out:
            eta = eta + self.left_out.gap
            held = np.hstack([held, self.left_out.features])
            # A better fit leaves the responses less variance, so they need a stronger tilt.
            whitened_parameters = whitened_parameters / max(float(_variances(eta) @ along**2), 0.1)
        # A single column lies along the line, and leaves nothing to hold.
        if held.shape[1] > 1:
            Y = self._conditioned(eta, whitened_parameters, held / _closeness(self.eta, held), rng)
        else:
            Y = self.draw(eta + whitened_parameters @ self.features.T, rng)
        return Y, self._position(line, self.statistics(Y, whitened_parameters, rng), rng)

    def tilts(self, changes: Floats) -> Floats:
        return special.expit(self.eta + changes) - special.expit(self.eta)

    def doubts_of(self, line: Line) -> list[str]:
        near_edge = [
            isinstance(other, ProfiledLine) and other.is_near_edge for other in line.model.lines
        ]
        return [NEARLY_SEPARATED] if any(near_edge) else []

    def _conditioned(
        self, eta: Floats, whitened_parameters: Floats, held: Floats, rng: Rng
    ) -> Floats:
        """Return a draw at each whitened parameter, conditioned on the columns of `held`.

        Its sum over each of those columns is within about 1 of the observed sum.
        """
        single = partial(np.ascontiguousarray, dtype=np.float32)
        eta, features, held, y = map(single, (eta, self.features, held, self.y))
        # The kernel takes the responses in packs, with a pack's members along the last axis.
        logits = features @ to_lanes(whitened_parameters, np.float32) + eta[:, None]
        Y = rng.random(logits.shape, np.float32)  # the kernel turns these into responses
        flips = SWEEPS * self.rows
        # Each pack tries to flip the rows in `visits`. A flip is taken if the log density falls by
        # less than its entry of `limits`, which is Metropolis's rule.
        visits = rng.integers(self.rows, size=(len(Y), flips), dtype=np.uint32)
        limits = rng.standard_exponential((flips, Y.shape[2]), np.float32)
        conditioned_draws(logits, Y, held, y, visits, limits)
        return from_lanes(Y, len(whitened_parameters)).astype(float)


class Shuffled(Null):
    """The null that every coefficient is 0.

    Given its sum, y is then a random permutation, whose law is free of any intercept. With no
    intercept (`centred` is false), the log odds are 0, and each row is a fair coin.
    """

    def __init__(self, model: Logistic, fit: Reduced) -> None:
        self.model = model
        self.naive_p_value = fit.naive_p_value
        self.mean = model.y.mean() if model.fit.centred else 0.5
        self.weights = model.basis / np.sqrt(self.mean * (1 - self.mean))
        self.observed = (model.y - self.mean) @ self.weights

    def simulate(self, count: int, rng: Rng) -> tuple[Floats, Floats]:
        Y = np.tile(self.model.y, (count, 1))
        Y = rng.permuted(Y, axis=1) if self.model.fit.centred else self.model.draw(0 * Y, rng)
        return Y, self.scores(Y, rng)

    def scores(self, Y: Floats, rng: Rng) -> Floats:
        return (Y - self.mean) @ self.weights

    def move(self, Y: Floats, moves: Moves, rng: Rng) -> Floats:
        """Return the responses with some of their rows shuffled among themselves."""
        if not self.model.fit.centred:
            return self.model.moved(Y, 0 * Y, moves.sizes, rng)
        moved = _some_rows(Y, moves.sizes, rng)
        shuffled = Y.copy()
        response, _ = np.nonzero(moved)
        order = np.argsort(response + rng.random(len(response)) / 2)  # random within each response
        shuffled[moved] = Y[moved][order]
        return shuffled


class Flipped(Null):
    """The null that some coefficients are 0, which is tested by their efficient scores.

    Responses are drawn at the fit without the targets. Metropolis flips then bring the other
    columns' sums to within a fraction of a standard error of the observed ones, which frees the law
    from their coefficients.

    `fit` is that fit. Its `own` columns are those that the targets add, and its `others` span the
    rest. An efficient score is that of an own column, less its weighted regression on the others.
    """

    def __init__(self, model: Logistic, fit: Reduced) -> None:
        self.model = model
        self.eta = fit.eta
        self.naive_p_value = fit.naive_p_value
        spread = np.sqrt(_variances(fit.eta)).clip(1e-150)[:, None]
        basis = np.linalg.qr(spread * fit.others)[0]
        self.others = basis / spread
        self.means = special.expit(fit.eta)
        self.efficient = np.linalg.qr(project_out(spread * fit.own, basis))[0] / spread
        self.observed = (model.y - self.means) @ self.efficient
        self.width = _closeness(fit.eta, self.others)

    def simulate(self, count: int, rng: Rng) -> tuple[Floats, Floats]:
        Y = self.model.draw(np.tile(self.eta, (count, 1)), rng)
        Y = self._flipped(Y, np.full(count, SWEEPS * len(self.eta)), rng)
        return Y, self.scores(Y, rng)

    def scores(self, Y: Floats, rng: Rng) -> Floats:
        return (Y - self.means) @ self.efficient

    def move(self, Y: Floats, moves: Moves, rng: Rng) -> Floats:
        flips = np.maximum(SWEEPS * len(self.eta) * moves.sizes**2, LEAST_FLIPS)
        return self._flipped(Y.copy(), flips.astype(int), rng)

    def _flipped(self, Y: Floats, flips: Ints, rng: Rng) -> Floats:
        """Return Y, changed in place by trying this many Metropolis flips in each response."""
        logits = np.tile(self.eta, (len(Y), 1))
        gaps = (Y - self.model.y) @ self.others
        condition(Y, logits, self.others, gaps, self.width, flips, rng)
        return Y


def _variances(eta: Floats) -> Floats:
    """Return the variance of a binary response at each of these log odds."""
    return special.expit(eta) * special.expit(-eta)


def _closeness(eta: Floats, features: Floats) -> float:
    """Return how near to their wanted values flips can keep these whitened sums, and still move."""
    flip_size = np.sqrt(np.average((features**2).sum(axis=1), weights=_variances(eta)))
    return float(max(0.1, 0.45 * flip_size))


def _some_rows(Y: Floats, sizes: Floats, rng: Rng) -> Bools:
    """Return a random mask of the rows that moves of these sizes change in each response."""
    shares = np.maximum(1 - np.sqrt(1 - sizes**2), FEWEST_ROWS_MOVED / Y.shape[1])
    return rng.random(Y.shape, dtype=np.float32) < shares[:, None]
