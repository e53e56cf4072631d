"""A column keeps its codes, its labels, and the type that its file declares."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import from_file, from_formula, infer_file, infer_formula, read_x_y

import flowcarve
from flowcarve import FlowcarveError

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"y": RNG.normal(size=90), "x": np.resize([1.0, 2, 3], 90)})
SCHOOLS = {1: "primary", 2: "secondary", 3: "college"}
WRITERS = {"sav": pyreadstat.write_sav, "dta": pyreadstat.write_dta}


def saved(folder, labels, table=TABLE, kind="sav", **options):
    WRITERS[kind](table, path := folder / f"t.{kind}", variable_value_labels=labels, **options)
    return path


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize(
    ("labels", "columns"),
    [
        (SCHOOLS, ["x[secondary]", "x[college]"]),
        ({1: "1. good", 2: "2. fair", 3: "3. poor"}, ["x[2. fair]", "x[3. poor]"]),
        ({1: "Site 1", 2: "Site 2", 3: "Site 3"}, ["x[Site 2]", "x[Site 3]"]),
        ({1: "1", 2: "2", 3: "3 or more"}, ["x"]),
        ({1: "1 year", 2: "2 years", 3: "three"}, ["x"]),
        ({1: "never", 3: "always"}, ["x"]),
    ],
)
def test_labels_are_levels_unless_they_spell_their_numbers(tmp_path, kind, labels, columns):
    assert list(from_file(saved(tmp_path, {"x": labels}, kind=kind), "y").X) == columns


@pytest.mark.parametrize(
    ("labels", "measures", "width"),
    [
        ({"x": SCHOOLS}, {"x": "scale"}, 1),
        ({}, {"x": "nominal"}, 2),
        ({"x": SCHOOLS}, {"x": "scale", "y": "scale"}, 2),  # as R's haven writes any numbers
    ],
)
def test_the_measure_that_spss_declares_decides(tmp_path, labels, measures, width):
    assert from_file(saved(tmp_path, labels, variable_measure=measures), "y").X.shape[1] == width


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(x == 2)", [0, 1, 0]),
        ("I(x == 'secondary')", [0, 1, 0]),
        ("I(x >= 'secondary')", [0, 1, 1]),
        ("I(x.isin([1, 'college']))", [1, 0, 1]),
        ("I(2 * x)", [2, 4, 6]),
        ("C(x, contr.treatment(2))", [[1, 0], [0, 0], [0, 1]]),
        ("C(x, contr.treatment('secondary'))", [[1, 0], [0, 0], [0, 1]]),
    ],
)
def test_a_formula_takes_a_code_or_a_label(tmp_path, term, values):
    X = from_file(saved(tmp_path, {"x": SCHOOLS}), formula=f"y ~ {term}").X
    assert X[:3].to_numpy().tolist() == np.reshape(values, (3, -1)).tolist()


def test_a_label_that_the_column_lacks_is_refused(tmp_path):
    with pytest.raises(FlowcarveError, match=r"the text 'College'.* labels: 'primary'"):
        from_file(saved(tmp_path, {"x": SCHOOLS}), formula="y ~ I(x == 'College')")


def test_so_do_a_prediction_a_subgroup_and_a_response(tmp_path):
    table = TABLE.assign(t=np.arange(90) % 2)
    path = saved(tmp_path, {"x": SCHOOLS}, table)
    found = infer_file(path, "screen(1)", formula="y ~ x").predict({"x": [3, "college"]})
    assert list(found.estimate) == pytest.approx([table.y[table.x == 3].mean()] * 2)
    effect = table[table.x == 3].groupby("t").y.mean().diff()[1]
    for condition in ("x = college", "x = 3", "x > 2"):
        result = infer_file(path, f"subgroup(t, among=[{condition}])", formula="y ~ t + x")
        assert result.table.estimate[0] == pytest.approx(effect)
    assert list(from_file(path, formula="I(x == 'college') ~ t").y[:3]) == [0, 0, 1]


@pytest.mark.parametrize("label", ["Refused", "DK/NA", "(9) Don\u2019t know", "No answer"])
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ C(x)", "x ~ y"])
def test_an_answer_that_was_not_given_is_refused_until_it_is_listed(tmp_path, label, formula):
    table = TABLE.assign(x=TABLE.x.mask(TABLE.index == 4, 4))
    path = saved(tmp_path, {"x": SCHOOLS | {4: label}}, table)
    with pytest.raises(FlowcarveError, match=r"'x' is 4 \(.*first at line 5.*missing_values"):
        from_file(path, formula=formula)
    for listed in ("x=4", label):
        assert (
            len(from_file(path, formula=formula, missing_values=[listed], drop_missing=True).y)
            == 89
        )
    assert len(from_file(path, formula=formula, real_values=[label]).y) == 90


def test_a_category_of_a_frame_is_a_label_too():
    table = TABLE.assign(x=pd.Categorical(TABLE.x.map({1: "no", 2: "yes", 3: "Don't know"})))
    with pytest.raises(FlowcarveError, match="know"):
        from_formula("y ~ x", table)
    dataset = from_formula("y ~ x", table, missing_values=["don't know"], drop_missing=True)
    assert list(dataset.X) == ["x[yes]"]


def test_a_refusal_that_is_an_outcome_and_an_unknown_that_is_a_group_are_data(tmp_path):
    table = TABLE.assign(loan=np.arange(90) % 2)
    labels = {"x": {1: "A", 2: "Refused treatment", 3: "Unknown"}, "loan": {0: "OK", 1: "Refused"}}
    dataset = from_file(saved(tmp_path, labels, table), "loan")
    assert dataset.data.response.class_names == ("OK", "Refused")
    assert list(dataset.X) == ["y", "x[Refused treatment]", "x[Unknown]"]


def test_a_blank_costs_neither_whole_numbers_nor_text_their_labels(tmp_path):
    table = TABLE.assign(x=TABLE.x.astype("Int32").mask(TABLE.index == 0))
    table.to_stata(tmp_path / "t.dta", write_index=False, value_labels={"x": SCHOOLS})
    text = TABLE.assign(x=["", *"bca"] + [*"abc"] * 28 + ["a", "b"])
    labels = dict(zip("abc", SCHOOLS.values(), strict=True))
    for path in (tmp_path / "t.dta", saved(tmp_path, {"x": labels}, text)):
        assert list(from_file(path, "y", drop_missing=True).X) == ["x[secondary]", "x[college]"]


@pytest.mark.parametrize("kind", ["parquet", "sav", "dta"])
def test_digits_that_a_file_calls_text_are_levels_unless_they_are_many(tmp_path, kind):
    def written(values):
        table, path = TABLE.assign(x=np.resize(values, 90)), tmp_path / f"t.{kind}"
        table.to_parquet(path) if kind == "parquet" else WRITERS[kind](table, path)
        return path

    assert list(from_file(written(["110", "25", "317"]), "y").X) == ["x[110]", "x[317]"]
    assert list(from_file(written(["1.5", "2", "3"]), "y").X) == ["x"]
    assert list(from_file(written(["110", "25", "317"]), formula="y ~ I(x == 25)").X.sum()) == [30]
    with pytest.raises(FlowcarveError, match="text, but it holds 60 different numbers"):
        from_file(written([str(age) for age in range(20, 80)]), "y")


@pytest.mark.parametrize(
    ("kind", "form", "unit"), [("sav", "TIME8", 1), ("dta", "%tcHH:MM", 1_000)]
)
def test_a_duration_is_seconds_however_long(tmp_path, kind, form, unit):
    table = TABLE.assign(x=TABLE.x * 72_000 * unit)
    path = saved(tmp_path, {}, table, kind, variable_format={"x": form})
    assert list(from_file(path, "y").X.x[:3]) == [72_000, 144_000, 216_000]


@pytest.mark.parametrize(
    ("kind", "form", "first"), [("sav", "DATE11", 1.38e10), ("dta", "%td", 2e4)]
)
def test_a_date_gets_no_slope_and_a_bad_one_harms_no_other_column(tmp_path, kind, form, first):
    seen = first + np.arange(90) * (86_400 if kind == "sav" else 1)
    table = TABLE.assign(seen=seen, bad=np.where(TABLE.index == 5, 6.3e12, seen))
    path = saved(tmp_path, {}, table, kind, variable_format={"seen": form, "bad": form})
    assert list(read_x_y(path, "y", ["x"])[0].x) == list(TABLE.x)
    with pytest.raises(FlowcarveError, match=r"'seen' holds dates or times, such as '20\d\d-"):
        read_x_y(path, "y", ["seen"])


def test_a_single_precision_value_meets_its_bound_in_a_frame_and_in_a_file(tmp_path):
    table = TABLE.assign(x=(TABLE.x / 10).astype("float32"), t=np.arange(90) % 2)
    table.to_stata(tmp_path / "t.dta", write_index=False)
    table.to_parquet(tmp_path / "t.parquet")
    formula = "y ~ I(x <= 0.2) + I(x == 0.3)"
    datasets = [from_file(path, formula=formula) for path in tmp_path.iterdir()]
    for dataset in (*datasets, from_formula(formula, table)):
        assert list(dataset.X.sum()) == [60, 30]
    result = infer_formula("y ~ t + x", table, flowcarve.Subgroup("t", ["x <= 0.2"]))
    effect = table[TABLE.x < 3].groupby("t").y.mean().diff()[1]
    assert result.table.estimate[0] == pytest.approx(effect)
