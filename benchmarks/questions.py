"""Part of `make bench`: what a question costs on Wage, beside one coefficient of its analysis."""

from functools import partial

import pandas as pd

import flowcarve
from benchmarks.speed import timed
from benchmarks.tables import TEXTBOOK, available, real_file

ANALYSES = {
    "polynomial": "wage ~ age",
    "spline": "wage ~ age",
    "stepwise": "wage ~ bs(age, df=4) * jobclass + education + race + maritl + year",
    "lasso-cv": "wage ~ age + I(age ** 2) + jobclass + education + race + maritl + year",
}


def measured(selector: str, data: pd.DataFrame) -> dict[str, object]:
    infer = partial(
        flowcarve.infer_formula, ANALYSES[selector], data, selector, progress=False, **TEXTBOOK
    )
    infer()  # so that compiling is not timed
    result, seconds = infer(jobs=1), timed(partial(infer, jobs=1))[1]
    first, *_, last = result.table.term
    return {
        "selector": selector,
        "a coefficient, on one core": round(seconds / len(result.table), 3),
        "a contrast": round(timed(partial(result.contrast, {first: 1, last: -1}))[1], 3),
        "a curve of 50 points, on all": round(timed(partial(infer().plot_curve, "age"))[1], 1),
    }


if __name__ == "__main__":
    for name in available("wage"):
        wage = pd.read_csv(real_file(name))
        print(pd.DataFrame(measured(each, wage) for each in ANALYSES).to_string(index=False))
