"""A design gives the answer of the same data written out plainly."""

import numpy as np
import pandas as pd
import pytest
from common import ENDS, SELECTORS
from helpers import chosen, infer
from responses import draw
from scipy import special, stats

from flowcarve import LassoCV, Screen
from flowcarve.core.whitening import Whitening
from flowcarve.models.row_scores import RowScores
from flowcarve.solvers.kernels.draws import binomial_quantiles
from flowcarve.solvers.likelihood import Observed
from flowcarve.solvers.samples import COX, Likelihood

ROWS = 120
# Satterthwaite's degrees of freedom ignore what is absorbed, which moves an end by this share.
BY_FREEDOM = 3e-3
NOT_BY_FOLDS = ["stepwise", "screen", "lasso", "polynomial"]


def predictors(rng, columns=3):
    values = rng.standard_normal((ROWS, columns)) + rng.standard_normal((ROWS, 1)) / 2
    return pd.DataFrame(values, columns=list("abc"[:columns]))


def assert_equal(found, expected, share=1e-5):
    found, expected = (each.table.set_index("term") for each in (found, expected))
    expected = expected.loc[
        [name for name in expected.index if not name.startswith(("firm", "year"))]
    ]
    assert list(found.index) == list(expected.index) != []
    assert found.estimate.to_numpy() == pytest.approx(expected.estimate.to_numpy(), rel=1e-5)
    # The share is of an interval's whole length, and an end is half that from the estimate.
    assert list(found.std_error) == pytest.approx(list(expected.std_error), rel=2 * share)
    for ends in (ENDS, [f"naive_{end}" for end in ENDS]):
        gaps = abs(found[ends] - expected[ends]).max(axis=1)
        assert (gaps <= share * (expected.ci_high - expected.ci_low)).all()


@pytest.mark.parametrize("name", SELECTORS)
@pytest.mark.parametrize("family", ["gaussian", "poisson", "cox"])
def test_weights_of_one_change_nothing(rng, family, name):
    X = predictors(rng, SELECTORS[name].columns)
    y, selector = draw(family, 0.6 * X.a, rng), SELECTORS[name].selector
    found = infer(X, y, selector, family, weights=np.ones(ROWS))
    share = BY_FREEDOM if family == "gaussian" else 1e-5
    assert_equal(found, infer(X, y, selector, family, robust=True), share)


@pytest.mark.parametrize("name", NOT_BY_FOLDS)
@pytest.mark.parametrize("family", ["binomial", "poisson", "negative-binomial"])
def test_a_weight_is_so_many_rows(rng, family, name):
    X, weights = predictors(rng, SELECTORS[name].columns), rng.integers(0, 4, ROWS)
    y, selector = draw(family, 0.6 * X.a, rng), SELECTORS[name].selector
    rows = np.arange(ROWS).repeat(weights)
    found = infer(X, y, selector, family, weights=weights, robust=False)
    # Binomial screening with weights is by the score test, and a bend needs simulation.
    assert_equal(found, infer(X.iloc[rows], y.iloc[rows], selector, family, robust=False), 0.05)
    assert f"Rows with a weight of 0 were left out: {(weights == 0).sum()}." in found.details.notes


@pytest.mark.parametrize("name", NOT_BY_FOLDS)
def test_grouped_trials_are_a_row_for_each(rng, name):
    X, trials = predictors(rng, SELECTORS[name].columns), rng.integers(0, 6, ROWS)
    wins, selector = rng.binomial(trials, special.expit(0.5 * X.a - 1)), SELECTORS[name].selector
    found = infer(X, np.column_stack([wins, trials - wins]), selector, "binomial", robust=False)
    each = np.concatenate([np.arange(n) < s for s, n in zip(wins, trials, strict=True)])
    assert_equal(
        found, infer(X.iloc[np.arange(ROWS).repeat(trials)], each, selector, "binomial"), 0.02
    )


@pytest.mark.parametrize("name", NOT_BY_FOLDS)
@pytest.mark.parametrize("errors", ["plain", "robust", "firm", "crossed"])
def test_absorbed_effects_are_kept_indicators(rng, name, errors):
    X, (firm, year) = predictors(rng, SELECTORS[name].columns), np.divmod(np.arange(ROWS), 6)
    y = draw("gaussian", 0.5 * X.a + 1e3 * np.sin(firm) + year, rng)
    factors = pd.DataFrame({"firm": firm, "year": year}, dtype="category")
    options = {"weights": 1 + firm % 4, "robust": errors == "robust"}
    options["clusters"] = {"firm": firm, "crossed": np.arange(ROWS) % 11}.get(errors)
    if errors == "crossed":  # with one factor, the sandwich is exact however it is arranged
        factors, y = factors[["firm"]], y - year
    selector = SELECTORS[name].selector
    if name == "lasso":  # which would standardise the columns before the effects, or after them
        selector = type(selector)(0.05)
    found = infer(X, y, selector, absorb=factors, **options)
    expected = infer(X.join(factors), y, selector, keep=list(factors), **options)
    assert_equal(found, expected, BY_FREEDOM if errors == "robust" else 1e-5)


def test_unbalanced_effects_have_nearly_the_sandwich_of_their_indicators(rng):
    X, factors = (
        predictors(rng),
        pd.DataFrame(rng.integers(0, [25, 6], (ROWS, 2)), columns=["firm", "year"]),
    )
    y = draw("gaussian", X.a, rng)
    for options in ({"robust": True}, {"clusters": factors.firm}):
        found = infer(X, y, Screen(3), absorb=factors, **options)
        whole = X.join(factors.astype("category"))
        assert_equal(found, infer(whole, y, Screen(3), keep=list(factors), **options), 0.01)


def test_several_factors_are_projected_out_exactly_with_their_rank(rng):
    worker = rng.permutation(np.arange(ROWS) % 40)
    firm = np.where(worker < 20, rng.integers(0, 4, ROWS), rng.integers(4, 9, ROWS))  # two islands
    factors, roots = (firm, worker, firm // 2), rng.uniform(0.2, 2, ROWS)
    whitening, Z = Whitening(True, roots, factors), rng.standard_normal((ROWS, 2))
    D = roots[:, None] * np.hstack([np.eye(each.max() + 1)[each] for each in factors])
    weighted = roots[:, None] * Z
    assert whitening.columns(Z) == pytest.approx(weighted - D @ np.linalg.lstsq(D, weighted)[0])
    assert whitening.absorbed + 1 == np.linalg.matrix_rank(D)


@pytest.mark.parametrize("options", [{}, {"clusters": np.arange(ROWS)}])
def test_cutting_follow_up_into_pieces_changes_nothing(rng, options):
    X = predictors(rng)
    y, rows = draw("cox", 0.6 * X.a, rng), np.tile(np.arange(ROWS), 2)
    cuts = y.time * rng.uniform(0.1, 0.9, ROWS)
    pieces = np.vstack([np.column_stack([0 * cuts, cuts, 0 * cuts]), np.column_stack([cuts, y])])
    own = {name: rows for name in options}
    found = infer(X.iloc[rows], pieces.astype(float), "stepwise", "cox", **own)
    assert_equal(found, infer(X, y, "stepwise", "cox", **options), 0.05)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "negative-binomial", "cox"])
def test_sampling_weights_have_no_units(rng, family):
    X, weights = predictors(rng), rng.lognormal(0, 0.5, ROWS)
    y, options = draw(family, X.a, rng), {"robust": True, "randomize": 0.5}
    found = infer(X, y, "stepwise", family, weights=1e6 * weights, **options)
    assert_equal(found, infer(X, y, "stepwise", family, weights=weights, **options), 1e-3)
    assert "Weights: sampling weights" in found.summary()


def test_a_rows_score_is_the_derivative_in_its_weight(rng):
    ranks, n = rng.integers(2, 9, 30), 30
    y, strata = np.where(rng.random(n) < 0.7, 1.0, -1.0) * ranks, rng.integers(0, 3, n)
    likelihood = Likelihood(
        COX, np.zeros(n), 0.0, rng.uniform(1, 2, n), strata, rng.integers(0, ranks)
    )
    eta, z = rng.standard_normal((2, n))

    def score(row, factor):
        weights = likelihood.weights * np.where(np.arange(n) == row, factor, 1)
        return Observed(likelihood._replace(weights=weights), y).slopes(z[:, None], eta)[0][0]

    scores = RowScores(Observed(likelihood, y), eta)
    A = scores.of(np.eye(n))
    assert A @ z == pytest.approx(
        [(score(i, 1.001) - score(i, 0.999)) / 0.002 for i in range(n)], abs=1e-5
    )
    assert scores.transposed(np.eye(n)) == pytest.approx(A.T)


@pytest.mark.parametrize("family", ["binomial", "poisson", "cox"])
def test_a_sandwichs_line_moves_its_own_score_and_none_that_is_uncorrelated(rng, family):
    X = predictors(rng)
    y, clusters = draw(family, 0.5 * X.a, rng), np.arange(ROWS) // 4
    line = chosen(X, y, Screen(3), family, clusters=clusters).lines[0]
    model, (before, after) = line.model, line.responses(np.array([-0.02, 0.02]), rng)[0]
    covariance = model.half.T @ model.half
    expected = covariance @ line.direction / np.sqrt(line.direction @ covariance @ line.direction)
    assert (after - before) @ model.gradients / 0.04 == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_clusters_rows_stay_in_one_fold(rng, family):
    from flowcarve.analysis.options import Options
    from flowcarve.analysis.prepare import prepare
    from flowcarve.analysis.select import bind

    X, clusters = predictors(rng), np.arange(ROWS) % 12
    options = Options(family=family, clusters=clusters, weights=np.ones(ROWS))
    y = draw(family, X.a, rng)
    tests = bind(LassoCV(), prepare(X, y, options), options).folds(4, 3).tests(ROWS)
    assert [len(set(clusters[test])) for test in tests] == [3] * 4
    assert len(infer(X, y, LassoCV(4, 5), family, clusters=clusters, weights=np.ones(ROWS)).table)


def test_binomial_quantiles(rng):
    z, chances = rng.standard_normal((400, 6)), rng.uniform(0.01, 0.99, (400, 6))
    trials = np.array([1.0, 4, 30, 100, 1e3, 1e6])
    found = binomial_quantiles(z, special.ndtr(z), trials, chances)
    gaps = abs(found - stats.binom.ppf(special.ndtr(z), trials, chances))
    assert gaps.max() <= 1
    assert gaps.mean() < 0.005


@pytest.mark.parametrize("design", ["trials", "strata"])
def test_simulated_responses_keep_the_design_and_moves_keep_their_law(rng, design):
    X, groups = predictors(rng), np.arange(ROWS) % 5
    if design == "trials":
        wins = rng.binomial(groups + 1, special.expit(X.a))
        given = X, np.column_stack([wins, groups + 1 - wins]), Screen(2), "binomial"
        model = chosen(*given, method="probes").model
    else:
        y = draw("cox", X.a + groups, rng)
        model = chosen(X, y, Screen(2), "cox", method="probes", strata=groups).model
    eta, context = np.tile(model.eta, (1_000, 1)), np.zeros((1_000, model.dimension))
    Y = first = model.draw(eta, rng)
    for _ in range(10):
        Y = model.moved(Y, eta, np.full(len(Y), 0.7), rng)
    for each in (first, Y):
        u = model.statistics(each, context, rng)
        assert abs(u.mean(axis=0)).max() < 0.15
        assert u.std(axis=0) == pytest.approx(1, abs=0.15)
        if design == "strata":
            assert (np.sort(each[:, groups == 2]) == np.sort(model.y[groups == 2])).all()
