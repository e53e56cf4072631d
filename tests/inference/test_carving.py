"""`randomize`, by one scan of what the selector saw."""

import numpy as np
import pandas as pd
import pytest
from common import FAMILIES
from helpers import EVERY, real_table
from responses import draw
from scipy import integrate, sparse, stats
from sklearn.linear_model import Lasso
from textbook import chosen, infer

import flowcarve
from flowcarve import FlowcarveError
from flowcarve.models.randomisation import Randomisation

ENDS = ["ci_low", "ci_high"]


def ratios(table):
    return (table.ci_high - table.ci_low) / (table.naive_ci_high - table.naive_ci_low)


@pytest.mark.parametrize("share", [0.01, 0.5])
def test_the_randomised_lasso_has_the_answer_of_a_quadrature(share, rng):
    """The pieces come from the optimality conditions, for each pattern of signs."""
    X = rng.standard_normal((60, 4)) + 0.6 * rng.standard_normal((60, 1)) + 2
    y, options = 0.3 * X[:, 0] + 0.2 * X[:, 1] + rng.standard_normal(60), {"randomize": share}
    table = infer(X, y, flowcarve.Lasso(0.15), sigma=1, **options).table
    noise = chosen(X, y, flowcarve.Lasso(0.15), sigma=1, **options).method.randomisation
    X, seen = X - X.mean(axis=0), y + noise.values
    support = Lasso(0.15, tol=1e-12).fit(X, seen).coef_ != 0
    assert list(table.term) == [f"x{j}" for j in np.flatnonzero(support)]
    inverse = np.linalg.pinv(X[:, support])
    for eta, row in zip(inverse, table.itertuples(), strict=True):
        error, pieces = np.linalg.norm(eta), []
        for signs in np.ndindex(*[2] * len(inverse)):
            signs = 2 * np.array(signs) - 1
            beta = inverse @ seen - 9 * inverse @ inverse.T @ signs
            if (abs(X[:, ~support].T @ (seen - X[:, support] @ beta)) < 9).all():
                slopes = signs * (inverse @ eta) / error**2
                limits = eta @ seen - signs * beta / slopes
                low = limits[slopes > 0].max(initial=-np.inf)
                pieces.append((low, max(low, limits[slopes < 0].min(initial=np.inf))))

        def pivot(theta, pieces=pieces, error=error, estimate=row.estimate):
            def density(t):
                laws = stats.norm.cdf(np.array(pieces), t, error * share**0.5)
                return np.diff(laws).sum() * stats.norm.pdf(t, theta, error)

            t = estimate + error * np.linspace(-15, 15, 601)
            values = np.array([density(each) for each in t])
            below, above = integrate.simpson(values[:301]), integrate.simpson(values[300:])
            return below / (below + above)

        assert row.p_left == pytest.approx(pivot(0), abs=1e-3)
        assert pivot(row.ci_low) == pytest.approx(0.975, abs=3e-4)
        assert pivot(row.ci_high) == pytest.approx(0.025, abs=3e-4)


def test_a_factors_test_is_a_chi_weighted_by_the_chance_of_its_selection(rng):
    """With one factor and a known sigma, the scan's piece is where the seen scores are long."""
    X = pd.DataFrame({"site": np.resize(list("uvwx"), 80)})
    y = rng.standard_normal(80) + 0.6 * (X.site == "v")
    basis = np.linalg.qr(pd.get_dummies(X, drop_first=True) - 0.25)[0]
    long = flowcarve.Custom(lambda X, Y: np.linalg.norm(Y @ basis, axis=1)[:, None] > 2.5, True)
    options = {"sigma": 1, "randomize": 0.5}
    z = basis.T @ y
    w = basis.T @ chosen(X, y, long, **options).method.randomisation.values
    across = np.linalg.norm(w - z * (w @ z) / (z @ z))
    cut = np.sqrt(max(2.5**2 - across**2, 0))

    def density(r):
        return stats.chi.pdf(r, 3) * stats.norm.cdf(np.array([r, -r]), cut, 0.5**0.5).sum()

    right = integrate.quad(density, np.linalg.norm(z), 20)[0] / integrate.quad(density, 0, 20)[0]
    assert cut > 1
    assert infer(X, y, long, **options).terms.p_value[0] == pytest.approx(right, rel=2e-3)


def test_noise_of_another_covariance_has_its_conditional_law_along_the_line(rng):
    X, y = rng.standard_normal((30, 2)), rng.standard_normal(30)
    line = chosen(X, y, EVERY, sigma=1).lines[0]
    root = sparse.diags_array(rng.uniform(0.3, 2, 30))
    seen = [Randomisation.drawn(root, 0.5, rng).seen(line) for _ in range(2_000)]
    offsets = np.array([each.offset for each in seen])
    rests = np.array([each.noise - each.offset * each.pace for each in seen])
    assert offsets.std() == pytest.approx(seen[0].sd, rel=0.05)
    assert abs(np.corrcoef(offsets, rests.T)[0, 1:]).max() < 0.08


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"clusters": np.arange(60) % 12}])
def test_with_nothing_to_correct_it_is_the_t_test(options, rng):
    X, y = rng.standard_normal((60, 2)), rng.standard_normal(60)
    table = infer(X, y, EVERY, randomize=0.3, **options).table
    naive = table[["naive_p_value", "naive_ci_low", "naive_ci_high"]].to_numpy()
    assert table[["p_value", *ENDS]].to_numpy() == pytest.approx(naive, abs=1e-6)


@pytest.mark.parametrize("options", [{"sigma": 200}, {}, {"robust": True}])
def test_it_is_never_longer_than_splitting(options, real_data):
    table = infer(*real_table(real_data, "uscrime", "y"), "lasso-cv", randomize=1, **options).table
    assert 1.2 < ratios(table).max() < 1.415


def test_it_answers_where_probes_are_too_rare(rng):
    X, y = rng.standard_normal((100, 60)), rng.standard_normal(100)
    with pytest.raises(FlowcarveError, match=r'too rare.* method="direct"'):
        infer(X, y, "screen(k=20)", randomize=1, method="probes", max_probes=3_000)
    result = infer(X, y, "screen(k=20)", randomize=1)
    assert result.details.exact
    assert ratios(result.table).max() < 1.415


@pytest.mark.parametrize("family", list(FAMILIES)[1:])
def test_other_families_select_with_noise_of_that_share_of_the_variance(family, rng):
    X = rng.standard_normal((400, 4)) + 5
    y = draw(family, 0.5 * (X[:, 0] - 5), rng)
    how = chosen(X, y, "screen(k=2)", family, randomize=0.5)
    assert [how.method.seen(line).sd ** 2 for line in how.lines] == pytest.approx(
        [0.5] * 2, rel=0.1
    )
    assert ratios(infer(X, y, "stepwise", family, randomize=1).table).max() < 1.55
    for refused, name in [({"selector": EVERY}, "your own"), ({"method": "probes"}, "probes")]:
        with pytest.raises(FlowcarveError, match=f"randomize cannot be combined with .*{name}"):
            infer(X, y, **{"selector": "stepwise"} | refused, family=family, randomize=1)
