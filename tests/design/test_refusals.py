"""Input that cannot be fitted raises a DataError that names the column, term or cluster."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import gee3
from gee3.cov_struct import Autoregressive, Stationary

families = sm.families


def refused(pattern):
    return pytest.raises(gee3.DataError, match=pattern)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_aliased_mean(data, build, unit):
    data["sum"] = (data.x + 0.1 * data.k) * unit
    with refused("'sum' of the mean model is aliased.*'x', 'k'"):
        build(data, covariates=["x", "k", "sum"])


def test_aliased_scale(data, build):
    with refused("'z' of the scale model is aliased"):
        build(data.assign(z=2.5), scale="z")


def test_aliased_correlation(data):
    with refused(r"'same\(arm\)' of the correlation model is aliased"):
        gee3.gee("y ~ x", "id", data, corr_formula="~ lag(t) + same(arm)")
    with refused("'twice' of the correlation model is aliased"):
        exog_corr = pd.DataFrame({"once": np.ones(240), "twice": 2.0})
        gee3.GEE3(data.y, data.x, data.id, exog_corr=exog_corr)


def test_an_empty_cell_of_an_interaction(data):
    with refused(r"arm\[T.c\]:site\[T.south\].*aliased"):
        gee3.gee("y ~ arm * site", "id", data[(data.arm != "c") | (data.site != "south")])


@pytest.mark.parametrize(
    ("family", "value"),
    [
        (families.Binomial(), 2),
        (families.Binomial(), -1),
        (families.Poisson(), -1),
        (families.NegativeBinomial(alpha=1), -1),
        (families.Gamma(families.links.Log()), 0),
        (families.InverseGaussian(families.links.Log()), 0),
        (families.Tweedie(var_power=1.5), -1),
    ],
)
def test_response_out_of_range(data, build, family, value):
    data["y"] = data.z / 4
    data.loc[17, "y"] = value
    with refused(f"'y' is {value} in row 17.*{type(family).__name__}"):
        build(data, family=family)


@pytest.mark.parametrize("name", ["y", "x", "z", "t", "w", "k"])
def test_infinite_values(data, build, name):
    data[name] = data[name].astype(float).mask(data.index == 11, np.inf)
    word = {"t": "time", "w": "weights", "k": "offset"}.get(name, f"'{name}'")
    with refused(f"{word}.* is infinite .*in row 11"):
        build(data, covariates=["x"], scale="z", time="t", weights="w", offset="k")


@pytest.mark.parametrize(
    "term", ["np.log(t)", "I(1 / t)", "np.log(t):x", "poly(np.log(t), 2)", "standardize(np.log(t))"]
)
def test_a_transformation_that_gives_infinity(data, term):
    with refused(r"/ t|np.log\(t\)"):
        gee3.gee(f"y ~ {term}", "id", data)


@pytest.mark.parametrize("name", ["weights", "var_weights"])
def test_negative_weights(data, build, name):
    data.loc[4, "w"] = -2
    with refused(f"{name}.* is -2 in row 4"):
        build(data, **{name: "w"})


@pytest.mark.parametrize("value", [0, -1])
def test_non_positive_exposure(data, build, value):
    data.loc[4, "z"] = value
    with refused(f"exposure.* is {value} in row 4"):
        build(data, "count", family=families.Poisson(), exposure="z")


@pytest.mark.parametrize(
    "change",
    [
        {"formula": "y ~ sitte"},
        {"formula": "sitte ~ x"},
        {"formula": "y ~ np.log(sitte)"},
        {"formula": "y ~ Q('sitte')"},
        {"scale_formula": "~ sitte"},
        {"corr_formula": "~ sitte"},
        {"corr_formula": "~ same(sitte)"},
        {"cov_struct": gee3.cov_struct.Nested("sitte")},
        *({name: "sitte"} for name in ("groups", "time", "offset", "weights", "scale_offset")),
    ],
    ids=str,
)
def test_a_column_that_does_not_exist(data, change):
    with refused("'sitte', which is not a column.*Did you mean 'site'"):
        gee3.gee(**{"formula": "y ~ x", "groups": "id", "data": data} | change)


def test_a_header_with_a_stray_space_is_suggested(data):
    with refused("Did you mean ' x'"):
        gee3.gee("y ~ x", "id", data.rename(columns={"x": " x"}))


@pytest.mark.parametrize("structure", ["ar1", "toeplitz", "unstructured"])
def test_tied_times(data, build, structure):
    data.loc[22, "t"] = 1
    with refused("Cluster 5 has two rows at time 1"):
        build(data, time="t", cov_struct=structure)
    assert build(data, time="t", cov_struct="exchangeable").fit().converged


@pytest.mark.parametrize("structure", ["toeplitz", Autoregressive(2)])
def test_lags_that_are_not_whole(data, build, structure):
    with refused(r"whole.*0\.7|0\.7.*whole"):
        build(data.assign(t=data.t * 0.7), time="t", cov_struct=structure)


def test_text_has_no_lags(data, build):
    with refused("needs numbers or dates as `time`.*'week 0'"):
        build(data.assign(t=data.t.map("week {}".format)), time="t", cov_struct="ar1")


def test_text_has_no_order_for_a_fixed_matrix(data, build, assert_same):
    fixed = gee3.cov_struct.Fixed(0.5 ** abs(np.subtract.outer(range(4), range(4))))
    visits = pd.Categorical.from_codes(data.t, ["base", "week 2", "week 10", "end"], ordered=True)
    with refused("order of `time`"):
        build(data.assign(t=list(visits)), time="t", cov_struct=fixed)
    assert_same(*(build(data.assign(t=t), time="t", cov_struct=fixed) for t in (visits, data.t)))


def test_a_parameter_without_pairs(data, build):
    with refused("lag.*1.*no pairs"):
        build(data.assign(t=2 * data.t), time="t", cov_struct=Stationary(2))
    apart = data[data.t != np.where(data.id % 2, 0, 3)]
    with pytest.warns(gee3.DataWarning, match=r"both times of 'pair\[0, 3\]'"):
        build(apart, time="t", cov_struct="unstructured")
    with refused("no pairs"):
        build(data.assign(id=data.index), cov_struct="exchangeable")


def test_pairs_missing_from_pair_data(data):
    pair_data = gee3.pairs(data.id).assign(kin=np.linspace(0, 1, 240))
    with refused("1 pairs are missing from pair_data.*rows 4 and 6 of cluster 1"):
        gee3.gee("y ~ x", "id", data, corr_formula="~ kin", pair_data=pair_data.drop(7))
    with refused("rows 4 and 6 of cluster 1 twice"):
        twice = pd.concat([pair_data, pair_data.loc[[7]].assign(kin=9)])
        gee3.gee("y ~ x", "id", data, corr_formula="~ kin", pair_data=twice)
    pair_data.loc[7, "kin"] = np.nan
    with refused("'kin' of pair_data is missing for rows 4 and 6"):
        gee3.gee("y ~ x", "id", data, corr_formula="~ kin", pair_data=pair_data)


def test_no_rows(data, build):
    with refused("no rows"):
        build(data[:0])
    with refused("no rows.*missing value in '?(x|exog)"):
        build(data.assign(x=np.nan))
    with refused("weights.* is zero in every row"):
        build(data.assign(w=0), weights="w")


def test_a_single_cluster(data, build):
    with refused("single cluster 'only'"):
        build(data.assign(id="only"))
    with refused("single cluster 3"):
        build(data.assign(y=data.y.where(data.id == 3)))
    with refused("single cluster 3"):
        build(data.assign(w=data.id == 3), weights="w")


@pytest.mark.parametrize("entry", ["1,5", "n/a", " 12 ", "<5", "1\u00a0200"])
@pytest.mark.parametrize("others", [str, float])
def test_a_response_read_as_text(data, build, entry, others):
    data["y"] = pd.Series([entry, *map(others, data.y[1:])])
    with refused("'y' holds numbers that were read as text") as caught:
        build(data)
    assert repr(entry) in str(caught.value)


@pytest.mark.parametrize("levels", [("0", "n/a"), ("0,5", "1,5"), (" 0", " 1")])
def test_two_levels_of_numbers_read_as_text(data, build, levels):
    with refused("read as text"):
        build(data.assign(y=np.array(levels)[data.event]), family=families.Binomial())


def test_a_response_of_three_levels(data, build):
    with refused("'arm' is categorical with 3 levels"):
        build(data, "arm", family=families.Binomial())


def test_text_where_numbers_are_needed(data, build):
    with refused("weights.* must be numeric.*'north'"):
        build(data, weights="site")
    with refused("'site' must be numeric"):
        gee3.GEE3(data.y, data[["x", "site"]], data.id)


@pytest.mark.parametrize(
    "options",
    [{"corr_formula": "~ lag(x)"}, {"cov_struct": "unstructured"}, {"cov_struct": "toeplitz"}],
    ids=str,
)
def test_too_many_pairs_are_refused_before_they_are_listed(options):
    x = np.random.default_rng(0).normal(size=60_000)
    frame = pd.DataFrame({"id": np.arange(60_000) % 2, "x": x, "y": x[::-1]})
    tracemalloc.start()
    try:
        with refused("pairs.*max_pairs.*(exchangeable|'x' takes up to 30,000 values)"):
            gee3.gee("y ~ x", "id", frame, **options)
        assert tracemalloc.get_traced_memory()[1] < 400 * len(frame)
    finally:
        tracemalloc.stop()
    assert gee3.gee("y ~ x", "id", frame, cov_struct="exchangeable").num_group == 2


def test_the_limit_on_pairs_can_be_raised(data):
    with refused("240"):
        gee3.gee("y ~ x", "id", data, corr_formula="~ lag(t)", max_pairs=239)
    assert gee3.gee("y ~ x", "id", data, corr_formula="~ lag(t)", max_pairs=240).fit().converged


def test_missing_raise(data, build):
    data.loc[8, "x"] = np.nan
    with refused("is missing in row 8"):
        build(data, missing="raise")


@pytest.mark.parametrize(
    ("formula", "pattern"),
    [
        ("y ~ x^2", r"A power is \*\*"),
        ("y ~ log(z)", r"Write np.log\(\)"),
        ("y ~ lag(t)", "belongs in corr_formula"),
        ("y ~ my column", r"Q\('its name'\)"),
        ("y ~ x +", "could not be parsed"),
        ("x + z", "needs a response"),
        ("y ~ 0", "no terms"),
        ("y ~ x.mean()", "one value for each row"),
        ("y ~ offset(x):z", "interaction"),
        ("y ~ poly(t, 4)", "distinct values"),
        ("y ~ C(arm, Treatment('d'))", "could not be coded"),
        ("y ~ C(arm, [[1, 0], [0, 1], [0, 0], [1, 1]])", "contrast matrix has 4 rows"),
        ("y ~ C(arm, levels=['a', 'b'])", "the value 'c'"),
        ("C(arm, levels=['a', 'b']) ~ x", "outside its levels"),
        ("y + x ~ z", "Only the binomial family"),
        ("y ~ day", "holds dates"),
    ],
)
def test_mistakes_in_a_formula(data, formula, pattern):
    with refused(pattern):
        gee3.gee(formula, "id", data.assign(day=pd.to_datetime(data.t, unit="D")))


def test_input_of_the_wrong_shape(data):
    with refused("groups has 159 values, but the data has 160"):
        gee3.GEE3(data.y, data.x, data.id[1:])
    with refused(r"time must have one value for each row.*\(160, 2\)"):
        gee3.GEE3(data.y, data.x, data.id, data[["t", "z"]])
    with refused("takes one column"):
        gee3.gee("y ~ x", ["site", "id"], data)
    with refused("several columns named 'x'"):
        gee3.gee("y ~ x", "id", data.rename(columns={"z": "x"}))
    with refused("do not form a table"):
        gee3.gee("y ~ x", "id", {"y": [1, 2], "x": [1], "id": [1, 2]})
    with refused("in the index"):
        gee3.gee("y ~ x", "id", data.set_index("id"))
    with refused("subset == 1"):
        gee3.gee("y ~ x", "id", data, data.event)
    with refused("'x' holds complex"):
        gee3.gee("y ~ x", "id", data.astype({"x": complex}))
    with refused("must be a data frame"):
        gee3.gee("y ~ x", "id", "study.csv")
