"""Arithmetic on packs gives what numpy gives for each lane."""

import numba
import numpy as np
import pytest
from scipy import special

from flowcarve.solvers.kernels import algebra
from flowcarve.solvers.kernels import packs as operations
from flowcarve.solvers.kernels.algebra import log_loss, sigmoid
from flowcarve.solvers.kernels.lanes import from_lanes, to_lanes
from flowcarve.solvers.kernels.packs import LANES, packs, some, where


@numba.njit
def elementwise(A, B, out):
    a, b, found = packs(A)[0], packs(B)[0], packs(out)
    found[0], found[1], found[2] = 2 * a - b / 3 + 1, -a * b, 1 / b
    found[3], found[4], found[5] = min(a, b), max(0, a), np.sqrt(abs(a))
    found[6], found[7], found[8] = (a < b) + 2 * (a >= 0), where(a > 0, b, 7), np.log(abs(b))
    return some(a > 100), some(a == a * 0 + A[0, -1])


@numba.njit
def linear(A, x, S, out):
    algebra.product(A, packs(x), packs(out)[0])
    packs(out)[1, 0] = algebra.dot(packs(x), packs(x))
    algebra.solve(packs(S), packs(x), len(x))


@numba.njit
def logistic(logits, y, test, chances, loss):
    for i in range(len(y)):
        packs(chances)[i] = sigmoid(packs(logits)[i])
    packs(loss)[0] = log_loss(packs(logits), packs(y), packs(test), algebra.used(packs(test)))


def singles(rng, *shape):
    return rng.standard_normal((*shape, LANES), np.float32)


def test_a_users_own_compiled_code_is_left_alone():
    plain = numba.njit(lambda x: max(x[0], x[1], 0.5) + min(x) + abs(-x[0]) + np.sqrt(x).sum())
    assert plain(np.array([1.0, 4.0])) == 4 + 1 + 1 + 3


def test_operators(rng):
    a, b, found = singles(rng, 1), singles(rng, 1), singles(rng, 9)
    assert elementwise(a, b, found) == (False, True)
    expected = [2 * a - b / 3 + 1, -a * b, 1 / b, np.minimum(a, b), a.clip(0), np.sqrt(abs(a))]
    expected += [(a < b) + 2 * (a >= 0), np.where(a > 0, b, 7), np.log(abs(b))]
    assert found == pytest.approx(np.vstack(expected), rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(("rows", "size"), [(1, 1), (4, 3), (7, 8), (10, 13)])
def test_products_and_solutions(rng, rows, size):
    A, x, found = singles(rng, rows)[:, :size].copy(), singles(rng, size), singles(rng, 2, rows)
    half = singles(rng, 3 * size, size)
    S = np.ascontiguousarray(np.einsum("ijb,ikb->jkb", half, half))
    solved = x.copy()
    linear(A, solved, S.copy(), found)
    assert found[0] == pytest.approx(A @ x, abs=1e-4)
    assert found[1, 0] == pytest.approx((x * x).sum(axis=0), rel=1e-5)
    assert np.einsum("jkb,kb->jb", S, solved) == pytest.approx(x, abs=1e-4)


def test_the_logistic_function_and_its_loss(rng):
    logits = np.linspace(-20, 20, 300 * LANES, dtype=np.float32).reshape(300, LANES)
    y, test = ((singles(rng, 300) > 0).astype(np.float32) for _ in range(2))
    chances, loss = np.empty_like(y), np.empty((1, LANES))
    logistic(logits, y, test, chances, loss)
    assert chances == pytest.approx(special.expit(logits), rel=1e-5)
    assert loss[0] == pytest.approx((test * np.logaddexp(0, (1 - 2 * y) * logits)).sum(0), rel=1e-5)


@pytest.mark.parametrize("count", [1, LANES, LANES + 3])
def test_responses_come_back_from_their_lanes(rng, count):
    Y = rng.standard_normal((count, 5))
    assert (from_lanes(to_lanes(Y, np.float64), count) == Y).all()


@numba.njit
def across_lanes(vector):
    second = operations.in_parts(vector)[1]
    positive = operations.bits(second > 0)
    return (
        operations.total(second),
        operations.least(second),
        positive,
        operations.lowest_bit(positive),
    )


def test_sums_and_masks_across_the_lanes(rng):
    vector = rng.standard_normal(3 * LANES)
    second = vector[LANES : 2 * LANES]
    total, least, positive, lowest = across_lanes(vector)
    assert total == pytest.approx(second.sum())
    assert least == second.min()
    assert positive == (2 ** np.flatnonzero(second > 0)).sum()
    assert lowest == (second > 0).argmax()


@numba.njit
def pair_products(pairs, factors, out):
    sums = operations.whole_zero()
    for row in range(len(factors)):
        sums = operations.add_pairs(sums, packs(pairs)[row], factors[row])
    packs(out)[0] = operations.single(sums)


def test_products_of_pairs_of_small_integers(rng):
    columns = rng.integers(-127, 128, (LANES, 4), np.int8)
    vector = rng.integers(-32_767, 32_768, 4, np.int16)
    out = singles(rng, 1)
    pair_products(columns.view(np.int16).T.copy(), vector.view(np.int32), out)
    assert out[0].tolist() == (columns.astype(int) @ vector).tolist()
