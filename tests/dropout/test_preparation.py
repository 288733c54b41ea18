"""Data as users have it, and data that the method cannot use."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import gee3

LEVELS = ("observations", "clusters")


def build(data, dropout="~ previous(y)", formula="y ~ x + visit", **keywords):
    keywords = {"time": "visit", "cov_struct": "exchangeable"} | keywords
    return gee3.dropout_gee(formula, "subject", data, dropout, **keywords)


def assert_same(model, expected):
    one, other = (m.fit(ctol=1e-10).joint_results for m in (model, expected))
    np.testing.assert_allclose(one.params, other.params, rtol=1e-7)
    np.testing.assert_allclose(one.bse, other.bse, rtol=1e-7)


def subject_seen(data, visits):
    return int((data.groupby("subject").y.count() == visits).idxmax())


def at(data, subject, *visits):
    return (data.subject == subject) & data.visit.isin(visits)


@pytest.mark.parametrize("level", LEVELS)
def test_untidy_data_give_the_same_fit(trial, level):
    messy = trial.assign(
        subject="id " + trial.subject.astype(str),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(30 * trial.visit + trial.subject, "D"),
        y=trial.y.astype("Float64"),
        unused=np.nan,
        stayed="a column of the user's",
    )
    messy = messy.reindex(range(len(messy) + 2)).sample(frac=1, random_state=0)
    messy.index = ["row"] * len(messy)
    before = messy.copy()
    model = build(messy, time="day", level=level)
    assert_same(model, build(trial, level=level))
    assert "2 rows with missing values" in str(model.fit().summary())
    pd.testing.assert_frame_equal(messy, before)


def test_polars_subsets_arrays_and_row_order(trial):
    polars = pytest.importorskip("polars")
    columns = {name: trial[name].to_numpy() for name in trial}
    assert_same(build(polars.DataFrame(columns, nan_to_null=True)), build(trial))
    assert_same(build(trial, time=None), build(trial))
    chosen = trial.subject > 9
    assert_same(build(trial, subset=chosen, time=trial.visit.to_numpy()), build(trial[chosen]))


def test_previous_is_the_value_at_the_visit_before(trial):
    lagged = trial.groupby("subject")[["y", "x"]].shift()
    data = trial.assign(a=lagged.y**2, b=trial.x - lagged.x, c=np.where(lagged.y > 0, "hi", "a"))
    data = data.rename(columns={"x": "the x"}).sample(frac=1, random_state=1)
    written = "~ previous(y**2) + I(Q('the x') - previous(Q('the x'))) + previous(y > 0)"
    model = build(data, written, "y ~ visit")
    assert_same(model, build(data, "~ a + b + c", "y ~ visit"))
    assert "previous(y > 0)[T.True]" in model.fit().dropout_results.params


def test_the_units_of_the_dropout_model_do_not_matter(trial):
    rescaled = build(trial, "~ previous(y * 1e9) + I(x * 1e-9) + I(visit + 2020)")
    assert_same(rescaled, build(trial, "~ previous(y) + x + visit"))


def test_a_text_response_and_its_lag(trial):
    binary = trial.assign(y=(trial.y > 0).where(trial.y.notna()).astype(float))
    text, family = binary.assign(y=binary.y.map({0: "no", 1: "yes"})), sm.families.Binomial()
    model = build(text, family=family)
    assert_same(model, build(binary, family=family))
    assert "The event is y = 'yes'" in str(model.fit().summary())


def test_update_keeps_the_callers_names_and_the_dropout_model(trial):
    def make():
        cut, extra, shift = 0.2, trial.x.to_numpy() ** 2, 1.0  # noqa: F841
        formulas = ("I(y + shift) ~ x", "subject", trial, "~ previous(y > cut) + extra")
        return gee3.dropout_gee(*formulas, time="visit")

    data = trial.assign(y=trial.y + 1, extra=trial.x**2)
    expected = build(data, "~ previous(y > 1.2) + extra", "y ~ x", level="clusters")
    assert_same(make().update(cov_struct="exchangeable", level="clusters"), expected)


def test_cluster_level_needs_nothing_after_the_first_missed_visit(trial):
    attended = trial.groupby("subject").y.transform("count")
    short = trial.assign(x=trial.x.where(trial.y.notna()))[trial.visit <= attended]
    assert_same(build(short, level="clusters"), build(trial, level="clusters"))
    with pytest.raises(gee3.DataError, match=r"Cluster \d+ ends at time.*every planned visit"):
        build(short)


@pytest.mark.parametrize("level", LEVELS)
def test_a_pattern_that_is_not_dropout_names_the_cluster(trial, level):
    full, left = subject_seen(trial, 4), subject_seen(trial, 2)
    faults = [
        (trial.assign(y=trial.y.mask(at(trial, full, 1))), f"{full} returns at time 2.*gee3.pool"),
        (trial.assign(y=trial.y.mask(at(trial, full, 0))), f"{full} has no response at its first"),
        (trial[~at(trial, full, 1)], f"{full} has no row for the visit before time 2"),
        (trial[~at(trial, left, 2)], f"{left} has no row for the visit before time 3"),
        (trial[~at(trial, left, 2, 3)], f"{left} ends at time 1.*Add a row"),
        (trial.dropna(), r"\d+ ends at time.*clusters are affected. Add a row"),
        (trial.assign(visit=trial.visit.mask(at(trial, full, 2), 1)), f"{full} has two rows"),
        (trial.assign(visit=trial.visit.mask(at(trial, left, 2))), f"{left} has no value of time"),
        (trial.assign(x=trial.x.mask(at(trial, full, 2))), f"{full} has no value of 'x' at time 2"),
    ]
    for data, message in faults:
        with pytest.raises(gee3.DataError, match=f"Cluster {message}"):
            build(data, level=level)


def test_covariates_that_are_needed_at_missed_visits(trial):
    left = subject_seen(trial, 2)
    data = trial.assign(x=trial.x.mask(at(trial, left, 2)))
    with pytest.raises(gee3.DataError, match=f"Cluster {left} has no value of 'x'.*'clusters'"):
        build(data)
    with pytest.raises(gee3.DataError, match=f"Cluster {left} has no value of 'x'.*first missed"):
        build(data, "~ x", level="clusters")
    with pytest.raises(gee3.DataError, match=r"has no value of 'y'.*previous\(y\)"):
        build(trial, "~ y")
    data = trial.assign(x=trial.x.mask(at(trial, left, 0)))
    with pytest.raises(gee3.DataError, match=f"Cluster {left} has no value of 'x' at time 0"):
        build(data, "~ previous(x > 0)", "y ~ visit")


def test_a_response_that_is_no_number_is_not_taken_for_dropout(trial):
    with (
        pytest.warns(gee3.DataWarning, match="not a number"),
        pytest.raises(gee3.DataError, match=r"Cluster \d+ has a row .* gives no number"),
    ):
        build(trial, formula="np.log(y) ~ x")


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"dropout": None}, gee3.DataError, "dropout_formula is required"),
        ({"dropout": "y ~ x"}, gee3.DataError, "dropout_formula takes nothing on the left"),
        ({"dropout": "~ previous(why)"}, gee3.DataError, "dropout_formula names 'why'"),
        ({"dropout": "~ previous(previous(y))"}, gee3.DataError, "looks back one visit"),
        ({"dropout": "~ visit + previous(visit)"}, gee3.DataError, "dropout model is aliased"),
        ({"level": "cluster"}, ValueError, "Did you mean 'clusters'"),
        ({"max_weight": 0.99}, ValueError, "max_weight must be a number above 1"),
        ({"max_weigth": 5}, TypeError, "Did you mean 'max_weight'"),
        ({"cov_struct": sm.cov_struct.Exchangeable()}, gee3.DataError, "statsmodels CovStruct"),
        ({"weights": "visit"}, gee3.DataError, "varies inside cluster 0"),
        ({"var_weights": "visit"}, gee3.DataError, "Cluster 0 has a visit with no trials"),
        ({"family": sm.families.Poisson()}, gee3.DataError, "Poisson family needs"),
    ],
)
def test_bad_arguments(trial, keywords, error, message):
    with pytest.raises(error, match=message):
        build(trial, **keywords)


def test_times_as_text_need_a_declared_order(trial):
    names = ["week 0", "week 4", "week 8", "week 12"]
    ordered = pd.Categorical.from_codes(trial.visit, names, ordered=True)
    assert_same(build(trial.assign(week=ordered), time="week"), build(trial))
    with pytest.raises(gee3.DataError, match="order of the visits is not known"):
        build(trial.assign(week=np.asarray(ordered)), time="week")


def test_no_dropout(trial):
    with pytest.raises(gee3.DataError, match="no dropout"):
        build(trial.fillna(0))


def test_successes_and_failures(trial):
    hits = (2 * trial.y + 4).clip(0, 8).round()
    data, family = trial.assign(hits=hits, misses=8 - hits, y=hits / 8), sm.families.Binomial()
    counts = {"formula": "hits + misses ~ x + visit", "family": family}
    proportions = build(data, family=family, var_weights=8, level="clusters")
    assert_same(build(data, level="clusters", **counts), proportions)
    with pytest.raises(gee3.DataError, match="planned trials as var_weights"):
        build(data, **counts)


def test_an_extreme_weight_draws_a_warning_until_it_is_capped(trial):
    full = subject_seen(trial, 4)
    data = trial.assign(risk=np.where(trial.y.isna() | (trial.subject == full), 1.0, 0.0))
    data.loc[at(data, subject_seen(data, 1), 1), "risk"] = 0.0
    with pytest.warns(gee3.DataWarning, match=f"extreme: cluster {full} has.*max_weight"):
        model = build(data, "~ risk", cov_struct="independence")
    assert "weights are extreme" in " ".join(str(model.fit().summary()).split())
    capped = model.update(max_weight=5).fit()
    assert "3 weights were cut to max_weight" in " ".join(str(capped.summary()).split())


@pytest.mark.filterwarnings("ignore:In the dropout model.*separation")
def test_dropout_models_that_cannot_be_trusted(trial):
    attended = trial.groupby("subject").y.count()
    few = attended.groupby(attended).head(2).index
    with pytest.warns(gee3.DataWarning, match="3 coefficients for 8 clusters"):
        build(trial[trial.subject.isin(few)], "~ x + visit", cov_struct="independence")
    data = trial.assign(moved=trial.y.isna() & (trial.arm == 1))
    with pytest.warns(gee3.DataWarning, match="had no chance of being attended"):
        build(data, "~ moved")
