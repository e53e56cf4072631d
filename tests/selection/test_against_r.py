"""The selections of the count and Cox families, against glmnet 4.1-6 and R's step()."""

import numpy as np
import pandas as pd
import pytest
from helpers import selected
from responses import frozen

from flowcarve import Lasso, LassoCV, Stepwise, infer_formula

SELECTORS = [
    Lasso(0.2),
    Lasso(0.05),
    Lasso(0.1, l1_ratio=0.5, standardize=True),
    LassoCV(),
    LassoCV(rule="1se"),
    Stepwise("aic"),
    Stepwise("bic"),
]
# For each seed of `frozen`, the columns that R selects by each of SELECTORS. cv.glmnet had our grid
# and folds, and the negative binomial had glm.nb's theta from the full model.
R = {
    "poisson": [
        "abdg abdefg abdefg abdfg abdg abdg abdg",
        "adg abcdefgh abdefgh abdg adg adg adg",
        "adg abdefg abdefg abdeg ad adg adg",
        "adg acdeg acdeg adg adg adg adg",
        "abdfg abcdfg abcdfg abdfg adg adfg adg",
        "adgh abcdegh abcdegh adg a adg ad",
    ],
    "negative-binomial": [
        "adg acdfgh acdfgh acdfgh ad acdg ad",
        "adg acdfg acdfg acdfg ag adg adg",
        "adg acdefg acdefg acdefg adg adg adg",
        "ad abcdefgh abcdefgh abcdefgh ad ad ad",
        "adg abcdefg abcdefg adg adg adg adg",
        "ad abcdeg abcdeg adg ad ad ad",
    ],
    "cox": [
        "g adgh adg adg - adg adg",
        "abd abde abd abd abd abd abd",
        "ag abdgh abdgh abdgh a adg adg",
        "ad abdeh abdeh ad - ad ad",
        "- abcdefg abdfg abcdefg - abd abd",
        "adg abdfgh abdfgh abdfgh - abdfh abd",
    ],
}


@pytest.mark.parametrize("family", R)
@pytest.mark.slow
def test_the_frozen_cases(family):
    for seed, expected in enumerate(R[family]):
        X, y = frozen(family, seed)
        found = ["".join(selected(X, y, each, family)) or "-" for each in SELECTORS]
        assert found == expected.split()


def test_stepwise_on_veteran(real_data):
    frame = pd.read_csv(real_data / "tables/veteran.csv")
    y = frame[["time", "status"]]
    assert selected(frame.drop(columns=y.columns), y, "stepwise", "cox") == ["celltype", "karno"]


def test_stepwise_on_insurance(real_data):
    frame = pd.read_csv(real_data / "tables/insurance.csv", dtype={"District": "category"})
    X, offset = frame[["District", "Group", "Age"]], np.log(frame.Holders)
    assert selected(X, frame.Claims, "stepwise", "poisson", offset=offset) == list(X)


def test_stepwise_that_keeps_every_strong_term_is_not_said_to_ignore_y(real_data):
    frame = pd.read_csv(real_data / "tables/insurance.csv")
    formula = "Claims ~ C(District) + Group + Age + offset(log(Holders))"
    result = infer_formula(formula, frame, "stepwise", family="poisson")
    assert not result.details.notes
