"""The scan of a tilted likelihood, in the families that are not Gaussian."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import L1, solve
from responses import Classical, draw
from scipy import special, stats
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import StratifiedKFold
from textbook import chosen, infer

import flowcarve
from flowcarve import FlowcarveError
from flowcarve.inference.methods import MonteCarlo

FAMILIES = ["binomial", "poisson", "negative-binomial", "cox"]
ARMS = np.eye(4).repeat(150, axis=0)


def with_totals(totals):
    return np.concatenate([np.arange(150) < total for total in totals]).astype(int)


def simulate(family, rng, rows=150):
    """Uncentred columns, a column of whole numbers, and a factor with a rare level."""
    X = pd.DataFrame(rng.standard_normal((rows, 3)), columns=list("abc"))
    y = draw(family, 0.6 * X.a + 0.3 * X.b, rng)
    site = np.where(np.arange(rows) < 12, "rare", np.resize(["north", "south"], rows))
    return X.assign(a=1_000 + 50 * X.a, c=np.round(3 * X.c).astype(int), site=site), y


def tilted_responses(X, y, selector, family, s):
    selected = chosen(X, y, selector, family)
    model = selected.model
    return selected, model.on_line(model.lines[0], np.array(s), None)[0]


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_winner_has_the_law_of_its_total_beyond_the_runner_up(family):
    totals, k = np.array([118, 108, 104, 99]), np.arange(400)
    y = with_totals(totals) * (1 if family == "binomial" else 2)
    totals = totals * y.max()

    def mid_pivot(theta):
        binomial = stats.binom.logpmf(k, 150, special.expit(theta))
        law = binomial if family == "binomial" else stats.poisson.logpmf(k, 150 * np.exp(theta))
        away = np.abs(k - (75 if family == "binomial" else 150))  # from the null's mean
        mass = special.softmax(law + special.xlogy(1, 1 + np.sign(away - away[totals[1]])))
        return mass[: totals[0]].sum() + mass[totals[0]] / 2

    row = infer(ARMS, y, "screen(k=1)", family, intercept=False).table.iloc[0]
    right = solve(mid_pivot, row.estimate, reach=1.2)
    assert [row.ci_low, row.ci_high] == pytest.approx(right, abs=0.02 * np.ptp(right))
    assert row.ci_low < row.naive_ci_low - 0.03


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_tilt_moves_one_sufficient_statistic_by_its_standard_deviations(family, rng):
    X = rng.standard_normal((200, 2)) + 3
    y = draw(family, 0.5 * (X[:, 0] - X[:, 1]), rng).to_numpy()
    Y = tilted_responses(X, y, "screen(k=2)", family, s := [-3.0, 0.0, 1.7])[1]
    moved = (Y - y) @ sm.add_constant(X)
    assert np.array_equal(Y[1], y)
    assert moved[:, [0, 2]] == pytest.approx(np.zeros((3, 2)), abs=1e-4)
    assert moved[:, 1] * Classical(family, X, y).errors[0] == pytest.approx(s, abs=1e-4)


@pytest.mark.usefixtures("each_logistic_solver")
def test_a_fractional_response_gets_scikit_learns_choices_and_the_observed_folds(rng):
    """scikit-learn takes a fraction as two rows, a 1 and a 0, with weights."""
    X = rng.standard_normal((120, 5))
    y = draw("binomial", X[:, 0] + 0.4 * X[:, 1], rng).to_numpy()
    Y = np.abs(y - rng.uniform(0, 0.4, (4, 120)))
    solver = chosen(X, y, flowcarve.LassoCV(folds=3), "binomial").selection.event.selector.solver
    alphas = np.tile([0.05, 0.01], (len(Y), 1))

    def held_out(fractions, alpha, train, test):
        def doubled(rows):
            weights = np.append(fractions[rows], 1 - fractions[rows])
            return np.vstack([solver.X[rows]] * 2), np.repeat([1, 0], len(rows)), weights

        fit = LogisticRegression(C=1 / (alpha * len(train)), **L1, solver="saga", tol=1e-8)
        Z, classes, weights = doubled(test)
        chances = fit.set_params(max_iter=5_000).fit(*doubled(train)).predict_proba(Z)
        return log_loss(classes, chances, sample_weight=weights)

    folds = list(StratifiedKFold(3).split(X, y))
    right = [[[held_out(each, a, *fold) for a in alphas[0]] for fold in folds] for each in Y]
    assert solver.losses(Y, alphas) == pytest.approx(np.array(right), abs=2e-3)


@pytest.mark.parametrize("keep", [None, ["site"]])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_small_tilt_barely_moves_the_losses_if_a_fold_lacks_a_level(family, keep, rng):
    X, y = simulate(family, rng)
    selected = chosen(X, y, "lasso-cv(folds=3)", family, keep=keep, method="direct")
    model, lasso = selected.model, selected.selection.event.selector
    for line in model.lines:
        batch = lasso.batch(model.on_line(line, np.array([0, -0.01, 0.01]), None)[0])
        losses = lasso.solver.losses(batch.Y, batch.alphas).mean(axis=1)
        assert losses[1:] == pytest.approx(losses[[0, 0]], rel=0.01)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_kept_factors_test_is_close_to_the_likelihood_ratio_test(family, rng):
    X, y = simulate(family, rng)
    result = infer(X[["a", "site"]], y, "screen(k=1)", family, keep=["site"])
    Z, dispersion = pd.get_dummies(X[["a", "site"]], drop_first=True), result.details.dispersion
    whole, rest = (Classical(family, each, y, 0, dispersion).fit.llf for each in (Z * 1, Z[["a"]]))
    site = result.terms.set_index("term").loc["site"]
    right = stats.chi2.sf(2 * (whole - rest), 2)
    # The negative binomial's scan has the adjusted dispersion.
    share = 0.1 if family == "negative-binomial" else 1e-3
    assert site.naive_p_value == pytest.approx(right, rel=share)
    assert site.p_value == pytest.approx(right, rel=0.15)


def test_a_factors_test_has_the_exact_conditional_answer_where_the_likelihood_ratio_has_not(rng):
    """Each of 40 strata has one row of each level. Given a stratum's total, its rows are alike."""
    stratum, level = np.arange(40).repeat(4), np.tile(np.arange(4), 40)
    X = pd.DataFrame({"stratum": pd.Categorical(stratum), "level": pd.Categorical(level)})
    weights = np.array([0.4, 0, 0, -0.4]) + rng.gumbel(size=(40, 4))
    Y = np.argsort(np.argsort(weights, axis=1), axis=1) >= 2
    shuffled = rng.permuted(np.broadcast_to(Y, (20_000, 40, 4)), axis=2).sum(axis=1).var(axis=1)
    right = (1 + np.sign(shuffled - Y.sum(axis=0).var())).mean() / 2
    row = infer(X, Y.ravel(), "screen(k=1)", "binomial", keep=["stratum"]).terms.iloc[1]
    assert row.p_value == pytest.approx(right, rel=0.15)
    assert row.naive_p_value < 0.6 * right


def test_a_negative_binomial_interval_allows_for_an_effect_that_is_left_out(rng):
    """The sandwich with the true variances gives the standard error."""
    X = rng.standard_normal((4_000, 2))
    y = draw("negative-binomial", eta := X @ [0.9, 0.7], rng)
    result = infer(X, y, "screen(k=1)", "negative-binomial")
    fit, Z = Classical("negative-binomial", X[:, :1], y, 0, 0.5).fit, sm.add_constant(X[:, :1])
    true, share = np.exp(1 + eta), 1 / (1 + 0.5 * fit.mu.ravel()) ** 2
    bread = np.linalg.inv((Z.T * share * fit.mu * (1 + 0.5 * true)) @ Z)
    error = np.sqrt((bread @ (Z.T * share * true * (1 + 0.5 * true)) @ Z @ bread)[1, 1])
    row = result.table.iloc[0]
    assert row.ci_high - row.ci_low == pytest.approx(3.92 * error, rel=0.05)
    assert row.naive_ci_high - row.naive_ci_low < 0.9 * 3.92 * error


@pytest.mark.parametrize("selector", ["stepwise", "lasso-cv(folds=3)"])
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_auto_scans_says_so_and_depends_on_no_seed_or_core(family, selector, rng):
    X, y = simulate(family, rng)
    result = infer(X, y, selector, family, keep=["site"])
    other = infer(X, y, selector, family, keep=["site"], method="direct", seed=1, jobs=2)
    pd.testing.assert_frame_equal(result.table, other.table)
    pd.testing.assert_frame_equal(result.terms, other.terms)
    assert (result.table.status == "ok").all()
    assert result.details.method == "direct"
    assert not result.details.exact
    summary = " ".join(result.summary().split())
    assert "large-sample method" in summary
    assert "exact" not in summary


@pytest.mark.parametrize("family", FAMILIES)
def test_the_coarse_scan_is_close_to_the_fine_one(family, rng):
    X, y = simulate(family, rng)
    fine = infer(X, y, "stepwise", family)
    coarse = infer(X, y, "stepwise", family, scan="coarse")
    assert not fine.details.coarse
    assert coarse.details.coarse
    assert coarse.table.p_value.to_numpy() == pytest.approx(fine.table.p_value, abs=0.005)


def test_a_tie_takes_probes_unless_the_scan_is_asked_for():
    y, options = with_totals([115, 115, 104, 99]), {"family": "binomial", "intercept": False}
    assert isinstance(chosen(ARMS, y, "screen(k=1)", **options).method, MonteCarlo)
    row = infer(ARMS, y, "screen(k=1)", method="direct", **options).table.iloc[0]
    assert row.p_value == 1
    assert row.status == "uninformative"


@pytest.mark.parametrize(("events", "status"), [(9, "check"), (10, "ok")])
def test_under_five_events_a_column_are_flagged(events, status, rng):
    X, y = rng.standard_normal((200, 4)), np.arange(200) >= events
    assert set(infer(X, y, "screen(k=2)", "binomial").table.status) == {status}


@pytest.mark.parametrize("option", [{"method": "direct"}, {"scan": "fine"}])
def test_a_users_selector_keeps_the_probes_and_a_scan_of_it_is_refused(option, rng):
    X, y = simulate("binomial", rng)
    assert chosen(X[["a", "b"]], y, SelectKBest(k=1), "binomial").details.method == "probes"
    with pytest.raises(FlowcarveError, match=f"{next(iter(option))}.* your own selector"):
        infer(X[["a", "b"]], y, SelectKBest(k=1), "binomial", **option)


def test_probes_that_are_too_rare_name_what_would_answer(rng):
    X, y = rng.standard_normal((300, 40)), rng.random(300) < 0.5
    with pytest.raises(FlowcarveError, match=r'too rare.* use "screen\(k=\.\.\.\)"'):
        infer(X, y, SelectKBest(k=15), "binomial", max_probes=3_000)
    with pytest.raises(FlowcarveError, match=r'too rare.* method="direct" is never'):
        infer(X, y, "screen(k=15)", "binomial", method="probes", max_probes=3_000)
    assert infer(X, y, "screen(k=15)", "binomial").table.p_value.between(0, 1).all()


def test_rows_that_the_selected_model_does_not_use_add_no_variance(rng):
    y = draw("negative-binomial", ARMS @ [2.0, 1, 1, 1], rng)
    row = infer(ARMS, y, "screen(k=1)", "negative-binomial", intercept=False).table.iloc[0]
    assert row.ci_high - row.ci_low == pytest.approx(row.naive_ci_high - row.naive_ci_low, rel=0.05)
