"""One small analysis for each family, method and kind of input, whose answers are frozen.

They catch a change that was not meant. After one that was, run this file to freeze them again.
"""

import json
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from helpers import infer, infer_file, infer_formula

import flowcarve

FROZEN = Path(__file__).parent / "stored/references.json"
RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.standard_normal((90, 4)), columns=[*"abcd"]).round(3)
DATA = DATA.assign(site=np.resize([*"uvw"], 90), firm=np.arange(90) // 6, t=np.arange(90) % 2)
MEAN = 0.5 * DATA.a + 0.25 * DATA.b + 0.5 * (DATA.site == "v")
DATA = DATA.assign(
    y=(MEAN + RNG.standard_normal(90)).round(3),
    ill=1 * (RNG.logistic(size=90) < 1.5 * MEAN),
    count=RNG.poisson(np.exp(MEAN)),
    spread=RNG.negative_binomial(2, 2 / (2 + np.exp(1 + MEAN))),
    days=RNG.exponential(np.exp(-MEAN)).round(4),
    died=1 * (RNG.random(90) < 0.8),
    w=RNG.integers(1, 4, 90),
)
X = DATA[[*"abcd"]]
RESPONSES = {
    "gaussian": "y",
    "binomial": "ill",
    "poisson": "count",
    "negative-binomial": "spread",
    "cox": "Surv(days, died)",
}
ROUGH = {"tolerance": 0.2, "recipe": "light", "robust": False}
QUIET = {"jobs": 1, "progress": False}


def fit(family, selector, right="a + b + c + d + site", **options):
    return infer_formula(f"{RESPONSES[family]} ~ {right}", DATA, selector, family=family, **options)


def best(X, y):
    return [int(np.argmax(np.abs((np.asarray(y) - np.mean(y)) @ np.asarray(X))))]


def noisy_best(X, y, rng):
    return best(X, y + rng.standard_normal(len(y)))


def from_file():
    with tempfile.TemporaryDirectory() as folder:
        DATA.to_csv(path := Path(folder, "data.csv"), index=False)
        return infer_file(path, "stepwise", response="y", predictors=[*"abc", "site"])


def hypotheses(family, **options):
    result = fit(family, "stepwise", keep=["site"], **options)
    tables = result.contrast("a - site[v]"), result.compare("site"), result.predict(DATA[:2])
    return pd.concat([*tables, result.curve("a", points=2).iloc[:, :-2]], ignore_index=True)


CASES = {
    f"{family}, {name}": partial(fit, family, selector, **options)
    for family in RESPONSES
    for name, selector, options in [
        ("stepwise", "stepwise", {}),
        ("lasso-cv", "lasso-cv", {}),
        ("adjusted", "screen(k=2)", {"target": "adjusted"}),
        ("selected", "screen(k=2)", {"target": "selected", "hybrid": True}),
        ("randomised", "screen(k=2)", {"randomize": 0.5}),
        ("Monte Carlo", "screen(k=2)", {"method": "probes", **ROUGH}),
    ]
} | {
    "arrays": partial(infer, X.to_numpy(), DATA.y.to_numpy(), "lasso(0.1)", sigma=1.0),
    "a file": from_file,
    "nothing selected": partial(infer, X, DATA.y, "lasso(9)"),
    "marginal": partial(infer, X, DATA.y, "screen(k=2)", target="marginal", keep=["d"]),
    "a panel": partial(
        fit, "gaussian", "stepwise", "a + b + c + cluster(firm) | firm", weights="w"
    ),
    "trials": partial(infer_formula, "cbind(count, w) ~ a + b + c", DATA, "stepwise"),
    "strata": partial(fit, "cox", "stepwise", "a + b + c + strata(site)"),
    "an offset": partial(fit, "poisson", "stepwise", "a + b + c + offset(log(w))"),
    "a function": partial(infer, X, DATA.y, best),
    "a function, coarsely": partial(infer, X, DATA.y, best, scan="coarse"),
    "a function of classes": partial(infer, X, DATA.ill, best, "binomial", **ROUGH),
    "a random function": partial(
        infer, X, DATA.y, flowcarve.Custom(noisy_best, random=True), **ROUGH
    ),
    "a fixed choice": partial(infer, X, DATA.y, lambda X, y: ["b"]),
    "by eye": partial(infer, X, DATA.y, ["a", "b"]),
    "polynomial": partial(infer, DATA.a, DATA.y, "polynomial"),
    "spline": partial(infer, DATA.a, DATA.y, "spline"),
    "pcr": partial(infer, X, DATA.ill, "pcr", "binomial"),
    "outliers": partial(infer, X, DATA.y, "outliers(then=stepwise)"),
    "cutpoint": partial(fit, "cox", "cutpoint", "a"),
    "winner": partial(fit, "gaussian", "winner", "site"),
    "subgroup": partial(fit, "gaussian", "subgroup(t)", "t + site"),
    "the MLE": partial(infer, X, DATA.y, "screen(k=2)", mle=True, **ROUGH),
    "hypotheses": partial(hypotheses, "gaussian"),
    "hypotheses of ratios": partial(hypotheses, "binomial", target="selected"),
    "estimates": partial(flowcarve.infer_estimates, DATA.y, np.ones(90), "top(k=2)", **QUIET),
    "clusters": partial(flowcarve.infer_clusters, X[:40], "ward(k=3)", **QUIET),
    "k-means": partial(flowcarve.infer_clusters, X[:30], "kmeans(k=2)", randomize=0.5, **QUIET),
}


def answer_of(found):
    """The table and the summary, as plain values."""
    table = getattr(found, "table", found)
    summary = found.summary() if hasattr(found, "summary") else ""
    columns = {name: column.tolist() for name, column in table.items()}
    return {
        "table": columns,
        "summary": " ".join(summary.replace(flowcarve.__version__, "").split()),
    }


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(answer_of(run()))}" for name, run in CASES.items()]
    FROZEN.write_text("{\n" + ",\n".join(lines) + "\n}\n")
