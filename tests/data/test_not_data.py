"""Totals, codes for a missing value and zip codes are never fitted. Ordinary data always are."""

import numpy as np
import pandas as pd
import pytest
from helpers import EVERY, from_file, from_formula, infer, infer_file, infer_formula

import flowcarve
from flowcarve import FlowcarveError
from flowcarve.cli.main import app, spread_lists
from flowcarve.data.files.tables import read_table
from flowcarve.data.missing_codes import likely_codes

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"who": [f"p{k}" for k in range(60)], "x": RNG.uniform(1, 9, 60).round(2)})
TABLE["y"] = (TABLE.x + RNG.normal(size=60)).round(2)
SUMS, MEANS = (TABLE[["x", "y"]].agg(how).to_dict() for how in ("sum", "mean"))
AGES, INCOMES = RNG.integers(18, 66, 300), RNG.lognormal(11, 0.7, 300).round()


def with_row(row, at=60):
    return pd.concat([TABLE[:at], pd.DataFrame([row]), TABLE[at:]], ignore_index=True)


def with_subtotals():
    blocks = (TABLE[start : start + 20] for start in (0, 20, 40))
    totals = [(b, pd.DataFrame([{"who": "Ward total", **b[["x", "y"]].sum()}])) for b in blocks]
    return pd.concat([part for pair in totals for part in pair], ignore_index=True)


@pytest.mark.parametrize(
    ("table", "row"),
    [
        (with_row({"who": "Total", **SUMS}), 60),
        (with_row({"who": "TOTAL:", "x": SUMS["x"]}), 60),
        (with_row({"who": "Gesamt", **SUMS}, at=0), 0),
        (with_row({"who": "Mean", **MEANS}), 60),
        (with_row({"who": "World", **SUMS}, at=31), 31),
        (with_row({"x": round(SUMS["x"]), "y": round(SUMS["y"])}), 60),
        (with_row({"x": MEANS["x"], "y": SUMS["y"]}), 60),
        (with_subtotals(), 20),
    ],
)
def test_a_total_is_refused_with_its_row_by_every_way_in(tmp_path, table, row):
    table.to_csv(path := tmp_path / "t.csv", index=False)
    with pytest.raises(FlowcarveError, match=f"line {row + 2} .* total.* Delete that row"):
        from_file(path, "y", ["x"], drop_missing=True)
    with pytest.raises(FlowcarveError, match=f"row {row} .* total"):
        from_formula("y ~ x", table)
    named = table.set_index("who")
    with pytest.raises(FlowcarveError, match="total"):
        infer(named.x, named.y, EVERY)


def test_a_level_named_total_and_a_centre_point_are_data():
    table = with_row({"who": "centre", **MEANS})
    table["surgery"] = np.resize(["Total", "Partial"], 61)
    assert len(from_formula("y ~ x + surgery", table).y) == 61


def test_a_row_that_only_looks_like_a_total_can_be_called_real():
    table = with_row({"who": "Total", "x": 5.0, "y": 4.0})
    with pytest.raises(FlowcarveError, match=r"real_values=\['Total'\]"):
        from_formula("y ~ x", table)
    assert len(from_formula("y ~ x", table, real_values=["Total"]).y) == 61


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (AGES, [-99]),
        (AGES, [999]),
        (AGES, [-9]),
        (AGES, [-1]),
        (AGES, [99] * 9),
        (AGES, [-99, 9998, 9999]),
        (AGES / 2.5, [99.9]),
        (AGES - 18, [-1] * 40),
        (AGES % 2, [9]),
        (AGES % 5 + 1, [9] * 4),
        (AGES % 5 + 1, [8, 8, 9, 9]),
        (AGES % 2 + 1, [7, 9, 9]),
        (AGES % 5 + 1, [-1] * 4),
        (AGES % 11, [-9]),
        (AGES % 11, [77, 88, 88]),
        (INCOMES, [-9, -8, -8]),
        (INCOMES, [999_999] * 5),
        (RNG.normal(size=300), [-999]),
    ],
)
def test_a_code_apart_from_the_other_values_is_found(values, codes):
    assert likely_codes(np.append(values, codes).astype(float)) == sorted(set(codes))


@pytest.mark.parametrize(
    "values",
    [
        [31, 45, 80, 99],
        [-1, 0, 1],
        [-3, -1, 1, 3],
        [0, 3, 6, 9],
        [1, 3, 9],
        [-9, 0, 9, 18],
        [9.99, 19.99, 29.99, 99.99],
        [199, 299, 999],
        [50, 75, 90, 95, 99],
        range(-1, 40),
        range(100),
    ],
)
def test_doses_prices_and_scores_have_no_code(values):
    assert likely_codes(np.repeat(values, 10).astype(float)) == []


def test_ordinary_random_columns_all_but_never_have_one(rng):
    draws = [
        lambda n: rng.poisson(rng.lognormal(0, 1.5), n),
        lambda n: rng.negative_binomial(0.5, rng.uniform(0.02, 0.8), n),
        lambda n: rng.normal(rng.uniform(0, 100), rng.uniform(1, 20), n).round(),
        lambda n: rng.lognormal(rng.uniform(0, 6), 1, n).round(),
    ]
    columns = (draw(n).astype(float) for draw in draws for n in (30, 300) for _ in range(1_000))
    assert sum(bool(likely_codes(values)) for values in columns) <= 8  # one in a thousand


@pytest.mark.parametrize("column", ["x", "y"])
def test_a_code_is_refused_until_it_is_called_missing_or_real(column):
    table = TABLE.assign(**{column: TABLE[column].mask(TABLE.index == 7, 9999)})
    message = rf"'{column}' is 9999 in 1 row, first at row 7.*missing_values.*real_values"
    with pytest.raises(FlowcarveError, match=message):
        infer(table.x, table.y, EVERY)
    with pytest.raises(FlowcarveError, match="drop_missing"):
        infer_formula("y ~ x", table, EVERY, missing_values=9999)
    for options, rows in [
        ({"missing_values": {column: [9999]}, "drop_missing": True}, table.drop(7)),
        ({"real_values": {column: 9999}}, table),
        ({"real_values": "all"}, table),
    ]:
        found = infer_formula("y ~ x", table, EVERY, **options).table.estimate[0]
        assert found == pytest.approx(np.polyfit(rows.x, rows.y, 1)[0])


def test_a_list_for_one_column_leaves_the_others_and_the_users_frame_alone():
    table = TABLE.assign(x=TABLE.x.mask(TABLE.index < 2, -99), z=np.arange(60.0) - 120)
    before = table.copy()
    result = infer(table[["x", "z"]], table.y, EVERY, missing_values={"x": -99}, drop_missing=True)
    assert result.details.rows == 58
    assert result.details.notes[0] == "The listed missing values were in 'x' (2)."
    pd.testing.assert_frame_equal(table, before)
    with pytest.raises(FlowcarveError, match="missing_values names 'X', which is not a column"):
        infer(table.x, table.y, EVERY, missing_values={"X": -99})


def test_a_pipeline_that_fills_gaps_never_sees_the_code():
    from sklearn import impute, linear_model, pipeline

    filling = pipeline.make_pipeline(impute.SimpleImputer(), linear_model.Ridge())
    x = TABLE.x.mask(TABLE.index < 3)
    result = infer(x.fillna(-99).to_numpy(), TABLE.y, filling, missing_values=[-99])
    assert result.table.estimate[0] == pytest.approx(np.polyfit(x.fillna(x.mean()), TABLE.y, 1)[0])


def test_the_command_takes_numbers_and_words_for_every_column_or_for_one(tmp_path):
    table = TABLE.astype({"x": object})
    table.loc[:2, "x"], table.loc[3, "y"] = ["refused", "-99.0", -98], 999
    table.to_csv(tmp_path / "t.csv", index=False)
    flags = f"infer {tmp_path}/t.csv --formula y~x --select screen(1) --out {tmp_path}/out"
    flags += " --missing-values -99,-98 Refused y=999 --drop-missing"
    app(spread_lists(flags.split()), standalone_mode=False)
    found = flowcarve.load(tmp_path / "out/result.zip").table.estimate[0]
    assert found == pytest.approx(np.polyfit(TABLE.x[4:], TABLE.y[4:], 1)[0])


@pytest.mark.parametrize(
    ("row", "message", "flags"),
    [
        ("k,-99,0.2", "'b' is -99 in 1 row, first at line 22", "--missing-values -99"),
        ("k,0.3,999", "'se' is 999", "--missing-values se=999"),
        ("Overall,0.3,0.05", "line 22 is named 'Overall'", None),
    ],
)
def test_a_file_of_estimates_is_checked_too(tmp_path, row, message, flags):
    lines = ["name,b,se", *(f"s{k},{np.sin(k):.2f},{0.2 + k / 100}" for k in range(20)), row]
    (tmp_path / "e.csv").write_text("\n".join(lines))
    command = f"estimates {tmp_path}/e.csv --estimate b --error se --name name --select top"
    command += f" --out {tmp_path}/out"
    with pytest.raises(FlowcarveError, match=message):
        app(command.split(), standalone_mode=False)
    remedy = f"{flags} --drop-missing" if flags else "--real-values Overall"
    app(f"{command} {remedy}".split(), standalone_mode=False)
    assert flowcarve.load(tmp_path / "out/result.zip").details.rows == (20 if flags else 21)


def test_so_are_estimates_in_memory_and_rows_to_cluster():
    values = np.append(np.sin(np.arange(20)), 999)
    with pytest.raises(FlowcarveError, match="'estimate' is 999"):
        flowcarve.infer_estimates(values, np.ones(21), "top")
    result = flowcarve.infer_estimates(values, np.ones(21), "top", real_values=999)
    assert result.table.estimate[0] == 999
    with pytest.raises(FlowcarveError, match=r"row 60 .* total"):
        flowcarve.infer_clusters(with_row(SUMS)[["x", "y"]], "ward(k=2)")


@pytest.mark.parametrize("name", ["zip", "ZipCode", "county_fips", "StoreID", "site code"])
def test_a_code_of_places_is_levels_by_every_way_in(tmp_path, name):
    table = pd.DataFrame({"y": TABLE.y, name: np.resize([60601, 10001, 94105], 60)})
    table.to_csv(path := tmp_path / "t.csv", index=False)
    means = table.groupby(name).y.mean()
    for result in (
        infer(table[name], table.y, "screen(1)"),
        infer_formula("y ~ .", table, "screen(1)"),
        infer_file(path, "screen(1)", response="y"),
    ):
        assert list(result.table.term) == [f"{name}[60601]", f"{name}[94105]"]
        assert list(result.table.estimate) == pytest.approx(list(means[1:] - means[10001]))
        assert result.predict({name: 94105}).estimate[0] == pytest.approx(means[94105])
    assert list(from_formula("y ~ .", table, real_values={name: "all"}).X) == [name]


@pytest.mark.slow
def test_nor_does_it_get_a_slope_from_a_users_selector():
    from sklearn import linear_model, pipeline, preprocessing

    X = TABLE[["x"]].assign(zip=np.resize([60601, 10001, 94105], 60))
    expected = infer(X, TABLE.y, "screen(2)").table
    scaled = pipeline.make_pipeline(preprocessing.StandardScaler(), linear_model.Ridge())
    for selector in (scaled, lambda X, y: X, lambda X, y: ["x", "zip"]):
        found = infer(X, TABLE.y, selector).table
        assert list(found.term) == ["x", "zip[60601]", "zip[94105]"]
        assert list(found.estimate) == pytest.approx(list(expected.estimate))


def test_too_many_zip_codes_are_refused_and_other_numbers_keep_their_slopes():
    numbers = RNG.integers(10_000, 99_000, 60)
    with pytest.raises(FlowcarveError, match="'zip' is named like a zip code"):
        from_formula("y ~ zip", TABLE.assign(zip=numbers))
    table = TABLE.assign(lipid=numbers % 5, lines_of_code=numbers % 7, record=range(60))
    dataset = from_formula("y ~ lipid + lines_of_code + record", table)
    assert list(dataset.X) == ["lipid", "lines_of_code", "record"]
    assert "'record' numbers the rows" in dataset.notes[0]


@pytest.mark.slow
def test_no_real_table_is_refused_whichever_column_is_the_response(real_data):
    paths = sorted((real_data / "tables").glob("*.csv"))
    assert len(paths) > 20
    for path in paths:
        rows = len(pd.read_csv(path).dropna())
        for name in pd.read_csv(path).select_dtypes("number").columns[[0, -1]]:
            assert name in read_table(path).names
            assert len(from_file(path, name, drop_missing=True).y) == rows, (path, name)
