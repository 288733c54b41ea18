"""geeglm and geese, and gee3.gee itself, against the calls of the same names in reference.R."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import toeplitz
from statsmodels.genmod.families import Binomial, Gamma, Poisson, links
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import gee3
from gee3 import geepack

COUNTS = "seizures ~ treatment + log_base"
WHEEZE = "wheeze ~ age + mother_smokes"
TIGHT = {"epsilon": 1e-11, "maxit": 500}


def counts(function, data, formula=COUNTS, **options):
    return function(formula, data=data, **{"id": "patient", "family": "poisson"} | TIGHT | options)


def glm(data, formula=COUNTS, **options):
    return counts(geepack.geeglm, data, formula, **options)


def geese(data, formula=COUNTS, **options):
    return counts(geepack.geese, data, formula, **options)


def pigs(d, formula, function=geepack.geeglm, **options):
    return function(formula, data=d.pigs, id="pig", **TIGHT, **options)


def banded(data):
    return geepack.fixed2Zcor(toeplitz([1, 0.5, 0.3, 0.1]), data["patient"], data["visit"])


def lag_design(d):
    return np.c_[np.ones(len(d.gap_lags)), d.gap_lags]


GEEGLM = {
    "independence": lambda d: glm(d.epilepsy),
    "exchangeable": lambda d: glm(d.wheeze, WHEEZE, id="child", family=Binomial, corstr="exch"),
    "unstructured": lambda d: glm(
        d.wheeze, WHEEZE, id="child", family='binomial("cloglog")', waves="age", corstr="un"
    ),
    "ranked_waves": lambda d: glm(d.gaps, waves="week", corstr="ar1"),
    "shuffled_waves": lambda d: glm(d.epilepsy, waves="shuffled", corstr="ar1"),
    "weights": lambda d: glm(d.gaps, weights="w", corstr="ar1"),
    "zero_weights": lambda d: glm(d.gaps, weights=d.gaps["w"] - 1, corstr="ar1"),
    "cbind": lambda d: glm(
        d.epilepsy, "cbind(seizures, baseline) ~ treatment + visit", family="binomial", corstr="ex"
    ),
    "condition": lambda d: glm(
        d.epilepsy, "I(seizures > 4) ~ log_base + treatment", family="binomial", corstr="ex"
    ),
    "subset": lambda d: glm(
        d.epilepsy,
        "seizures ~ treatment + offset(log_base)",
        offset=d.epilepsy["age"] / 30,
        subset="patient != 49 & visit != 2",
        waves="visit",
        corstr="ar1",
    ),
    "syntax": lambda d: pigs(
        d,
        "log(weight) ~ poly(week, 2) + scale(start_weight) + as.factor(vitamin_e)"
        " + I((copper / 100)^2)",
        corstr="ar1",
    ),
    "crossed": lambda d: glm(
        d.epilepsy, "seizures ~ (log_base + treatment + factor(visit))^2 + sqrt(age)", corstr="ex"
    ),
    "mention": lambda d: pigs(
        d, "weight ~ poly(week, 2) + factor(copper) + factor(copper):poly(week, 2)", corstr="ex"
    ),
    "relevel": lambda d: pigs(
        d,
        'weight ~ week + relevel(factor(copper), ref = "35")'
        " + factor(vitamin_e, levels = c(200, 0, 100))",
    ),
    "fixed": lambda d: glm(d.gaps, corstr="fixed", zcor=banded(d.gaps)),
}
GEESE = {
    "real_waves": lambda d: geese(d.gaps, waves="week", corstr="ar1"),
    "corp": lambda d: geese(d.epilepsy, corp="week", corstr="ar1", cor_link="fisherz"),
    "pair_zcor": lambda d: geese(
        d.gaps,
        sformula="~ visit + treatment",
        corstr="userdefined",
        zcor=lag_design(d),
        sca_link="log",
        cor_link="fisherz",
    ),
    "cluster_zcor": lambda d: geese(d.gaps, corstr="exchangeable", zcor=d.gap_ages),
    "cluster_zcor_ar1": lambda d: geese(
        d.gaps, waves="visit", corstr="ar1", zcor=d.gap_ages, cor_link="fisherz"
    ),
    "fixed_fisherz": lambda d: geese(
        d.gaps, corstr="fixed", zcor=1 / d.gap_lags, cor_link="fisherz"
    ),
    "scale_identity": lambda d: geese(d.gaps, sformula="y ~ treatment", weights="w", corstr="ex"),
    "scale_offset": lambda d: geese(
        d.epilepsy, sformula="~ offset(log_base)", sca_link="log", corstr="ar1"
    ),
    "scale_fix": lambda d: geese(d.gaps, scale_fix=True, gm=7, corstr="exchangeable"),
    "link_and_variance": lambda d: pigs(
        d, "weight ~ week", geepack.geese, mean_link="log", variance="Gamma", corstr="ex"
    ),
}


def native(formula, groups, data, **options):
    model = gee3.gee(formula, groups, data, scale_varfunc=gee3.varfuncs.mu, **options)
    return model.fit(ctol=1e-11, maxiter=500)


NATIVE = {
    "three_equations": lambda d: native(
        "np.log(weight) ~ poly(week, 2) + start_weight",
        "pig",
        d.pigs,
        scale_formula="~ week",
        corr_formula="~ lag(week)",
        corr_link="fisherz",
    ),
    "cluster_zcor_ar1": lambda d: native(
        COUNTS,
        "patient",
        d.gaps.sample(frac=1, random_state=0),
        time="visit",
        family=Poisson(),
        scale_link="identity",
        cov_struct="ar1",
        corr_formula="~ I(age / 30)",
        corr_link="fisherz",
    ),
    "scale_offset": lambda d: native(
        COUNTS, "patient", d.epilepsy, family=Poisson(), scale_offset="log_base", cov_struct="ar1"
    ),
    "link_and_variance": lambda d: native(
        "weight ~ week",
        "pig",
        d.pigs,
        family=Gamma(links.Log()),
        scale_link="identity",
        cov_struct="exchangeable",
    ),
}


def assert_matches(results, expected):
    np.testing.assert_allclose(results.params, expected["mean"], rtol=1e-7)
    np.testing.assert_allclose(results.bse, expected["se"], rtol=1e-7)
    scale = results.scale if results.scale_results is None else results.scale_results.params
    np.testing.assert_allclose(scale, expected["scale"], rtol=1e-7)
    if results.corr_results is None:  # geepack gives a fixed correlation the coefficient 1
        assert expected["corr"] in ([], [1])
    else:
        np.testing.assert_allclose(results.corr_results.params, expected["corr"], rtol=1e-7)


@pytest.mark.parametrize("name", GEEGLM)
def test_geeglm_gives_geepacks_estimates_and_criteria(name, studies, geepack_gives):
    results, expected = GEEGLM[name](studies), geepack_gives["fits"][name]
    assert_matches(results, expected)
    np.testing.assert_allclose(geepack.QIC(results), expected["qic"], rtol=1e-7)
    assert "Mean model" in str(results.summary())


@pytest.mark.parametrize("name", GEESE)
def test_geese_gives_geepacks_estimates(name, studies, geepack_gives):
    assert_matches(GEESE[name](studies), geepack_gives["fits"][name])


@pytest.mark.parametrize("name", NATIVE)
def test_gee_gives_the_estimates_of_geese(name, studies, geepack_gives):
    assert_matches(NATIVE[name](studies), geepack_gives["fits"][name])


@pytest.mark.parametrize("name", ["pair_zcor", "cluster_zcor", "fixed_fisherz"])
def test_clusters_may_be_interleaved_and_named_by_text(name, studies, geepack_gives):
    gaps = studies.gaps.assign(patient=lambda frame: "p" + frame["patient"].astype(str))
    # By position in the cluster, which keeps the order of first appearance.
    interleaved = gaps.iloc[gaps.groupby("patient").cumcount().argsort(kind="stable")]
    changed = type(studies)(**vars(studies) | {"gaps": interleaved})
    assert_matches(GEESE[name](changed), geepack_gives["fits"][name])


def test_zcor_follows_the_rows_as_given_whatever_the_waves(studies, geepack_gives):
    options = {"sformula": "~ visit + treatment", "sca_link": "log", "cor_link": "fisherz"}
    results = geese(
        studies.gaps, waves="shuffled", corstr="us", zcor=lag_design(studies), **options
    )
    assert_matches(results, geepack_gives["fits"]["pair_zcor"])


@pytest.mark.parametrize("corstr", ["userdefined", "exchangeable"])
def test_zcor_may_still_describe_rows_that_are_dropped(corstr, studies):
    def zcor(data):
        by_patient = data.groupby("patient", sort=False)
        if corstr == "exchangeable":
            return np.c_[np.ones(len(by_patient)), by_patient["age"].first()]
        return geepack.genZcor(by_patient.size(), data["visit"], "unstructured")

    whole = studies.gaps
    lost = (whole["patient"] == 90) | (whole.index % 17 == 0)
    holed = whole.assign(seizures=whole["seizures"].mask(lost))
    expected = geese(whole[~lost], corstr=corstr, zcor=zcor(whole[~lost])).joint_results.params
    for described in (whole, whole[~lost]):
        results = geese(holed, corstr=corstr, zcor=zcor(described))
        np.testing.assert_allclose(results.joint_results.params, expected, rtol=1e-9)


def test_unstructured_with_missed_visits_is_the_model_of_genzcor(studies):
    data = studies.gaps
    zcor = geepack.genZcor(data.groupby("patient", sort=False).size(), data["shuffled"], 4)
    named = glm(data, waves="shuffled", corstr="unstructured").joint_results
    spelled = glm(data, corstr="userdefined", zcor=zcor).joint_results
    np.testing.assert_allclose(named.params, spelled.params, rtol=1e-8)
    np.testing.assert_allclose(named.bse, spelled.bse, rtol=1e-8)


def test_scale_value_is_honoured(studies, geepack_gives):
    with pytest.warns(gee3.DataWarning, match="holds the scale at 7"):
        results = glm(studies.gaps, scale_fix=True, scale_value=7, corstr="exchangeable")
    assert_matches(results, geepack_gives["fits"]["scale_fix"])


def test_weights_multiply_the_trials(studies):
    data = studies.epilepsy.eval("trials = seizures + baseline")
    options = {"family": "binomial", "corstr": "exchangeable"}
    paired = glm(data, "cbind(seizures, baseline) ~ visit", weights="w", **options)
    shares = glm(data, "I(seizures / trials) ~ visit", weights=data.eval("w * trials"), **options)
    np.testing.assert_allclose(paired.joint_results.params, shares.joint_results.params)


def test_a_start_at_the_solution_converges_at_once(studies, geepack_gives, capsys):
    expected = geepack_gives["fits"]["real_waves"]
    start = {"b": expected["mean"], "gm": expected["scale"], "alpha": expected["corr"]}
    control = {"maxit": 1, "trace": True}
    options = {"family": "poisson", "corstr": "ar1", "control": control}
    assert geepack.geese(
        COUNTS, "~ 1", "patient", "week", studies.gaps, **options, **start
    ).converged
    assert capsys.readouterr().out.count("iteration") == 1
    with pytest.warns(ConvergenceWarning):
        geepack.geese(COUNTS, "~ 1", "patient", "week", studies.gaps, **options)


def test_a_start_at_the_solution_of_geese_chooses_that_root(studies, geepack_gives):
    expected = geepack_gives["fits"]["other_root"]
    pairs = gee3.pairs(studies.pigs["pig"])
    zcor = np.c_[np.ones(len(pairs)), pairs["second"] - pairs["first"]]
    options = {"sformula": "~ week", "sca_link": "log", "cor_link": "fisherz", "zcor": zcor}
    options |= {"b": expected["mean"], "gm": expected["scale"], "alpha": expected["corr"]}
    formula = "weight ~ week + start_weight"
    assert_matches(pigs(studies, formula, geepack.geese, corstr="us", **options), expected)


@pytest.mark.parametrize("name", ["syntax", "relevel", "fixed"])
def test_a_saved_fit_predicts_single_rows(name, studies):
    results = GEEGLM[name](studies)
    rows = (studies.gaps if name == "fixed" else studies.pigs).iloc[[100]]
    restored = pickle.loads(pickle.dumps(results))
    np.testing.assert_allclose(restored.predict(rows), results.fittedvalues.iloc[[100]])


def test_names_with_dots_and_backticks_and_the_callers_own(studies):
    data = studies.epilepsy.rename(columns={"log_base": "log.base", "age": "age ^ years"})
    c, before = 30, data.copy()
    formula = "seizures ~ log.base + I(`age ^ years` - c) + ifelse(visit %% 2 == 0, 1, 0)"
    results = geepack.geeglm(formula, "poisson", data, id="patient")
    plain = studies.epilepsy.assign(age=data["age ^ years"] - c, even=1 - data["visit"] % 2)
    expected = glm(plain, "seizures ~ log_base + age + even")
    np.testing.assert_allclose(results.params, expected.params, rtol=1e-6)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"link_same": False}, NotImplementedError, "link_same=False"),
        ({"contrasts": {}}, NotImplementedError, "contrasts"),
        ({"max_it": 3}, TypeError, "Did you mean 'maxit'"),
        ({"id": None}, TypeError, "id is required"),
        ({"corstr": "u"}, ValueError, "corstr must be one of"),
        ({"family": "quasipoisson"}, ValueError, "Did you mean 'poisson'"),
        ({"std_err": "jck"}, ValueError, "Did you mean 'jack'"),
        ({"corstr": "fixed"}, gee3.DataError, "needs zcor"),
        ({"zcor": np.ones(354)}, gee3.DataError, "no use for zcor"),
        ({"corstr": "userdefined", "zcor": np.ones(59)}, gee3.DataError, "59 rows, but needs 354"),
        ({"corstr": "ar1", "zcor": np.ones(354)}, gee3.DataError, "354 rows, but needs 59"),
        ({"corstr": "fixed", "zcor": np.ones(354)}, gee3.DataError, "not between -1 and 1"),
        ({"corstr": "fixed", "zcor": 0.3}, gee3.DataError, "a vector or a matrix"),
        ({"alpha": 0.3}, gee3.DataError, "Leave alpha out"),
        ({"corp": "week"}, gee3.DataError, "corp gives the distances"),
        ({"b": [0, 0]}, gee3.DataError, "needs 3 finite starting values"),
        ({"scale_fix": True, "sformula": "~ visit"}, gee3.DataError, "sformula"),
        ({"scale_fix": True, "gm": 2, "scale_value": 3}, gee3.DataError, "scale_value is 3"),
        ({"subset": "patint > 3"}, gee3.DataError, "patint"),
        ({"subset": "patient"}, gee3.DataError, "must be a condition"),
        ({"formula": "seizures ~ relevel(treatment, 'drug')"}, gee3.DataError, "'progabide'"),
        ({"formula": "seizures ~ as.numeric(treatment)"}, gee3.DataError, "Recode a factor"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(options, error, words, studies):
    with pytest.raises(error, match=words):
        geese(studies.epilepsy, **options)


def test_a_fixed_scale_that_is_not_geepacks_is_a_caveat_with_a_remedy():
    """geepack 1.3.9 holds the scale at 4.7374 here, and finds a correlation of 0.3339738."""
    data = gee3.datasets.load_epilepsy()

    def fit(**options):
        options |= {"id": "patient", "weights": "age", "scale_fix": True, "epsilon": 1e-8}
        return geepack.geeglm("seizures ~ log_base", "poisson", data, **options)

    with pytest.warns(gee3.DataWarning, match=r"scale at 3, .* scale_value=4\.7374,"):
        moved = fit(corstr="exchangeable", scale_value=3)
    assert "scale_value=4.7374" in " ".join(str(moved.summary()).split())
    followed = fit(corstr="exchangeable", scale_value=4.7374)
    assert followed.corr_results.params.item() == pytest.approx(0.3339738, abs=1e-5)
    fit()  # under independence the scale moves no estimate, so there is no warning


@pytest.mark.parametrize(("variance", "link"), [("binomial", "logit"), ("poisson", "log")])
def test_pseudo_values_may_leave_the_range_of_their_variance(variance, link):
    rng = np.random.default_rng(0)
    x = rng.normal(size=200)
    y = 0.4 + 0.1 * x + rng.normal(0, 0.4, 200)
    data = {"x": x, "y": y, "unit": np.arange(200)}
    options = {"id": "unit", "data": data, "mean_link": link, "variance": variance}
    fit = geepack.geese("y ~ x", **options, scale_fix=True, epsilon=1e-10)
    # Under the canonical link, the score is X'(y - mu).
    np.testing.assert_allclose(np.c_[np.ones(200), x].T @ (y - fit.fittedvalues), 0, atol=1e-8)
    with pytest.raises(gee3.DataError, match="range"):
        geepack.geese("y ~ x", family=variance, **options)


def test_the_remedies_that_warnings_name_work():
    data = gee3.datasets.load_wheeze()
    options = {"data": data, "id": "child", "family": "binomial", "corstr": "exchangeable"}
    with pytest.warns(UserWarning, match="Raise maxiter"):
        geepack.geeglm("wheeze ~ age", **options, maxit=1)
    fit = geepack.geeglm("wheeze ~ age", **options, maxiter=30, ctol=1e-8)
    assert fit.converged and fit.model.fit(method="firth").converged
