"""One table gives one answer, whichever way it comes in. The answer is that of statsmodels."""

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import statsmodels.api as sm
from helpers import from_formula, infer, infer_file, infer_formula

from flowcarve.analysis import prepare
from flowcarve.data.expressions import FUNCTIONS

WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "csv.gz": lambda table, path: table.to_csv(path, index=False, sep=";", decimal=","),
    "tsv": lambda table, path: table.to_csv(path, sep="\t", encoding="utf-16"),
    "txt": lambda table, path: table.to_csv(path, index=False, sep=" ", na_rep="NA"),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "parquet": lambda table, path: table.to_parquet(path),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
}
PREDICTORS, SELECTOR = ["age", "dose", "site"], "screen(k=2)"


def drawn(seed):
    """A table with a factor, gaps, a code for a missing value, and weights of which some are 0."""
    rng = np.random.default_rng(seed)
    rows = rng.integers(50, 90)
    table = pd.DataFrame({"age": rng.integers(20, 70, rows), "dose": rng.normal(size=rows)})
    table = table.assign(
        site=rng.choice(["Bern", "Genève", "St Gall"], rows), w=rng.integers(0, 4, rows)
    )
    table["y"] = 0.05 * table.age + (table.site == "Bern") + rng.normal(size=rows)
    table.loc[rng.choice(rows, 3), "age"] = -99
    table.loc[rng.choice(rows, 2), "dose"] = np.nan
    return table.round(4)


@pytest.mark.parametrize("seed", range(4))
def test_arrays_frames_formulas_and_each_format_of_file_agree(tmp_path, seed):
    table = drawn(seed)
    options = {"drop_missing": True, "missing_values": [-99]}
    expected = infer(table[PREDICTORS], table.y, SELECTOR, weights=table.w, **options)
    polars, formula = pl.from_pandas(table), f"y ~ {' + '.join(PREDICTORS)}"
    arrow = table.convert_dtypes(dtype_backend="pyarrow")
    found = {
        "array": infer(
            table[PREDICTORS].to_numpy(), list(table.y), SELECTOR, weights=list(table.w), **options
        ),
        "polars": infer(polars[PREDICTORS], polars["y"], SELECTOR, weights=polars["w"], **options),
        "arrow": infer_formula(formula, arrow, SELECTOR, weights="w", **options),
        "formula": infer_formula(formula, table, SELECTOR, weights="w", **options),
    }
    for ending, write in WRITERS.items():
        write(table, path := tmp_path / f"table.{ending}")
        found[ending] = infer_file(path, SELECTOR, response="y", weights="w", **options)
        found[f"{ending}, formula"] = infer_file(
            path, SELECTOR, formula=formula, weights="w", **options
        )
    for way, result in found.items():
        assert result.details.data_sha256 == expected.details.data_sha256, way
        pd.testing.assert_frame_equal(result.table.iloc[:, 1:], expected.table.iloc[:, 1:], obj=way)
        assert way == "array" or list(result.table.term) == list(expected.table.term)
    clean = table[(table.age > 0) & (table.w > 0)].dropna()
    X = pd.get_dummies(clean[PREDICTORS], drop_first=True, dtype=float, prefix_sep="[")
    fit = sm.WLS(clean.y, sm.add_constant(X), clean.w).fit()
    assert list(expected.table.estimate) == pytest.approx(
        list(fit.params[expected.table.term.str.rstrip("]")])
    )


def test_a_formulas_expression_is_evaluated_once(monkeypatch):
    calls = []
    monkeypatch.setitem(
        FUNCTIONS,
        "counted",
        lambda x: calls.append(len(x)) or x,
    )
    monkeypatch.setattr(prepare, "encode", None)
    table = drawn(0).dropna()
    from_formula("y ~ counted(dose) * site", table)
    assert calls == [len(table)]


def test_taking_rows_keeps_every_field_that_has_rows(rng):
    table = pd.DataFrame(
        {"x": rng.normal(size=40), "start": rng.random(40), "w": 1 + rng.random(40)}
    )
    table = table.assign(
        stop=table.start + rng.random(40), g=np.arange(40) % 8, s=np.arange(40) % 3
    )
    rows = np.flatnonzero((table.g != 2) & (table.s != 0))
    for formula, family in [
        ("Surv(start, stop, s > 1) ~ x + I(x > 0) + strata(s) + cluster(g)", "cox"),
        ("g ~ x + offset(log(stop))", "poisson"),
        ("cbind(g, s + 1) ~ x", "binomial"),
        ("stop ~ x | g", "gaussian"),
    ]:
        taken = from_formula(formula, table, family=family, weights="w").take(rows)
        fresh = from_formula(formula, table.iloc[rows], family=family, weights="w")
        pd.testing.assert_frame_equal(taken.X, fresh.X)
        np.testing.assert_equal(taken.data.X.matrix, fresh.data.X.matrix)
        for name, values in vars(fresh.data.response).items():
            assert getattr(taken.data.response, name) == pytest.approx(values), name
        for name in ("offset", "weights"):
            np.testing.assert_equal(getattr(taken.data, name), getattr(fresh.data, name))
        for own, right in [
            (taken.data.clusters, fresh.data.clusters),
            (taken.data.strata, fresh.data.strata),
            (taken.data.absorbed.get("g"), fresh.data.absorbed.get("g")),
        ]:
            assert (own is None) == (right is None)
            assert own is None or list(pd.factorize(own)[0]) == list(right)
