"""Stepwise selection and screening, against R's printed choices and plain statsmodels loops."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import bound, infer, real_table
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import flowcarve
from flowcarve import Screen, Stepwise
from flowcarve.solvers.kernels.steps import log_f_tails

USCRIME = "M Ed Po1 M.F U1 U2 Ineq Prob"


def chosen(X, y, selector, family="gaussian", keep=None):
    selector, rng = bound(X, y, selector, family, keep), np.random.default_rng(0)
    return set(selector.design(selector.choose(np.asarray(y, float), rng)).terms)


@pytest.mark.parametrize(
    ("name", "response", "selector", "terms"),
    [
        ("birthwt", "bwt", Stepwise(), "lwt race smoke ht ui"),
        ("birthwt", "low", Stepwise(), "lwt race smoke ptl ht ui"),
        ("uscrime", "y", Stepwise(), USCRIME),
        ("uscrime", "y", Stepwise("bic"), "M Ed Po1 U2 Ineq Prob"),
        ("mtcars", "mpg", Stepwise(), "wt qsec am"),
        ("mtcars", "mpg", Stepwise(direction="forward"), "wt cyl hp"),
        ("carseats", "Sales", Stepwise(), "CompPrice Income Advertising Price ShelveLoc Age"),
    ],
)
def test_it_selects_what_r_does(real_data, name, response, selector, terms):
    X, y = real_table(real_data, name, response)
    family = "binomial" if response == "low" else "gaussian"
    assert chosen(X, y, selector, family) == set(terms.split())


def plain_steps(blocks, y, family, settings, keep=()):
    @cache
    def fit(terms):
        Z = np.column_stack([np.ones(len(y)), *(blocks[term] for term in terms)])
        return sm.OLS(y, Z).fit() if family == "gaussian" else sm.Logit(y, Z).fit(disp=0)

    def p_value(small, large):
        small, large = fit(small), fit(large)
        if family == "gaussian":
            return large.compare_f_test(small)[1]
        return stats.chi2.sf(2 * (large.llf - small.llf), large.df_model - small.df_model)

    full = settings.start == "full" and settings.direction != "forward"
    model = frozenset(blocks if full else keep)
    for _ in range(settings.steps or 100):
        drops = [model - {t} for t in model - set(keep) if settings.direction != "forward"]
        adds = [model | {t} for t in set(blocks) - model if settings.direction != "backward"]
        if isinstance(settings.criterion, str):
            best = min(
                adds if settings.steps else [model, *drops, *adds],
                key=lambda m: getattr(fit(m), settings.criterion),
            )
        elif drops := [(p, m) for m in drops if (p := p_value(m, model)) > settings.criterion]:
            best = max(drops)[1]
        else:
            best = min([(settings.criterion, model)] + [(p_value(model, m), m) for m in adds])[1]
        if best == model:
            break
        model = best
    return set(model) - set(keep)


def mixed_table(rng, rows=90):
    X = pd.DataFrame(
        rng.standard_normal((rows, 4)) + rng.standard_normal((rows, 1)), columns=[*"abcd"]
    )
    X["f"], X["g"] = np.resize([*"uvw"], rows), np.where(X.a + rng.normal(size=rows) > 0, "s", "t")
    return X, {name: pd.get_dummies(X[[name]], drop_first=True).to_numpy(float) for name in X}


SETTINGS = [
    (Stepwise(), ()),
    (Stepwise("bic", start="empty"), ()),
    (Stepwise(0.15, start="empty"), ("g",)),
    (Stepwise(0.1, "backward"), ()),
    (Stepwise(direction="forward", steps=2), ("a",)),
]


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_it_agrees_with_a_statsmodels_loop_on_500_responses(rng, family):
    (X, blocks), same = mixed_table(rng), []
    for settings, keep in SETTINGS:
        eta = 0.4 * rng.standard_normal((100, 7)) @ np.hstack(list(blocks.values())).T
        Y = eta + rng.standard_normal(eta.shape)
        if family == "binomial":
            Y = 1.0 * (rng.random(eta.shape) < special.expit(eta))
        selector = bound(X, Y[0], settings, family, keep)
        for y, choice in zip(Y, selector.select(Y, rng), strict=True):
            plain = plain_steps(blocks, y, family, settings, keep)
            same.append(set(selector.design(choice).terms) == plain)
    assert np.mean(same) >= 0.99


@given(
    f=st.floats(1e-3, 300),
    size=st.integers(1, 40),
    degrees_of_freedom=st.sampled_from([1, 7, 300, 10**6]),
)
def test_the_p_value_in_the_kernels(f, size, degrees_of_freedom):
    if (right := stats.f.sf(f, size, degrees_of_freedom)) > 1e-250:
        log_ratios = np.log1p([[f * size / degrees_of_freedom]])
        found = log_f_tails(log_ratios, np.array([size]), float(degrees_of_freedom + size))
        assert found.item() == pytest.approx(np.log(right), abs=1e-6)


def test_with_too_few_rows_it_starts_empty_and_says_so(rng):
    X = rng.standard_normal((14, 40))
    y = 9 * X[:, 7] + rng.standard_normal(14)
    result = infer(X, y, "stepwise", sigma=1)
    assert "x7" in set(result.table.term)
    assert len(result.table) == 6
    assert "started from the empty one" in result.details.notes[0]
    assert "stopped at 6 columns" in result.details.notes[1]


def test_a_duplicate_is_left_out_as_in_r(rng):
    X, _ = mixed_table(rng)
    result = infer(X.assign(twin=2 * X.a, flat=1.0), X.a + rng.standard_normal(90), "stepwise")
    assert "a" in set(result.table.term)
    assert "collinear with other columns: twin, flat." in result.details.notes[0]


@pytest.mark.parametrize("keep", [(), ("a",)])
def test_screening_ranks_terms_by_their_own_f_tests(rng, keep):
    X, blocks = mixed_table(rng)
    base = np.column_stack([np.ones(90), *(blocks[term] for term in keep)])
    for y in rng.standard_normal((30, 90)):
        fits = {
            t: sm.OLS(y, np.hstack([base, Z])).fit() for t, Z in blocks.items() if t not in keep
        }
        p = {term: fit.compare_f_test(sm.OLS(y, base).fit())[1] for term, fit in fits.items()}
        assert chosen(X, y, Screen(2), keep=keep) == set(sorted(p, key=p.get)[:2])


def test_a_winner_has_the_normal_truncated_at_the_runner_up():
    means = np.array([1.0, 2.9, -2.2, 0.3])
    X, y = np.eye(4).repeat(4, axis=0), means.repeat(4) / 2
    (p,) = infer(X, y, "screen(k=1)", sigma=1, intercept=False).table.p_value
    assert p == pytest.approx(stats.norm.sf(2.9) / stats.norm.sf(2.2), abs=1e-6)


@pytest.mark.parametrize(
    ("selector", "message"),
    [
        (Stepwise("cp"), "criterion"),
        (Stepwise(5), "criterion, as a p-value"),
        (Stepwise(direction="backward", start="empty"), 'direction="backward".*start="empty"'),
        (Stepwise(steps=0), "steps"),
        (Screen(7), "k must be a whole number from 1 to 6"),
        ("screen", r"screen\(k=...\)"),
        ("stepwise(crit=bic)", "takes criterion, direction"),
        ("stepwise(bic, forward)", "by name"),
        ("stepwise(criterion=print(1))", "Cannot read"),
        ("lasso-cv(l1_ratio=0)", "l1_ratio"),
        ("lasso-cv(rule=2se)", "rule"),
    ],
)
def test_bad_settings_are_named(rng, selector, message):
    with pytest.raises(flowcarve.FlowcarveError, match=message):
        infer(mixed_table(rng)[0], rng.standard_normal(90), selector)
