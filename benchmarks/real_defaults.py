"""Part of `make bench`: the analysis with no options, on every real table."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

import flowcarve
from benchmarks.speed import Rows, main, timed
from benchmarks.tables import available, real_file

# The table, its formula and its family.
ANALYSES = [
    ("actg175", "cd420 ~ . - cens - days", "gaussian"),
    ("actg175", "Surv(days, cens) ~ . - cd420", "cox"),
    ("birthwt", "bwt ~ . - low", "gaussian"),
    ("birthwt", "low ~ . - bwt", "binomial"),
    ("boston", "medv ~ .", "gaussian"),
    ("braincancer", "Surv(time, status) ~ .", "cox"),
    ("carseats", "Sales ~ .", "gaussian"),
    ("castle", "l_homicide ~ . - popwt | sid + year", "gaussian"),
    ("esoph", "cbind(ncases, ncontrols) ~ .", "binomial"),
    ("heart", "Surv(start, stop, event) ~ . - id", "cox"),
    ("hitters", "Salary ~ .", "gaussian"),
    ("hohnloser", "Surv(month, cens) ~ EF", "cox"),
    ("insurance", "Claims ~ C(District) + Group + Age + offset(log(Holders))", "poisson"),
    ("mtcars", "mpg ~ .", "gaussian"),
    ("nhefs", "death ~ .", "binomial"),
    ("oj", "Purchase ~ .", "binomial"),
    ("penguins", "body_mass_g ~ .", "gaussian"),
    ("pima", "type ~ .", "binomial"),
    ("quine", "Days ~ .", "poisson"),
    ("quine", "Days ~ .", "negative-binomial"),
    ("stackloss", "stack.loss ~ .", "gaussian"),
    ("uscrime", "y ~ .", "gaussian"),
    ("veteran", "Surv(time, status) ~ .", "cox"),
    ("wage", "wage ~ . - logwage", "gaussian"),
]
CLUSTERS = {"boston": "rad", "castle": "sid", "heart": "id", "oj": "WeekofPurchase", "wage": "year"}


def cases() -> Iterator[tuple[str, str, dict[str, Any]]]:
    for name, formula, family in ANALYSES:
        for _ in available(name):
            yield name, formula, {"family": family}
            if name in CLUSTERS:
                yield name, formula, {"family": family, "clusters": CLUSTERS[name]}


def real_tables() -> Rows:
    """The target, the longest interval over its naive one, and the rows with p < 0.05."""
    for name, formula, options in cases():
        data = pd.read_csv(real_file(name)).drop(columns="Unnamed: 0", errors="ignore").dropna()
        for selector in ("stepwise", "lasso-cv"):
            run = partial(flowcarve.infer_formula, formula, data, selector, progress=False)
            result, seconds = timed(partial(run, **options))
            table = result.table
            ratios = (table.ci_high - table.ci_low) / (table.naive_ci_high - table.naive_ci_low)
            yield {
                "data": name,
                **options,
                "selector": selector,
                "target": result.details.target,
                "longest": round(ratios.max(), 2),
                "significant": f"{(table.p_value < 0.05).sum()} of {len(table)}",
                "flagged": (table.status != "ok").sum(),
                "seconds": round(seconds, 1),
            }


if __name__ == "__main__":
    main([real_tables])
