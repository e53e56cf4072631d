"""The degree of a polynomial, chosen by sequential tests (the paper's section 6.1).

The degree is the largest k for which the tests of x, ..., x^k, each given the lower powers, all
reject. The family supplies the tests: F for a Gaussian response, the likelihood ratio otherwise.
"""

from dataclasses import dataclass

import numpy as np

from flowcarve.core.arrays import Floats, Ints, Rng, with_intercept
from flowcarve.core.errors import FlowcarveError, check_between, check_whole
from flowcarve.data.design import Design, factorise
from flowcarve.models.families.base import Family
from flowcarve.selection.base import Procedure, Selector, Setting


@dataclass(frozen=True)
class Polynomial(Procedure):
    """The degree rises while the next power's test has p < `alpha`. Terms are raw powers."""

    max_degree: int = 5
    alpha: float = 0.05

    _chooses_columns = False

    def _bind(self, setting: Setting) -> Selector:
        check_whole("max_degree", self.max_degree, 1, 10)
        check_between("alpha", self.alpha, 0, 1)
        x, name = setting.only_predictor("polynomial")
        return Degree(x, setting.family, self.max_degree, self.alpha, name, setting.kept)

    def _event(self) -> str:
        return (
            f"sequential tests at level {self.alpha:g}, up to degree {self.max_degree}, stopping "
            "at this degree"
        )


class Degree(Selector):
    """The selector of `Polynomial`. A choice is the degree, from 0 to `most`.

    The tests use an orthonormal basis of any intercept, the kept columns and the powers, in that
    order. The chosen design has the raw powers.
    """

    def __init__(
        self, x: Floats, family: Family, most: int, alpha: float, name: str, kept: Floats
    ) -> None:
        if len(np.unique(x)) <= most or len(x) <= most + 1 + kept.shape[1]:
            raise FlowcarveError(
                f"{name} has too few distinct values or rows for degree {most}. Lower max_degree."
            )
        self.most = most
        self.name = name
        self.intercept = family.intercept
        self._names = tuple(f"{name}^{k}" if k > 1 else name for k in range(1, most + 1))
        self.powers = x[:, None] ** np.arange(1, most + 1)
        z = x - x.mean() if self.intercept else x  # the same nested spaces, better conditioned
        powers = (z / np.abs(z).max())[:, None] ** np.arange(1, most + 1)
        self.basis = np.linalg.qr(with_intercept(np.hstack([kept, powers]), self.intercept))[0]
        self.tests = family.nested_tests(self.basis, alpha)

    def select(self, Y: Floats, rng: Rng) -> Ints:
        # The last `most` tests are those of the powers, and `cut` is their critical value.
        rejects = self.tests(Y)[:, -self.most :] > self.tests.cut
        passed = np.logical_and.accumulate(rejects, axis=1)
        return passed.sum(axis=1, keepdims=True)

    def design(self, choice: Ints) -> Design:
        names = self._names[: choice[0]]
        design = Design(self.powers[:, : choice[0]], names, (self.name,) * len(names))
        try:
            factorise(design, self.intercept)
        except FlowcarveError:
            raise FlowcarveError(
                f"Degree {choice[0]} was chosen, and {self.name} is so far from 0 that rounding "
                f"hides the difference between its powers. Subtract {self.powers[:, 0].mean():.4g} "
                "from it."
            ) from None
        return design

    def built(self, choice: Ints, X: Design) -> dict[str, Floats]:
        return {name: X.column(self.name) ** (k + 1) for k, name in enumerate(self._names)}

    def possible(self, columns: int) -> tuple[float, int]:
        return np.log(self.most), self.most

    def largest(self, choice: Ints) -> Floats:
        return self.basis[:, int(self.intercept) :]
