"""The growth table: each public job at ten times the clusters, their size and the coefficients.

A job is an expression, in which `model` is its section's model and `fit` a new fit of it. Times are
CPU times, and include drawing any figure. A linear job has a factor of at most about 10. A dense
design costs each row the square of the coefficients, so in that column up to 100 is expected.
"""

import argparse
import inspect
import io
import re
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

import gee3
from benchmarks import measure
from benchmarks.workloads import covariates, exchangeable_noise
from gee3._errors import NotApplicableError


class Shape(NamedTuple):
    clusters: int
    size: int
    coefficients: int


class Section(NamedTuple):
    title: str
    shape: Shape
    model: str
    lines: str

    @property
    def jobs(self) -> list[str]:
        return [line.strip() for line in self.lines.strip().splitlines()]


ROWS = Shape(600, 30, 6)
PLAIN = 'gee(formula, "id", data, time="t", cov_struct="exchangeable")'
NESTED = 'gee(formula, "id", data, cov_struct=cov_struct.Nested("period"))'
UNEVEN = 'gee(formula, "id", data, time="day", cov_struct="exchangeable")'
TERMS = 'gee(terms, "id", data, time="t", cov_struct="exchangeable")'
SECTIONS = [
    Section("Fits", ROWS, PLAIN, """
        model.update(cov_struct="independence").fit()
        model.update(cov_struct="exchangeable").fit()
        model.update(cov_struct=cov_struct.Nested("period")).fit()
        model.update(cov_struct="ar1").fit()
        model.update(cov_struct=cov_struct.Stationary(2)).fit()
        model.update(scale_formula="~ C(g)").fit()
        model.update(estimator="moments").fit()
        model.update(estimator="gaussian").fit()
        model.update(formula=binary, family="binomial").fit(method="firth")
        GEE3(data.y, data[columns], data.id, cov_struct="exchangeable").fit()
        nonlinear_gee(curve, "id", data, start, cov_struct="exchangeable").fit()
        dropout_gee(seen, "id", data, "~ x1", time="t", cov_struct="exchangeable").fit()
        ordinal_gee(graded, "id", data).fit()
        nominal_gee(graded, "id", data).fit()
        geepack.QIC(geepack.geeglm(formula, data=data, id="id"))
        geepack.compCoef(*[geepack.geese(formula, data=data, id="id")] * 2)
    """),
    Section("Covariances", ROWS, PLAIN, """
        [fit.standard_errors(name) for name in ("lp", "naive", "bounded", "df_adjusted")]
        fit.get_robustcov_results("small_sample").joint_results.conf_int()
        model.update(scale_formula="~ C(g)").fit(cov_type="small_sample")
        fit.conf_int(cov_type="kauermann_carroll")
        fit.conf_int(cov_type="fay_graubard")
        fit.conf_int(cov_type="bias_reduced")
        fit.conf_int(cov_type="jackknife")
    """),
    Section("Tests and criteria", ROWS, PLAIN, """
        fit.t_test("x1"), fit.wald_test("x1"), fit.f_test("x1"), fit.wald_test_terms()
        fit.t_test_pairwise("C(g)")
        fit.anova(), anova(smaller, fit)
        fit.anova("score"), model.compare_score_test(smaller)
        model.update(constraint="x1 = 0").fit().score_test()
        fit.qic(), fit.qicu(), fit.cic(), fit.lic(), fit.scale_results.qic()
        fit.criteria()
        compare([smaller, fit])
    """),
    Section("Reports", ROWS, PLAIN, """
        str(fit.summary()), str(fit.summary2()), fit.tidy(), str(table(fit)), fit.cov_params()
        fit.predict(data), fit.get_prediction(data).summary_frame()
        fit.get_margeff().summary_frame()
        fit.marginal_means("g").contrasts()
        fit.average_predictions("g")
        fit.average_effects("x1", kind="slope", by="g", unconditional=True)
        pool([fit, twin]).summary()
        fit.save(file := io.BytesIO()), fit.load(io.BytesIO(file.getvalue()))
        fit.remove_data()
    """),
    Section("Checks", ROWS, PLAIN, """
        properties(fit)
        properties(fit.model), model.cluster_list(data.y), fit.model.estimate_scale()
        model.mean_deriv(model.exog, fit.mu), model.mean_deriv_exog(model.exog, fit.params)
        model.initialize(), model.update_cached_means(fit.params)
        fit.get_influence().summary_frame()
        fit.get_influence("observations"), fit.get_hat_matrix_diag()
        fit.local_influence("clusters"), fit.local_influence("observations")
        fit.sensitivity_params(0.1, 0.5, 2)
        fit.simulate(2, rng=0)
    """),
    Section("Figures, nested", ROWS, NESTED, """
        fit.plot_diagnostics(n_sim=39)
        fit.get_influence().plot()
        fit.plot_partial_residuals("x1")
        fit.plot_regressogram()
        fit.plot_correlation()
        fit.plot_predictions("g")
        fit.plot_coefficients()
    """),
    Section("A matrix for each cluster", Shape(100, 12, 4), UNEVEN, """
        model.update(cov_struct=None, corr_formula="~ lag(day)", corr_link="fisherz").fit()
        model.update(cov_struct="ar1", corr_varfunc=varfuncs.normal_product).fit()
        model.update(cov_struct=cov_struct.Stationary(1), estimator="gaussian").fit()
        model.update(formula=binary, family="binomial", association="odds_ratio").fit()
        ordinal_gee(graded, "id", data, cov_struct="exchangeable").fit()
        geepack.ordgee(graded, data=data, id="id", corstr="exchangeable")
    """),
    Section("Jobs on every pair", Shape(200, 20, 4), PLAIN, """
        fit.corr_results.qic()
        pairs(data.id), fit.corr_results.fittedvalues, fit.working_correlation(0)
        geepack.genZcor(data.groupby("id").size(), data.t, 2)
        geepack.fixed2Zcor(fit.working_correlation(), data.id, data.t)
        fit.plot_isotropic_dependence()
    """),
    Section("Jobs that refit", Shape(30, 200, 2), TERMS, """
        fit.conf_int(cov_type="jackknife_full")
        fit.get_robustcov_results("bootstrap", n_boot=20)
        fit.get_influence(update_dep=True)
        cross_validate(model, 5, rng=0)
        select(fit)
        stepwise(fit)
        select_structure(model)
    """),
    Section("Planning", Shape(300, 20, 4), TERMS, """
        power(terms[2:], "id", data, **planned).bse
        power(terms[2:], "id", data, **planned).confirm(2, n_clusters=data.id.nunique())
    """),
]  # fmt: skip


def properties(owner: Any) -> None:
    """Read every public attribute, such as the residuals of each kind."""
    for name in dir(owner):
        with suppress(NotApplicableError):
            if not name.startswith("_"):
                getattr(owner, name)


@cache
def study(shape: Shape) -> dict[str, Any]:
    """The names that jobs see. The coefficients are levels of `g`, or the columns x1, x2, ..."""
    rng, columns = np.random.default_rng(8), [f"x{k + 1}" for k in range(shape.coefficients)]
    data = covariates(np.full(shape.clusters, shape.size), shape.coefficients, rng)
    data["g"] = rng.permutation(len(data)) % shape.coefficients
    data["day"] = rng.geometric(0.8, (shape.clusters, shape.size)).cumsum(axis=1).ravel()
    data["period"] = (data["t"] - 1) * 3 // shape.size
    data["y"] = 0.5 * data["x1"] + exchangeable_noise(data["id"], 0.2, rng)
    data["yes"], data["grade"] = 1.0 * (data["y"] > 0), np.digitize(data["y"], [-0.5, 0.5])
    last = rng.geometric(0.5 / shape.size, shape.clusters)[data["id"]]
    data["seen"] = data["y"].where(data["t"] <= last)
    responses = {"formula": "y", "binary": "yes", "graded": "grade", "seen": "seen"}
    return {
        **{name: getattr(gee3, name) for name in gee3.__all__},
        **{name: f"{response} ~ x1 + C(g)" for name, response in responses.items()},
        "io": io,
        "properties": properties,
        "data": data,
        "columns": columns,
        "terms": "y ~ " + " + ".join(columns),
        "curve": "y ~ " + " + ".join(f"(exp(b{name}) - 1) * {name}" for name in columns),
        "start": {f"b{name}": 0.0 for name in columns},
        "planned": {
            "params": [0] + [0.1] * len(columns),
            "hypothesis": "mean.x1",
            "power": 0.8,
            "scale": 1.0,
            "cov_struct": gee3.cov_struct.Exchangeable(rho=0.2),
        },
    }


def prepared(section: Section, job: str, shape: Shape) -> Callable[[], Any]:
    """The job with new fits, which have nothing cached."""
    names = dict(study(shape))
    model = names["model"] = eval(section.model, names)
    for name in set(re.findall(r"(?<!\.)\b(fit|twin|smaller)\b", job)):
        names[name] = (model.update(formula="y ~ x1") if name == "smaller" else model).fit()
    return partial(eval, job, names)


def seconds(job: Callable[[], Any]) -> float:
    start = time.process_time()
    if isinstance(value := job(), Figure):
        value.canvas.draw()
    return time.process_time() - start


def row(section: Section, job: str) -> str:
    base, fresh = section.shape, partial(prepared, section, job)
    first, memory = min(seconds(fresh(base)) for _ in range(3)), measure.peak_bytes(fresh(base))
    factors = []
    for name, count in base._asdict().items():
        shape = base._replace(**{name: 10 * count})
        peak = measure.peak_bytes(fresh(shape))
        factors.append(f"{seconds(fresh(shape)) / first:.1f} / {peak / memory:.1f}")
    return f"| `{job}` | {1000 * first:.1f} | {' | '.join(factors)} |"


def uncovered() -> list[str]:
    """The public functions and methods, but for those that refuse, which no job names."""
    named = set(re.findall(r"\w+", " ".join(each.model + each.lines for each in SECTIONS)))
    members = [
        member
        for owner in (gee3, gee3.geepack, gee3.GEE3, gee3.GEE3Results)
        for name, member in inspect.getmembers(owner, inspect.isroutine)
        if callable(member) and name[0] != "_" and name not in named
    ]
    return sorted(
        {each.__name__ for each in members if not (each.__doc__ or "").startswith("Not available")}
        - named
        - {gee3.gee.__name__}
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run the jobs and sections that contain one")
    words = parser.parse_args().words or [""]
    warnings.simplefilter("ignore")
    print(f"{measure.machine()}\nFactors are of time / of peak memory.")
    for section in SECTIONS:
        jobs = [job for job in section.jobs if any(word in job + section.title for word in words)]
        if jobs:
            shape = "{} clusters of {}, {} coefficients".format(*section.shape)
            print(f"\n| {section.title}: {shape} | ms | Clusters | Size | Coefficients |")
            print("|---|--:|--:|--:|--:|")
        for job in jobs:
            print(row(section, job), flush=True)
    print(f"\nNot covered: {', '.join(uncovered()) or 'nothing'}.")


if __name__ == "__main__":
    main()
