"""Weights, trials, strata, start times and absorbed effects, against R 4.2's printed numbers.

They are from lm, glm, MASS's glm.nb, survival's coxph, sandwich and glmnet 4.1.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from textbook import chosen, infer_formula, selected

import flowcarve
from flowcarve import Lasso, LassoCV

VETERAN = "Surv(time, status) ~ trt + karno + age + strata(celltype)"
HEART = "Surv(start, stop, event) ~ age + year + surgery + transplant"
QUINE = "Days ~ Eth + Sex + Age + Lrn"


def table(folder, name, cycle=3):
    """With weights `w` that go round 1, 2, ..., and clusters `g` of four rows."""
    data = pd.read_csv(folder / f"tables/{name}.csv")
    return data.assign(w=1 + data.index % cycle, g=data.index // 4)


def usual(result, term, degrees_of_freedom=np.inf):
    row = result.table.set_index("term").loc[term]
    return row.estimate, (row.naive_ci_high - row.estimate) / stats.t.ppf(0.975, degrees_of_freedom)


def fit(formula, data, selector, **options):
    return infer_formula(formula, data, selector, **options)


@pytest.mark.parametrize(
    ("name", "formula", "family", "options", "term", "expected"),
    [
        ("veteran", VETERAN, "cox", {}, "trt", (0.291438613, 0.2073741685)),
        ("veteran", VETERAN, "cox", {"weights": "w"}, "trt", (0.262476127, 0.149531726)),
        (
            "veteran",
            VETERAN,
            "cox",
            {"weights": "w", "robust": True},
            "trt",
            (0.262476127, 0.210549673),
        ),
        (
            "veteran",
            VETERAN,
            "cox",
            {"weights": "w", "clusters": "g"},
            "trt",
            (0.262476127, 0.198216262),
        ),
        ("heart", HEART, "cox", {}, "surgery", (-0.63720989, 0.367225996)),
        ("heart", f"{HEART} + cluster(id)", "cox", {}, "surgery", (-0.63720989, 0.358210202)),
        (
            "heart",
            HEART.replace("surgery", "strata(surgery)"),
            "cox",
            {"weights": "w", "clusters": "id"},
            "age",
            (0.0306181940, 0.0151088743),
        ),
        ("quine", QUINE, "poisson", {"weights": "w"}, "Eth[N]", (-0.4891037499, 0.0291166747)),
        (
            "quine",
            QUINE,
            "poisson",
            {"weights": "w", "robust": True},
            "Eth[N]",
            (-0.4891037499, 0.1600458824),
        ),
        (
            "quine",
            QUINE,
            "poisson",
            {"weights": "w", "clusters": "g"},
            "Eth[N]",
            (-0.4891037499, 0.1781302523),
        ),
        (
            "quine",
            QUINE,
            "negative-binomial",
            {"weights": "w"},
            "Eth[N]",
            (-0.529470645, 0.105122637),
        ),
    ],
)
def test_estimates_and_naive_errors(real_data, name, formula, family, options, term, expected):
    every = flowcarve.Screen(
        formula.count("+") + 1 - formula.count("strata") - formula.count("cluster")
    )
    result = fit(formula, table(real_data, name), every, family=family, **options)
    assert usual(result, term) == pytest.approx(expected, rel=1e-6)
    row = result.table.set_index("term").loc[term]
    if "clusters" not in options:  # whose correction has a test of its own
        usual_length = row.naive_ci_high - row.naive_ci_low
        assert row.ci_high - row.ci_low == pytest.approx(usual_length, rel=0.2)


@pytest.mark.parametrize(
    ("name", "response", "family", "expected", "tolerance"),
    [
        ("quine", "Days", "poisson", 0.2280872, 1e-4),
        ("veteran", ["time", "status"], "cox", 0.2738529, 0.03),
    ],
)
def test_the_selective_error_leaves_out_a_cluster(
    real_data, name, response, family, expected, tolerance
):
    """By clubSandwich's CR3; and for the Cox model, by refitting without each cluster."""
    data = table(real_data, name)
    X = data[["Eth", "Sex", "Age", "Lrn"] if name == "quine" else ["trt", "karno", "age"]]
    how = chosen(X, data[response], flowcarve.Screen(X.shape[1]), family, clusters=data.g)
    assert how.lines[0].error == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("left", ["cbind(ncases, ncontrols)", "ncases + ncontrols"])
def test_esoph(real_data, left):
    formula = f"{left} ~ agegp + alcgp * tobgp"
    result = fit(formula, table(real_data, "esoph"), "stepwise", family="binomial", scan="coarse")
    assert list(result.terms.term) == ["agegp", "alcgp", "tobgp"]
    assert usual(result, "alcgp[120+]") == pytest.approx((3.6028688, 0.38503806), rel=1e-5)
    assert "88 rows, 975 trials" in result.summary()


def test_stepwise_on_survival_times(real_data):
    found = fit(HEART, table(real_data, "heart"), "stepwise", family="cox")
    assert list(found.terms.term) == ["age", "year", "surgery"]
    formula = f"{VETERAN} + diagtime + prior"
    found = fit(formula, table(real_data, "veteran"), "stepwise", family="cox", weights="w")
    assert list(found.terms.term) == ["trt", "karno", "age", "prior"]


@pytest.mark.parametrize(
    ("weights", "estimate", "errors", "sigma", "terms"),
    [
        (
            None,
            0.0686782345,
            (0.0331187517, 0.0326041833),
            0.1800606806,
            "whitem_15_24 l_exp_pubwelfare",
        ),
        (
            "popwt",
            0.0796347898,
            (0.0199946803, 0.0203454173),
            264.0463278493,
            "whitem_25_44 l_exp_pubwelfare l_prisoner l_lagprisoner",
        ),
    ],
)
def test_castle(real_data, weights, estimate, errors, sigma, terms):
    data, formula = table(real_data, "castle"), "l_homicide ~ . - popwt - w - g | sid + year"
    options = {"keep": ["post"], "target": "full", "weights": weights}
    for robust, error in zip((False, True), errors, strict=True):
        result = fit(formula, data, "stepwise", robust=robust, **options)
        assert result.table.estimate[0] == pytest.approx(estimate, rel=1e-7)
        assert result.table.std_error[0] == pytest.approx(error, rel=1e-7)
    assert result.details.sigma == pytest.approx(sigma)
    assert list(result.terms.term) == ["post", "blackm_15_24", *terms.split()]
    assert "Absorbed effects: sid (50 levels), year (11 levels)." in result.summary()


def test_weighted_lassos(real_data):
    cars = table(real_data, "mtcars", cycle=5)
    X = cars.loc[:, "cyl":"carb"]
    for lasso, expected in [
        (Lasso(1.0, standardize=True), "cyl hp wt carb"),
        (Lasso(0.3, standardize=True), "cyl hp drat wt qsec vs am carb"),
        (LassoCV(folds=4), "cyl hp wt am carb"),
        (LassoCV(folds=4, rule="1se"), "cyl hp wt"),
    ]:
        assert selected(X, cars.mpg, lasso, weights=cars.w) == expected.split()
    pima = table(real_data, "pima", cycle=5)
    found = selected(
        pima.loc[:, :"age"], pima.type, LassoCV(4, rule="1se"), "binomial", weights=pima.w
    )
    assert found == ["npreg", "glu", "bmi", "ped", "age"]
