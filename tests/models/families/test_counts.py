"""The Poisson and negative binomial families."""

import numpy as np
import pandas as pd
import pytest
from helpers import EVERY
from responses import Classical, draw, frozen
from scipy import optimize, special, stats
from textbook import infer, infer_formula

import flowcarve
from flowcarve.core.errors import FlowcarveError, SeparationError
from flowcarve.models.dispersion import CountFit, basis_of
from flowcarve.solvers.kernels.draws import poisson_quantiles
from flowcarve.solvers.samples import COUNTS, Likelihood

ENDS = ["ci_low", "ci_high"]
ROUGH = {"tolerance": 0.1}
both = pytest.mark.parametrize("family", ["poisson", "negative-binomial"])


@both
def test_with_an_offset_and_nothing_to_correct_the_answer_is_statsmodels(family, rng):
    X, offset = rng.standard_normal((200, 2)), rng.uniform(-2, 2, 200)
    y = draw(family, offset + 0.8 * X[:, 0], rng)
    table, usual = infer(X, y, EVERY, family, offset=offset).table, Classical(family, X, y, offset)
    assert table.estimate.to_numpy() == pytest.approx(usual.estimates, abs=1e-6)
    lengths = np.ptp(usual.wald, axis=1, keepdims=True)
    assert (abs(table[ENDS].to_numpy() - usual.wald) < 0.08 * lengths).all()
    naive = table[["naive_ci_low", "naive_ci_high"]].to_numpy()
    assert naive == pytest.approx(usual.wald, abs=1e-6)
    assert set(table.status) == {"ok"}


def test_two_groups_give_the_truncated_binomial():
    """Given the total, one group's count is binomial. It is selected if that is far from half."""
    x, y = np.repeat([0, 1], 30), np.zeros(60, dtype=int)
    y[:30], y[30:] = np.resize([1, 2, 3], 30), np.resize([2, 3, 4], 30)  # 60 and 90
    selector = flowcarve.Custom(
        lambda X, Y: abs(Y @ (2 * X - 1)) > 1.7 * np.sqrt(Y.sum(axis=1, keepdims=True)), batch=True
    )
    (row,) = infer(x, y, selector, "poisson").table.itertuples()
    counts = np.arange(151)

    def mid_pivot(theta):
        chances = stats.binom.pmf(counts, 150, special.expit(theta))
        chances *= abs(2 * counts - 150) > 1.7 * np.sqrt(150)
        return (chances[:90].sum() + chances[90] / 2) / chances.sum()

    ends = [optimize.brentq(lambda t, q=q: mid_pivot(t) - q, -2, 2) for q in (0.975, 0.025)]
    assert row.p_value == pytest.approx(2 * (1 - mid_pivot(0)), abs=0.02)
    assert row.p_value > 5 * row.naive_p_value
    assert [row.ci_low, row.ci_high] == pytest.approx(ends, abs=0.03 * np.ptp(ends))


@pytest.mark.parametrize("mean", [0.01, 3, 14.9, 15.1, 1e6])
def test_counts_are_scipys_quantiles(mean, rng):
    z = rng.standard_normal((1, 5_000))
    found = poisson_quantiles(z, special.ndtr(z), np.full(z.shape, float(mean)))
    gaps = abs(found - stats.poisson.ppf(special.ndtr(z), mean))
    assert gaps.max() <= 1
    assert gaps.mean() < 0.003


def test_overdispersion_is_found_and_seldom_imagined(rng):
    Z = np.column_stack([np.ones(100), rng.standard_normal((100, 4))])

    def share_flagged(family, eta):
        poisson = Likelihood(COUNTS, 0 * eta, 0.0)
        fits = (
            CountFit(1.0 * draw(family, eta, rng).values, poisson, basis_of(Z)) for _ in range(200)
        )
        return np.mean([fit.is_overdispersed() for fit in fits])

    assert share_flagged("negative-binomial", 0.5 * Z[:, 1]) > 0.95
    assert share_flagged("poisson", 0.5 * Z[:, 1]) < 0.03
    assert share_flagged("poisson", Z[:, 1] - 2.5) < 0.03


def test_overdispersed_counts_flag_every_poisson_row():
    X, y = frozen("negative-binomial", 0)
    result = infer(X, y, flowcarve.Screen(1), "poisson", **ROUGH)
    assert set(result.table.status) == set(result.terms.status) == {"check"}
    assert "the default analysis allows for that" in result.table.warning[0]
    empty = infer(X, y, flowcarve.Lasso(100), "poisson")
    assert "overdispersed" in empty.summary()


def test_the_dispersion_is_the_largest_models():
    X, y = frozen("negative-binomial", 0)
    result = infer(X, y, flowcarve.Screen(1), "negative-binomial", **ROUGH)
    dispersion = Classical("negative-binomial", X, y).dispersion
    assert result.details.dispersion == pytest.approx(dispersion, rel=1e-5)
    usual = Classical("negative-binomial", X[result.table.term], y, dispersion=dispersion)
    assert result.table.estimate.to_numpy() == pytest.approx(usual.estimates, abs=1e-6)


def test_quine_is_flagged_as_poisson_and_not_as_negative_binomial(real_data):
    X = pd.read_csv(real_data / "tables/quine.csv")
    y, selector = X.pop("Days"), flowcarve.Screen(1)
    assert "Pearson dispersion 13.17" in infer(X, y, selector, "poisson", **ROUGH).table.warning[0]
    assert set(infer(X, y, selector, "negative-binomial").table.status) == {"ok"}


def test_a_formulas_offset_is_the_argument(rng):
    frame = pd.DataFrame({"x": rng.standard_normal(50), "years": rng.uniform(1, 9, 50)})
    frame["y"] = draw("poisson", np.log(frame.years), rng)
    options = {"family": "poisson", "progress": False, **ROUGH}
    found = infer_formula("y ~ x + offset(log(years))", frame, "screen(k=1)", **options)
    expected = infer(frame[["x"]], frame.y, "screen(k=1)", offset=np.log(frame.years), **options)
    pd.testing.assert_frame_equal(found.table, expected.table)


def test_a_users_selector_gets_whole_numbers():
    X, y = frozen("poisson", 0)
    seen = set()

    def selector(X, y):
        seen.add((type(y), y.dtype.kind))
        return ["a"]

    infer(X, y, selector, "poisson", **ROUGH)
    assert seen == {(pd.Series, "i")}


@both
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y.mask(y.index == 7, -1), "cannot be negative, and 'n' is -1 at row 7"),
        (lambda y: y.mask(y.index == 7, 0.5), "whole numbers, and 'n' is 0.5 at row 7"),
        (lambda y: 0 * y, "no events: 'n' is 0 in every row"),
        (lambda y: 1 * (y.index < 5), "too few events .* 5, where a, b, c need"),
    ],
)
def test_bad_counts_are_named(family, change, message):
    X, y = frozen("poisson", 0)
    with pytest.raises(FlowcarveError, match=message):
        infer(X[["a", "b", "c"]], change(1.0 * y.rename("n")), EVERY, family)


@both
def test_a_level_with_no_counts_is_named(family):
    X, y = frozen("poisson", 0)
    X = X[["a"]].assign(rare=1.0 * (X.index < 10))
    with pytest.raises(SeparationError, match="no finite maximum in rare: the counts are all 0"):
        infer(X, y * (X.rare == 0), EVERY, family)


@pytest.mark.parametrize(
    ("family", "offset", "message"),
    [
        ("gaussian", np.zeros(120), "offset is for a Poisson or negative binomial response only"),
        ("poisson", np.zeros(3), "offset must have 120 values"),
        ("poisson", np.append(np.zeros(119), -np.inf), "offset.*119"),
        ("poisson", np.arange(120), "too wide for a logarithm"),
    ],
)
def test_a_bad_offset_is_refused(family, offset, message):
    with pytest.raises(FlowcarveError, match=message):
        infer(*frozen("poisson", 0), EVERY, family, offset=offset)
