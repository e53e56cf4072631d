from dataclasses import asdict, replace

import numpy as np
import pandas as pd
import pytest
from helpers import bound, chosen, infer, runs, snakemake
from responses import Classical
from scipy import special

from flowcarve.core.arrays import seed_for, stream
from flowcarve.core.errors import FlowcarveError
from flowcarve.paper.jobs.calibration import with_other_cells
from flowcarve.paper.studies import calibration, grid, scenarios, selections
from flowcarve.paper.studies.coverage import cell_scores, verdict


def test_every_family_has_every_signal_and_only_its_own_shapes():
    for name, family in calibration.FAMILIES.items():
        cells = [cell for cell in grid.CELLS.values() if cell.family == name]
        assert {cell.signal for cell in cells} == {*grid.SIGNALS, "clear"}
        assert {cell.shape for cell in cells} <= set(family.shapes)
    with pytest.raises(FlowcarveError, match="no cell matches 'probit"):
        grid.matching(["probit-*"])


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "negative-binomial"])
def test_the_target_is_the_best_fit_to_the_true_mean(family):
    cell = grid.Cell(family, "score_test", "strong", "correlated")
    rows = pd.DataFrame(calibration.replicate(cell, 0, 0))
    truth, _ = calibration.simulate(cell, stream(0, "calibration", cell.setting, 0, 0))
    mean = {"gaussian": np.asarray, "binomial": special.expit}.get(family, np.exp)(truth.eta)
    fit = Classical(family, truth.X, mean, dispersion=scenarios.DISPERSION)
    assert rows.target[0] == pytest.approx(fit.estimates[int(rows.term[0][1:])], abs=1e-7)


def test_a_winners_target_is_its_arms_rate_and_a_real_table_is_not_centred(rng):
    (row,) = calibration.replicate(grid.CELLS["binomial-winner-none-arms-default"], 0, 0)
    assert row["target"] == pytest.approx(special.logit(0.7))
    truth, _ = calibration.simulate(grid.CELLS["cox-best-none-diabetes-default"], rng)
    assert list(truth.X[0, :4]) == [59, 2, 32.1, 101]


def test_a_default_cell_sets_no_option_but_its_design():
    design = {"keep", "clusters", "weights", "offset", "strata", "absorb", "intercept"}
    for cell in (cell for cell in grid.CELLS.values() if cell.variant == "default"):
        options = calibration._data_set(cell, 0, 0, 0)[2]
        assert options["method"] == "auto"
        assert options.keys() <= design | {"family", "method", "seed", "jobs", "real_values"}


@pytest.mark.parametrize("variant", ["default", "marginal", "carving", "hybrid"])
def test_a_cells_row_and_its_power_are_those_that_a_user_gets(variant):
    cell = grid.Cell("gaussian", "stepwise", "clear", "four_effects", variant=variant)
    (row,) = calibration.replicate(cell, 0, 0)
    truth, y, options = calibration._data_set(cell, 0, 0, 0)
    table = infer(truth.X, y, "stepwise", **options).table.set_index("term")
    assert row["ci_low"] == pytest.approx(table.ci_low[row["term"]])
    assert row["found"] == (table.p_value.reindex(["x0", "x3", "x6", "x9"]) < 0.05).mean()
    terms = {"hybrid": list(table.index), "marginal": [row["term"]]}
    terms = terms.get(variant, [f"x{j}" for j in range(15)])
    fit = Classical("gaussian", truth.X[:, [int(term[1:]) for term in terms]], truth.eta)
    assert row["target"] == pytest.approx(fit.estimates[terms.index(row["term"])], abs=1e-9)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_split_infers_from_what_the_selector_did_not_see(family):
    shape = "four_effects" if family == "gaussian" else "two_effects"
    cell = grid.CELLS[f"{family}-stepwise-clear-{shape}-split"]
    (row,) = calibration.replicate(cell, 0, 0)
    truth, y, options = calibration._data_set(cell, 0, 0, 0)
    if family == "gaussian":
        first = chosen(truth.X, y, "stepwise", randomize=1, seed=options["seed"])
        X, y = truth.X, y - first.method.randomisation.values
    else:
        first, X, y = chosen(truth.X[:75], y[:75], "stepwise", family), truth.X[75:], y[75:]
    fit = Classical(family, X[:, [int(name[1:]) for name in first.targets.design.names]], y)
    right = fit.estimates[first.targets.design.names.index(row["term"])]
    assert (row["ci_low"] + row["ci_high"]) / 2 == pytest.approx(right)


def test_power_counts_the_data_sets_in_which_nothing_was_selected():
    rows = pd.DataFrame({"replicate": [0, 1], "attempt": [0, 2], "found": [0.5, 1.0]})
    rows = rows.assign(
        status="ok", target=0, ci_low=-2, ci_high=2, naive_ci_low=-1, naive_ci_high=1
    )
    scores = cell_scores(rows.assign(usual_length=[np.nan, 1]))
    assert scores["found"] == 1.5 / 4
    assert scores["length_ratio"] == 3
    assert scores["length_95"] == 4


def test_publishing_some_cells_keeps_the_others_in_the_grids_order():
    first, second, third = (asdict(cell) for cell in list(grid.CELLS.values())[:3])
    old = pd.DataFrame([first, third, first | {"shape": "retired"}]).assign(commit="old")
    both = with_other_cells(pd.DataFrame([third, second]).assign(commit="new"), old)
    assert list(both.commit) == ["old", "new", "new"]
    assert list(both["shape"]) == [cell["shape"] for cell in (first, second, third)]


def test_a_cox_target_is_the_true_effect_and_less_if_a_term_is_left_out(rng):
    truth, _ = calibration.simulate(grid.CELLS["cox-score_test-strong-censored_30-default"], rng)
    best_fit, X = calibration.FAMILIES["cox"].best_fit, truth.X
    effects = np.array([1.5, -0.75]) / X[:, [0, 3]].std(axis=0)
    assert best_fit(truth, X[:, [0, 3]]) == pytest.approx(effects, abs=0.05)
    rest = replace(truth, eta=2 * (X[:, 0] + X[:, 3]))
    assert 0.5 < best_fit(rest, X[:, [0]])[0] < 1.5


@pytest.mark.slow
def test_the_grids_joint_set_is_the_one_that_a_user_gets(monkeypatch):
    cell = grid.CELLS["gaussian-screen-moderate-few_rows-selected"]
    # Each flow trains alone, since flows that train together round differently.
    monkeypatch.setattr(calibration, "fit_all", lambda tasks: [t.fit(seed) for t, seed in tasks])
    rows = pd.DataFrame(calibration.shard(cell, 0, [0, 1])).query("replicate == 1")
    labels = 0, "calibration", cell.setting, 1, 0
    truth, y = calibration.simulate(cell, stream(*labels))
    selector, seed = selections.SELECTORS["screen"].surrogate(), seed_for(*labels, "infer")
    joint = infer(truth.X, y, selector, seed=seed, joint=True, recipe="light").joint
    assert rows.joint_p_value.iloc[0] == pytest.approx(joint.p_value(list(rows.target)), abs=1e-6)


def test_the_pipelines_twin_makes_its_choices(rng):
    X, Y = rng.standard_normal((40, 6)), rng.standard_normal((20, 40))
    masks = [selections.SELECTORS["pipeline"].build().fit(X, y)[-1].get_support() for y in Y]
    surrogates = (
        bound(X, Y[0], selections.SELECTORS[name].surrogate()) for name in ("pipeline", "screen")
    )
    for surrogate, right in zip(surrogates, [masks, selections.screen(X, Y)], strict=True):
        assert np.array_equal(surrogate.select(Y, None), right)


def test_scores_count_refusals_and_judge_flagged_rows_too():
    rows = pd.DataFrame(
        {
            "replicate": [0, 0, 1, 1],
            "status": ["ok", "check", "refused", "ok"],
            "target": [0, 5, np.nan, 1.5],
        }
    ).assign(ci_low=-2, ci_high=2, naive_ci_low=-1, naive_ci_high=1)
    scores = cell_scores(rows)
    expected = {"data_sets": 2, "refused": 1, "coverage": 2 / 3, "ok_coverage": 1, "flagged": 0.5}
    expected |= {"naive_coverage": 1 / 3, "length_ratio": 2, "rows": 3, "std_error": 0.154110}
    assert {name: scores[name] for name in expected} == pytest.approx(expected, abs=1e-6)
    joint = cell_scores(
        rows.assign(joint_p_value=[0.01, 0.01, np.nan, 0.5]).assign(
            naive_joint_p_value=0, joint_flagged=0
        )
    )
    assert joint["joint_coverage"] == 0.5
    assert joint["naive_joint_coverage"] == 0
    full = scores | {"data_sets": 300, "std_error": 0.0126, "coverage": 0.95}
    changes = [
        {},
        {"flagged": 0.1},
        {"coverage": 0.91},
        {"data_sets": 299},
        {"joint_coverage": 0.91},
    ]
    assert [verdict(full | change) for change in changes] == [
        "often flagged",
        "passes",
        "covers too little",
        "too few data sets",
        "the joint set covers too little",
    ]


@pytest.mark.slow
@pytest.mark.long
def test_the_target_runs_chosen_cells_in_shards_and_tracks_them(tmp_path):
    name = "gaussian-screen-none-few_rows-selected"
    settings = f"calibration={{replicates: 5, shard: 3, cells: [{name}]}}"
    snakemake(tmp_path, {"published": "published"}, "publish_calibration", "--config", settings)
    (line,) = pd.read_csv(tmp_path / "published/tables/calibration.csv").itertuples()
    rows = [row for i in range(5) for row in calibration.replicate(grid.CELLS[name], 0, i)]
    expected = cell_scores(pd.DataFrame(rows))
    assert line.data_sets == 5
    assert line.length_ratio == pytest.approx(expected["length_ratio"])
    assert (tmp_path / "published/figures/calibration.png").read_bytes().startswith(b"\x89PNG")
    named = {run.info.run_name: run for run in runs(f"sqlite:///{tmp_path}/out/mlflow.db")[1]}
    assert named[f"calibration_cell {name}"].data.metrics["coverage"] == expected["coverage"]
    assert {f"calibrate {name} 0", f"calibrate {name} 1"} <= set(named)
