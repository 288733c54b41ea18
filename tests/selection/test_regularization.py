"""SCAD and lasso fits, against their equations in dense algebra, other programs and a truth."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import gee3

COLUMNS = [f"x{k}" for k in range(8)]
RIGHT = " + ".join(COLUMNS)


def simulated(seed=0, clusters=50):
    """Only x0, x1 and x2 matter."""
    rng, ids = np.random.default_rng(seed), np.arange(clusters).repeat(4)
    x = rng.normal(size=(len(ids), 8)) + 0.6 * rng.normal(size=(len(ids), 1))
    data = pd.DataFrame(x, columns=COLUMNS).assign(id=ids, t=np.tile(range(4), clusters))
    eta, shared = x[:, :3] @ [1.0, -0.7, 0.4], 0.7 * rng.normal(size=clusters)[ids]
    data["y"] = 1 + eta + shared + 0.7 * rng.normal(size=len(ids))
    data["count"] = rng.poisson(np.exp(0.5 + 0.4 * eta + 0.4 * shared))
    return data.assign(binary=1 * (data.y > 1), w=rng.uniform(0.5, 2, len(ids)))


def dense_terms(fit, columns, weights):
    """u = phi U / n and H = phi S / n over all `columns`, and each cluster's part of u."""
    family, mu = fit.family, np.asarray(fit.fittedvalues)
    phi = np.asarray(fit.scale_results.fittedvalues) if fit.scale_results else np.array(fit.scale)
    sd, derivative = np.sqrt(phi * family.variance(mu)), columns / family.link.deriv(mu)[:, None]
    scores, slope = [], 0.0
    for label, rows in fit.model.group_indices.items():
        cov = fit.working_correlation(label).to_numpy() * np.outer(sd[rows], sd[rows])
        left = derivative[rows].T @ np.linalg.inv(cov) * weights[rows]
        scores.append(left @ (fit.model.endog - mu)[rows])
        slope = slope + left @ derivative[rows]
    factor = phi.mean() / len(scores)
    return factor * np.sum(scores, axis=0), factor * slope, factor * np.array(scores)


@pytest.mark.filterwarnings("ignore:Some fitted correlations pass the bounds")
@pytest.mark.parametrize("scad_param", [3.7, np.inf])
@pytest.mark.parametrize(
    ("response", "pen_wt", "keywords"),
    [
        ("y", 0.25, {"cov_struct": "exchangeable", "estimator": "moments"}),
        ("y", 0.25, {"cov_struct": "ar1", "estimator": "gaussian"}),
        ("y", 0.25, {"cov_struct": "exchangeable", "weights": "w"}),
        ("count", 0.3, {"family": "poisson", "scale_formula": "~ x0", "corr_formula": "~ lag(t)"}),
        ("binary", 0.12, {"family": "binomial(probit)", "cov_struct": "exchangeable"}),
    ],
)
def test_the_fit_solves_the_penalised_equations(response, pen_wt, keywords, scad_param):
    data = simulated()
    model = gee3.gee(f"{response} ~ {RIGHT}", "id", data, time="t", **keywords)
    fit = model.fit_regularized(pen_wt, scad_param, ctol=1e-9, keep="x7")
    weights = data.w.to_numpy() if "weights" in keywords else np.ones(len(data))
    kept_alone = model.update(formula=f"{response} ~ x7").fit(ctol=1e-9)
    slope, kept = dense_terms(kept_alone, model.exog, weights)[1], [0, 8]
    explained = slope[:, kept] @ np.linalg.solve(slope[np.ix_(kept, kept)], slope[kept])
    units = np.sqrt(np.abs(np.diag(slope - explained)))
    units[kept] = 0

    (score, slope, scores), params = dense_terms(fit, model.exog, weights), fit.params.to_numpy()
    chosen = params != 0
    assert 3 < chosen.sum() < 9
    q = np.clip(pen_wt - (units * abs(params) - pen_wt) / (scad_param - 1), 0, pen_wt)
    assert np.allclose(score[chosen], (units * q * np.sign(params))[chosen], atol=1e-7)
    assert (abs(score) < units * pen_wt)[~chosen].all()
    influence = np.linalg.solve(slope[np.ix_(chosen, chosen)], scores[:, chosen].T)
    assert np.allclose(fit.bse[chosen], np.linalg.norm(influence, axis=1))
    if keywords.get("estimator") == "moments":
        assert fit.scale == pytest.approx(fit.pearson_chi2 / (len(data) - chosen.sum()))


def test_the_lasso_under_independence_is_that_of_least_squares():
    data = simulated()
    fit = gee3.gee(f"y ~ {RIGHT}", "id", data).fit_regularized(0.4, np.inf, standardize=False)
    alpha = np.r_[0, np.full(8, 0.4 / 4)]  # theirs is for the mean over rows, not over clusters
    theirs = sm.OLS(data.y, fit.model.exog).fit_regularized(alpha=alpha, cnvrg_tol=1e-12)
    assert np.allclose(fit.params, theirs.params, atol=1e-6)


def test_no_weight_gives_the_plain_fit_and_a_large_one_the_kept_columns():
    model = gee3.gee(f"y ~ {RIGHT}", "id", simulated(), cov_struct="exchangeable")
    assert np.allclose(model.fit_regularized(0).params, model.fit().params, atol=1e-6)
    fit = model.fit_regularized(1e3, keep=["x1"])
    plain = model.update(formula="y ~ x1").fit()
    assert np.allclose(fit.params[fit.params != 0], plain.params, atol=1e-6)
    assert np.allclose(fit.corr_results.bse, plain.corr_results.bse, atol=1e-6)
    assert len(fit.model.fit().params.to_numpy().nonzero()[0]) == 9


def test_every_coefficient_may_be_zero():
    data = simulated()
    fit = gee3.gee(f"y ~ 0 + {RIGHT}", "id", data).fit_regularized(1e3)
    assert not fit.params.any()
    assert fit.scale == pytest.approx((data.y**2).mean())
    assert "x0" in str(fit.summary())


def test_the_choice_does_not_depend_on_units_or_origins():
    data = simulated()
    moved = data.assign(x0=2000 + data.x0 / 1e3, x2=data.x2 * 1e6, y=data.y * 1e4)
    one, other = (
        gee3.gee(f"y ~ {RIGHT}", "id", frame, cov_struct="exchangeable").fit_regularized(pen_wt)
        for frame, pen_wt in ((data, 0.3), (moved, 0.3e4))
    )
    assert (one.params != 0).equals(other.params != 0)
    assert np.allclose(one.fittedvalues * 1e4, other.fittedvalues, rtol=0, atol=0.1)


def test_the_path_is_that_of_refits_without_each_fold():
    data, weights = simulated(1, 24), [1.0, 0.4, 0.05]
    model = gee3.gee(f"count ~ {RIGHT}", "id", data, family="poisson", cov_struct="exchangeable")
    fit = model.fit_regularized(weights[::-1], folds=3, rng=5)
    fold = (np.random.default_rng(5).permutation(24) % 3)[data.id]
    deviance = np.zeros(3)
    for k in range(3):
        training, held_out = model.update(data=data[fold != k]), data[fold == k]
        means = [training.fit_regularized(weight).predict(held_out) for weight in weights]
        deviance += [fit.family.deviance(held_out["count"], mu) for mu in means]
    assert fit.path.index.tolist() == weights
    assert np.allclose(fit.path.deviance, deviance / len(data), rtol=1e-5)
    assert fit.pen_wt == weights[deviance.argmin()]
    assert fit.path.n_nonzero[fit.pen_wt] == np.count_nonzero(fit.params)


def test_the_default_path_finds_the_true_columns_and_is_saved():
    model = gee3.gee(f"y ~ {RIGHT}", "id", simulated(2, 150), cov_struct="exchangeable")
    fit = model.fit_regularized(folds=3, rng=0)
    assert np.allclose(fit.params, [1, 1, -0.7, 0.4, 0, 0, 0, 0, 0], atol=0.1)
    assert len(fit.path) == 30
    assert fit.path.n_nonzero.iloc[0] == 1 < fit.path.n_nonzero.iloc[1]
    assert fit.bse[fit.params == 0].isna().all()
    assert "ignore that the data chose" in " ".join(str(fit.summary()).split())
    loaded = pickle.loads(pickle.dumps(fit))
    assert loaded.path.equals(fit.path)
    assert loaded.fittedvalues.equals(fit.fittedvalues)
    assert loaded.model.fit().params.equals(model.fit().params)


def test_a_path_ends_before_half_as_many_coefficients_as_rows():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 50))
    model = gee3.GEE3(3 * x[:, 0] + rng.normal(size=60), x, np.arange(60) // 2)
    with pytest.raises(gee3.FitError, match="half as many coefficients"):
        model.fit_regularized(1e-4)
    with pytest.warns(ConvergenceWarning, match="The path ends at pen_wt=0.8"):
        assert model.fit_regularized([0.8, 1e-4], folds=3, rng=0).pen_wt == 0.8


def test_a_level_that_a_fold_lacks_is_left_out_there():
    data = simulated().assign(rare=lambda data: 1.0 * (data.id == 0))
    fit = gee3.gee("y ~ x0 + x1 + rare", "id", data).fit_regularized([1.0, 0.5], folds=5, rng=0)
    assert np.isfinite(fit.path.deviance).all()


@pytest.mark.parametrize(
    ("keywords", "arguments", "message"),
    [
        ({}, {"pen_wt": -1}, "pen_wt must be"),
        ({}, {"pen_wt": []}, "pen_wt must be"),
        ({}, {"scad_param": 2}, "above 2"),
        ({}, {"keep": "x"}, "no term or column"),
        ({}, {"keep": ["x0", "x1"]}, "none can be penalised"),
        ({}, {"folds": 51}, "from 2 to the 50 clusters"),
        ({"constraint": "x0 = 1"}, {}, "cannot be used with"),
        ({"cov_struct": sm.cov_struct.Autoregressive(grid=True)}, {}, "cannot be used with"),
        ({"family": "binomial", "association": "odds_ratio"}, {}, "cannot be used with"),
    ],
)
def test_what_cannot_be_fitted_is_refused(keywords, arguments, message):
    model = gee3.gee("binary ~ x0 + x1", "id", simulated(), **keywords)
    with pytest.raises(ValueError, match=message):
        model.fit_regularized(**arguments)


def test_further_inference_is_refused():
    fit = gee3.gee(f"y ~ {RIGHT}", "id", simulated()).fit_regularized(0.5)
    for call in (fit.qic, fit.anova, lambda: gee3.pool([fit, fit]), lambda: gee3.select(fit)):
        with pytest.raises(gee3.NotApplicableError, match="the data chose"):
            call()


def test_a_column_that_enters_and_leaves_does_not_end_the_path():
    """Moments lose a degree of freedom when a column enters, which can push it out again."""
    rng, ids = np.random.default_rng(1), np.arange(20).repeat(5)
    x = rng.normal(size=(100, 30))
    y = x[:, :6] @ [1, -0.8, 0.5, 0.4, 0.3, -0.3] + 0.6 * rng.normal(size=20)[ids]
    model = gee3.GEE3(y + rng.normal(size=100), x, ids, cov_struct=sm.cov_struct.Exchangeable())
    assert len(model.fit_regularized(folds=5, rng=0).path) == 30


def test_under_separation_the_advised_lasso_works():
    data = simulated().assign(rare=lambda data: data.binary * (data.id % 7 == 0))
    model = gee3.gee("binary ~ x0 + rare", "id", data, family="binomial")
    with pytest.raises(gee3.FitError, match="the lasso"):
        model.fit_regularized(0.01)
    assert 0 < model.fit_regularized(0.01, np.inf).params["rare"] < 10
