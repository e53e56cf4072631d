"""Outliers, a cut point, a winner and a subgroup."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import textbook
from common import ENDS, FAMILIES
from helpers import infer, solve, truncated_pivot
from responses import Classical, draw
from scipy import stats

import flowcarve
from flowcarve import Cutpoint, FlowcarveError, Outliers, Subgroup, Winner

RNG = np.random.default_rng(1)  # the fixture has seed 0
DATA = pd.DataFrame(
    {
        "age": RNG.uniform(20, 80, 240).round(),
        "z": RNG.standard_normal(240),
        "arm": list("abcd") * 60,
        "treated": RNG.integers(2, size=240),
        "sex": RNG.choice(["F", "M"], 240),
    }
)
ETA = (
    0.8 * (DATA.age > 50)
    + 0.3 * DATA.z
    + 0.6 * (DATA.arm == "c")
    + DATA.treated * (DATA.sex == "F")
)
Y, GROUPS = draw("gaussian", ETA, RNG), np.arange(240) // 6
CASES = {
    "outliers": (Outliers(then="stepwise"), ["age", "treated"]),
    "cutpoint": (Cutpoint(), ["age"]),
    "winner": (Winner(control="a"), ["arm"]),
    "subgroup": (Subgroup("treated", ["sex", "age > 50"]), ["treated", "sex", "age"]),
}


def test_stackloss_as_by_outference(real_data):
    data = pd.read_csv(real_data / "tables/stackloss.csv")
    result = infer(data.iloc[:, :3], data.iloc[:, 3], "outliers", sigma=3)
    assert result.details.dropped_rows == (20,)
    assert result.table.estimate[0] == pytest.approx(0.88911, abs=1e-5)
    assert list(result.table.p_value) == pytest.approx([2.744e-06, 0.03142, 0.46127], rel=1e-3)
    expected = np.array([[0.592869, 1.161096], [0.072778, 1.629316]])
    assert result.table[ENDS][:2].to_numpy() == pytest.approx(expected, abs=1e-5)


def test_the_rules_are_those_of_statsmodels_and_a_users_gives_the_same(rng):
    X, weights = DATA[["age", "z"]][:60], rng.uniform(1, 3, 60)
    y = Y[:60] + 4 * (np.arange(60) == 7)
    roots, Z = np.sqrt(weights), sm.add_constant(X.to_numpy())

    def influence(y):
        return sm.OLS(roots * np.asarray(y), roots[:, None] * Z).fit().get_influence()

    def cook(X, y):
        return influence(y).cooks_distance[0] > 4 / 60

    found = infer(X, y, Outliers("studentised", 1.8), weights=weights).details.dropped_rows
    assert found == tuple(np.flatnonzero(abs(influence(y).resid_studentized_external) > 1.8))
    ours, theirs = (infer(X, y, Outliers(rule), weights=weights) for rule in ("cook", cook))
    pd.testing.assert_frame_equal(ours.table, theirs.table, rtol=1e-5)
    rest = ~cook(X, y)
    assert list(ours.table.estimate) == pytest.approx(
        sm.WLS(y[rest].values, Z[rest], weights[rest]).fit().params[1:]
    )


def test_sigma_lacks_only_the_clear_outliers():
    X, y = DATA[["age", "z"]], Y + 50 * (DATA.index < 3)
    result = infer(X, y, "outliers(rule=studentised, cutoff=0.3)")
    assert len(result.details.dropped_rows) > 3
    assert result.details.sigma == pytest.approx(
        sm.OLS(y[3:], sm.add_constant(X[3:])).fit().scale ** 0.5
    )


def test_dropped_rows_are_conditioned_on_for_a_kept_term_too_and_noise_bounds_the_length():
    X, y = DATA[["age", "z"]][:40], Y[:40]
    worst = sm.OLS(y, sm.add_constant(X)).fit().get_influence().cooks_distance[0].max()
    alone = infer(X, y, Outliers(cutoff=0.99 * worst)).table  # the row only just goes
    selector = Outliers(cutoff=0.99 * worst, then="screen(k=1)")
    after = infer(X, y, selector, keep=["age"], target="full").table
    assert after[ENDS].to_numpy() == pytest.approx(alone[ENDS].to_numpy())
    assert (alone.ci_high - alone.ci_low > 1.1 * (alone.naive_ci_high - alone.naive_ci_low)).any()
    carved = infer(X, y, "outliers", randomize=1).table
    assert (
        carved.ci_high - carved.ci_low <= 1.42 * (carved.naive_ci_high - carved.naive_ci_low)
    ).all()


def test_hohnlosers_cut_is_maxstats(real_data):
    data = pd.read_csv(real_data / "tables/hohnloser.csv")
    result = infer(data[["EF"]], data[["month", "cens"]], "cutpoint", "cox")
    assert result.details.cut == 39
    assert list(result.table.term) == ["EF > 39"]
    assert result.table.p_value[0] > result.table.naive_p_value[0]


def test_a_cut_point_is_a_screen_of_its_steps():
    x = DATA.age // 10
    steps = pd.DataFrame({f"age > {cut}": x > cut for cut in range(2, 7)}).astype(float)
    found, expected = (
        textbook.infer(x, Y, "cutpoint", sigma=1),
        textbook.infer(steps, Y, "screen(k=1)", sigma=1),
    )
    pd.testing.assert_frame_equal(found.table, expected.table, rtol=1e-6)
    assert found.predict({"age": found.details.cut + np.array([0, 0.5])}).estimate.diff()[
        1
    ] == pytest.approx(found.table.estimate[0])


def arms(*means):
    return pd.DataFrame({"arm": np.repeat(list("abcde"), 4)}), np.repeat(means, 4)


def test_a_winner_has_its_closed_form():
    given = *arms(2.5, 2.3, 0, 1, -1), "winner"
    options = {"sigma": 2, "real_values": "all"}  # with no noise, -1 looks like a missing value
    conditional = infer(*given, hybrid=False, **options).table
    assert list(conditional[ENDS].iloc[0]) == pytest.approx([-15.9903, 3.9574], abs=1e-4)
    hybrid = infer(*given, **options).table  # its published end, 4.0174, is inside the naive one
    assert list(hybrid[ENDS].iloc[0]) == pytest.approx([-0.7834, 2.5 + 1.959964], abs=1e-4)


@pytest.mark.parametrize("target", ["selected", "full"])
def test_the_lowest_two_less_a_control(target):
    """The difference's line takes half its move from the control, so a rival is twice as far."""
    given = *arms(0, -3, -2.5, -1, 1), Winner(2, True, "a")
    table = infer(*given, sigma=2, target=target, hybrid=False).table
    error = 2**0.5
    ends = solve(lambda theta: truncated_pivot(-2.5 / error, [(-np.inf, 0.5 / error)], theta), 0)
    assert list(table.term) == ["arm[b]", "arm[c]"]
    assert list(table[ENDS].iloc[1]) == pytest.approx(error * np.array(ends), abs=1e-5)


def test_a_loser_with_no_events_does_no_harm_and_means_are_named_so():
    y = np.where(DATA.arm == "a", 0, draw("binomial", ETA - 1, np.random.default_rng(1)))
    result = infer(DATA[["arm"]], y, "winner", "binomial")
    best = pd.Series(y).groupby(DATA.arm).mean().max()
    assert result.table.estimate[0] == pytest.approx(np.log(best / (1 - best)))
    assert "its level's log odds" in result.summary()


@pytest.mark.parametrize("family", FAMILIES)
def test_a_clear_subgroup_has_its_classical_effect(rng, family):
    inside = (DATA.sex == "F") & (DATA.age <= 65)
    y = draw(family, DATA.treated * np.where(inside, 1.2, -2.0), rng)
    selector = Subgroup("treated", ["sex = M", "sex = F & age <= 65"])
    row = infer(DATA[["treated", "sex", "age"]], y, selector, family).table.iloc[0]
    Z = np.column_stack([inside, DATA.treated * ~inside, DATA.treated * inside]).astype(float)
    assert row.term == "treated | sex = F & age <= 65"
    assert row.estimate == pytest.approx(Classical(family, Z, y.to_numpy()).estimates[-1], rel=1e-4)
    assert row.ci_high - row.ci_low == pytest.approx(row.naive_ci_high - row.naive_ci_low, rel=0.15)


def test_separate_subgroups_are_winners_among_their_differences():
    cells = Y.groupby([DATA.sex, DATA.treated]).agg(["mean", "size"])
    effects, error = cells["mean"].unstack().diff(axis=1)[1], (1 / cells["size"]["F"]).sum() ** 0.5
    row = textbook.infer(DATA[["treated", "sex"]], Y, "subgroup(treated)", sigma=1).table.iloc[0]
    pivot = truncated_pivot(effects.F / error, [(effects.M / error, np.inf)], 0)
    assert row.estimate == pytest.approx(effects.F)
    assert row.p_left == pytest.approx(pivot)
    assert row.naive_p_value == pytest.approx(2 * stats.norm.sf(effects.F / error))


OPTIONS = [
    {"keep": ["z"]}, {"weights": 1 + DATA.index % 3}, {"robust": True}, {"clusters": GROUPS},
    {"absorb": GROUPS}, {"intercept": False}, {"target": "full"}, {"target": "marginal"},
    {"randomize": 0.5}, {"hybrid": True}, {"method": "probes", "tolerance": 0.2, "robust": False},
]  # fmt: skip


@pytest.mark.parametrize(
    ("name", "family"), list(itertools.product(CASES, ["gaussian", "binomial", "poisson", "cox"]))
)
@pytest.mark.slow
def test_each_works_with_each_option_or_refuses_it_by_name(rng, name, family):
    (selector, columns), y, answers = CASES[name], draw(family, ETA, rng), 0
    for options in OPTIONS:
        X = DATA[columns + options.get("keep", [])]
        try:
            table = infer(
                X, y, selector, family, scan="auto" if "method" in options else "coarse", **options
            ).table
        except FlowcarveError as error:
            assert next(iter(options)) in str(error) or "outliers is for a Gaussian" in str(error)  # noqa: PT017
            continue
        answers += 1
        assert table.p_value.between(0, 1).all()
        assert (table.ci_low < table.ci_high).all()
    assert answers >= 7 or (name == "outliers" and family != "gaussian")


@pytest.mark.parametrize(
    ("columns", "selector", "message"),
    [
        ("age", "outliers(rule=far)", "Unknown rule"),
        ("age", "outliers(then=spline)", "then must choose among the columns"),
        ("age", Outliers(lambda X, y: [999]), "positions"),
        ("age", Outliers(lambda X, y: y == y), "drops 240 of the 240"),
        ("age z", "cutpoint", "one numeric predictor"),
        ("age", "cutpoint(quantiles=[0.9, 0.1])", "two rising numbers"),
        ("arm sex", "winner", "one factor"),
        ("z", "winner", "z has 240 values"),
        ("arm", "winner(control=e)", "no level 'e'"),
        ("arm", "winner(k=4, control=a)", "from 1 to 3"),
        ("arm sex", "subgroup(arm)", "arm has 4"),
        ("treated age", "subgroup(treated)", "age > "),
        ("treated age", "subgroup(treated, among=[age > 99])", "both treated and untreated"),
        ("treated sex", "subgroup(treated, among=[sex > F])", "numeric column"),
        ("treated sex", "subgroup(treated, among=[site])", "'site' is not a predictor"),
    ],
)
def test_bad_settings_are_named(columns, selector, message):
    with pytest.raises(FlowcarveError, match=message):
        infer(DATA[columns.split()], Y, selector)


def test_actg175s_best_subgroup_and_its_saved_result(real_data, tmp_path):
    data = pd.read_csv(real_data / "tables/actg175.csv").query("arm in ['ZDV', 'ZDV+ddI']")
    selector = "subgroup(arm, among=[gender, race, symptom, age > 35], lowest=true)"
    result = flowcarve.infer_formula(
        "Surv(days, cens) ~ arm + gender + race + symptom + age", data, selector, family="cox"
    )
    row = result.table.iloc[0]
    assert row.term == "arm[ZDV+ddI] | age > 35"
    assert row.ci_high > row.naive_ci_high
    result.save(tmp_path / "result.zip")
    assert flowcarve.load(tmp_path / "result.zip").summary() == result.summary()


def test_a_winners_mle_allows_for_the_losers_own_means(rng):
    y = draw("binomial", 2.0 * (DATA.arm == "c") - 2.5, rng)
    result = infer(DATA[["arm"]], y, "winner", "binomial", mle=True, recipe="light")
    assert result.mle.estimate[0] == pytest.approx(result.table.estimate[0], abs=0.1)
